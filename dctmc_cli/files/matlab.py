"""MATLAB's structs and cells, in v5 files and in v7.3, which is HDF5."""

import contextlib
import math
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import io, sparse

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import suggestion

_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
#: The types of a v5 file's elements, and the classes of array that hold no further arrays.
_MATRIX, _COMPRESSED = 14, 15
_ELEMENTS, _NUMERIC_CLASSES = {*range(1, 8), 9, *range(12, 19)}, range(4, 16)
#: Among an array's flags: the class of a sparse one, and the bit of a complex one.
_SPARSE, _COMPLEX = 5, 0x800


def _check_tags(file: BinaryIO, order: str, end: int, numeric: bool = False) -> int:
    """The count of the elements. Raises ValueError for one of no known type, or for an array that
    lacks a part: SciPy would crash on either.

    A compressed variable has a checksum, and is left to that.
    """
    count = 0
    while file.tell() + 8 <= end:
        count += 1
        kind, size = struct.unpack(order + "II", file.read(8))
        # An element of four bytes at most has them inside its tag.
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        if kind not in _ELEMENTS or (numeric and kind in (_MATRIX, _COMPRESSED)):
            raise ValueError(f"an element has the unknown type {kind}")
        start = file.tell()
        if kind == _MATRIX and size >= 16:
            flags = struct.unpack(order + "4I", file.read(16).ljust(16))[2]
            plain = flags & 0xFF in _NUMERIC_CLASSES
            parts = _check_tags(file, order, min(start + size, end), plain)
            # The shape and the name come first, and a sparse array's two lists of indices.
            if plain and parts < 3 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX):
                raise ValueError("an array lacks a part that its flags announce")
        file.seek(start + size + (kind != _COMPRESSED) * (-size % 8))
    return count


def variables(path: Path) -> dict[str, tuple[tuple[int, ...], str]]:
    """The shape and class of each variable of a v5 file, but for strings, tables and dates."""
    with contextlib.suppress(TypeError):
        return {name: (shape, kind) for name, shape, kind in io.whosmat(path)}
    # Such objects have no shape, on which SciPy's listing fails; so each variable is listed alone.
    found: dict[str, tuple[tuple[int, ...], str]] = {}
    with open(path, "rb") as file:
        for _, stream in io.matlab.varmats_from_mat(file):
            with contextlib.suppress(TypeError):
                found |= {name: (shape, kind) for name, shape, kind in io.whosmat(stream)}
    return {name: entry for name, entry in found.items() if name and not name.startswith("__")}


def _load(path: Path, name: str) -> Any:
    shape, _ = variables(path)[name]
    check_declared_size(f"{path}: {name}", math.prod(shape))
    with open(path, "rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        _check_tags(file, order, path.stat().st_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return io.loadmat(path, variable_names=[name])[name]


def _stacked(where: str, cells: list[Array]) -> Array:
    if len({cell.shape for cell in cells}) != 1:
        raise InputError(f"{where}: its cells differ in shape; fill them out with NaN")
    return np.array(cells)


def _numbers(where: str, value: Any) -> Array:
    if sparse.issparse(value):
        check_declared_size(where, math.prod(value.shape))
        value = value.toarray()
    names = getattr(getattr(value, "dtype", None), "names", None)
    if names:
        raise InputError(
            f"{where}: is a struct; name one of its fields after a dot: {', '.join(names)}"
        )
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return _stacked(where, [_numbers(where, cell) for cell in value.ravel(order="F")])
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
        raise InputError(f"{where}: holds no numbers; save a plain numeric array")
    if not value.size:
        raise InputError(f"{where}: is empty; name another variable")
    return np.asarray(value)


def read(path: Path, name: str) -> Array:
    """From a v5 file. A cell array, or a field of a struct array, is stacked on a first axis."""
    top, *fields = name.split("/")
    value, where = _load(path, top), f"{path}: {top}"
    for field in fields:
        names = getattr(getattr(value, "dtype", None), "names", None) or ()
        if field not in names:
            raise InputError(f"{where}: has no field '{field}'; {suggestion(field, names)}")
        value, where = value[field].flat[0] if value.size == 1 else value[field], f"{where}.{field}"
    return _numbers(where, value)


def shapes(path: Path) -> dict[str, str]:
    def leaves(name: str, value: Any) -> Iterator[tuple[str, str]]:
        dtype = getattr(value, "dtype", np.dtype(object))
        if dtype.names and value.size == 1 and not isinstance(value, io.matlab.MatlabOpaque):
            for field in dtype.names:
                yield from leaves(f"{name}.{field}", value[field].flat[0])
        else:
            yield name, f"{np.shape(value)} {'cell' if dtype.kind in 'OV' else dtype}"

    found: dict[str, str] = {}
    for name, (shape, kind) in variables(path).items():
        found |= (
            dict(leaves(name, _load(path, name))) if kind == "struct" else {name: f"{shape} {kind}"}
        )
        if kind == "cell":
            with contextlib.suppress(InputError):
                stacked = read(path, name)
                found[name] = f"{stacked.shape} {stacked.dtype}"
    return found


def read_73(reader: Reader, name: str, depth: int = 0) -> Array:
    """From a v7.3 file, whose column-major arrays HDF5 shows with their axes reversed."""
    where = f"{reader.path}: {name.replace('/', '.')}"
    if reader.has(f"{name}/jc") and (rows := reader.attribute("MATLAB_sparse", of=name)):
        starts = reader.array(f"{name}/jc").astype(int)
        parts = [reader.optional(f"{name}/{part}") for part in ("data", "ir")]
        values, places = (np.empty(0) if part is None else part for part in parts)
        matrix = sparse.csc_array((values, places.astype(int), starts), (rows, len(starts) - 1))
        matrix.check_format()
        return _numbers(where, matrix)
    if fields := reader.names(name):
        raise InputError(
            f"{where}: is a struct; name one of its fields after a dot: {', '.join(fields)}"
        )
    node, kind = reader.dataset(name), reader.attribute("MATLAB_class", of=name)
    if reader.attribute("MATLAB_empty", of=name):
        raise InputError(f"{where}: is empty; name another variable")
    if node.dtype == object and kind in ("cell", None) and depth < 3:
        check_declared_size(where, node.size)
        cells = [reader.file[reference].name for reference in node[()].ravel()]
        check_declared_size(where, sum(reader.dataset(cell).size for cell in cells))
        return _stacked(where, [read_73(reader, cell, depth + 1) for cell in cells])
    if kind is not None and kind not in _NUMBERS:
        raise InputError(f"{where}: is a MATLAB {kind}; save a plain numeric array")
    return reader.array(name).T
