"""Named arrays in NumPy, MATLAB and HDF5 files, read without running anything from them."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import h5py
import numpy as np
from scipy import io

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files import matlab
from dctmc_cli.files.hdf5 import as_numbers, reading
from dctmc_cli.memory import check_declared_size, format_bytes
from dctmc_cli.numerics import Array
from dctmc_cli.text import read_bytes, suggestion

Value = TypeVar("Value")

_DAMAGE = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE += (zipfile.BadZipFile, zlib.error, io.matlab.MatReadError)  # type: ignore[assignment]
# NumPy parses the header of an array as Python.
_DAMAGE += (SyntaxError, tokenize.TokenError)  # type: ignore[assignment]
#: Traces are read about BLOCK_ENTRIES samples at a time.
BLOCK_ENTRIES = 2**22


def array_format(path: Path) -> str | None:
    """npy, npz, mat, mat73 or hdf5, from the file's first bytes; None if it is none of them."""
    head = read_bytes(path, 128)
    marks = {
        b"\x93NUMPY": "npy",
        b"PK": "npz",
        b"MATLAB 7.3": "mat73",
        b"MATLAB 5": "mat",
        b"\x89HDF": "hdf5",
    }
    if head.startswith(b"# Created by Octave"):
        raise InputError(f"{path}: is in Octave's text format; save it again with `save -v7`")
    found = next((name for mark, name in marks.items() if head.startswith(mark)), None)
    if found == "npz" and head[2:4] not in (b"\3\4", b"\5\6"):
        return None
    if found in (None, "hdf5") and path.suffix.lower() == ".mat":
        return "mat73" if found or read_bytes(path, 516)[512:] == b"\x89HDF" else "mat"
    # HDF5's mark may come after a block of the user's own.
    return "hdf5" if found is None and h5py.is_hdf5(path) else found


class ArrayFile:
    """The variables of a file. Names match whatever their letter case, if that is unambiguous.

    Dots and slashes go into structs and groups.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = array_format(path)
        if self.format is None:
            raise InputError(f"{path}: is not a .npy, .npz, .mat or HDF5 file; save it as one")
        self.names = self._guarded(self._names)

    def _guarded(self, action: Callable[[], Value]) -> Value:
        try:
            return action()
        except _DAMAGE as error:
            raise InputError(
                f"{self.path}: is corrupt or truncated ({error}); save it again"
            ) from None

    def _names(self) -> list[str]:
        if self.format == "npy":
            return ["array"]
        if self.format == "npz":
            with zipfile.ZipFile(self.path) as archive:
                return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if self.format == "mat":
            return list(matlab.variables(self.path))
        with reading(self.path) as reader:
            return [name for name in reader.names("") if not name.startswith("#")]

    def find(self, name: str) -> str | None:
        """The file's own spelling of a name, or None."""
        if name in self.names:
            return name
        top, *inner = name.strip("/").replace(".", "/").split("/")
        if self.format in ("hdf5", "mat73") and "/" in name:
            return name
        alike = [top] if top in self.names else [n for n in self.names if n.lower() == top.lower()]
        nested = self.format in ("mat", "mat73", "hdf5")
        return "/".join(alike + inner) if len(alike) == 1 and (nested or not inner) else None

    def _own(self, name: str, cure: str) -> str:
        if (own := self.find(name)) is None:
            raise InputError(
                f"{self.path}: has no variable '{name}' ({suggestion(name, self.names)}); {cure}"
            )
        return own

    def read(self, name: str, cure: str) -> Array:
        """A numeric variable. `cure` says how the user can name another."""
        own = self._own(name, cure)
        return self._guarded(lambda: self._read(own))

    @contextlib.contextmanager
    def _npy(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        """The stream after its header, with the shape, the Fortran order and the type."""
        with contextlib.ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(open(self.path, "rb"))
            if self.format == "npz":
                file = stack.enter_context(zipfile.ZipFile(file).open(f"{name}.npy"))
            npy = np.lib.format
            first = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            yield file, *header(file)

    def _numeric(self, name: str, dtype: np.dtype) -> None:
        if dtype.kind not in "biufc":
            raise InputError(
                f"{self.path}: {name}: holds {dtype} values, which are not loaded; save plain "
                "numbers"
            )

    def _read(self, name: str) -> Array:
        if self.format == "mat":
            return matlab.read(self.path, name)
        if self.format in ("mat73", "hdf5"):
            with reading(self.path) as reader:
                return (
                    matlab.read_73(reader, name) if self.format == "mat73" else reader.array(name)
                )
        with self._npy(name) as (file, shape, _, dtype):
            self._numeric(name, dtype)
            check_declared_size(f"{self.path}: {name}", math.prod(shape))
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    def layout(self, name: str, cure: str) -> tuple[tuple[int, ...], bool]:
        """A variable's shape, and whether `blocks` gives it with its axes reversed."""
        own = self._own(name, cure)

        def look() -> tuple[tuple[int, ...], bool]:
            if self.format == "mat":
                return self._read(own).shape, False
            if self.format in ("mat73", "hdf5"):
                with reading(self.path) as reader:
                    node, backwards = reader.dataset(own), self.format == "mat73"
                    self._numeric(own, as_numbers(np.empty(0, node.dtype)).dtype)
                    return node.shape[:: -1 if backwards else 1], backwards
            with self._npy(own) as (_, shape, fortran, dtype):
                self._numeric(own, dtype)
                return shape, fortran

        shape, backwards = self._guarded(look)
        if (
            4 * math.prod(shape) > limits.TRACE_BYTES
            or max(shape, default=0) > limits.TRACE_SAMPLES
        ):
            limit = f"{format_bytes(limits.TRACE_BYTES)}, or {limits.TRACE_SAMPLES:,} along an axis"
            raise InputError(f"{self.path}: {name}, of shape {shape}, is over the limit of {limit}")
        return shape, backwards

    def blocks(self, name: str, multiple: int) -> Iterator[tuple[int, Array]]:
        """A variable in flat pieces of a `multiple` of entries, in the order of the file.

        Each comes with the place of its first entry. The multiple must be that of the last axes.
        """
        own, (shape, backwards) = self._own(name, ""), self.layout(name, "")
        shape, start = shape[::-1] if backwards else shape, 0
        sizes = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        # The first axis along which a piece can take more than one step.
        axis = next((n for n, size in enumerate(sizes) if size <= max(BLOCK_ENTRIES, multiple)))
        step = max(1, BLOCK_ENTRIES // max(sizes[axis], 1))
        with contextlib.ExitStack() as stack:
            if self.format in ("npy", "npz"):
                file, _, _, dtype = stack.enter_context(self._npy(own))
            elif self.format == "mat":
                node: Any = self._read(own)
            else:
                node = stack.enter_context(reading(self.path)).dataset(own)

            def piece(corner: tuple[int, ...], first: int) -> Array:
                if self.format not in ("npy", "npz"):
                    return as_numbers(node[*corner, first : first + step]).ravel()
                count = min(step, shape[axis] - first) * sizes[axis]
                return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

            for corner in np.ndindex(shape[:axis]):
                for first in range(0, shape[axis], step):
                    yield start, (values := self._guarded(partial(piece, corner, first)))
                    start += len(values)

    def shapes(self) -> dict[str, str]:
        """Each variable's shape, or else its kind, under the name that reads it."""

        def look() -> dict[str, str]:
            if self.format == "mat":
                return matlab.shapes(self.path)
            found = {}
            if self.format in ("npy", "npz"):
                for name in self.names:
                    with self._npy(name) as (_, shape, _, dtype):
                        found[name] = f"{shape} {dtype}"
                return found

            def note(name: str, node: object) -> None:
                if isinstance(node, h5py.Dataset) and not name.startswith("#"):
                    shape = (node.shape or ())[:: -1 if self.format == "mat73" else 1]
                    kind = "complex" if node.dtype.names else node.dtype
                    found[name.replace("/", ".")] = f"{shape} {kind}"

            with reading(self.path) as reader:
                reader.file.visititems(note)
            return found

        return self._guarded(look)


def read_alone(path: Path, name: str) -> Array:
    """The only variable of a file, or among several the one with that `name`."""
    file = ArrayFile(path)
    return file.read(file.names[0] if len(file.names) == 1 else name, "save it alone")
