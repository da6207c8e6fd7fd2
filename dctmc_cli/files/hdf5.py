"""Careful reading and writing of HDF5: checksums out, and no trust in what comes in."""

import contextlib
import io
import json
import platform
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy

from dctmc_cli import __version__
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import replacing
from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.signals import postponed
from dctmc_cli.text import read_bytes

#: The newest version. A file states the lowest version that holds its contents, so that older
#: releases still open it.
FORMAT_VERSION = 4


class _Unfailing:
    """A file for HDF5, which cannot recover from a full disk. After an `error`, it goes on in
    memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file: Any = io.FileIO(file.fileno(), "r+", closefd=False)
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def _tried(self, name: str, argument: Any) -> int:
        try:
            return int(getattr(self._file, name)(argument))
        except OSError as error:
            place, _ = self._file.tell(), self._file.seek(0)
            self._file, self.error = io.BytesIO(self._file.read()), error
            self._file.seek(place)
            return int(getattr(self._file, name)(argument))

    def write(self, content: Any) -> None:
        left = memoryview(content)
        while left:
            left = left[self._tried("write", left) :]

    def truncate(self, size: int) -> None:
        self._tried("truncate", size)


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[h5py.File]:
    """Through a file of Python's, so that HDF5 takes no lock. No signal may break into it."""
    with replacing(path) as opened, postponed():
        # From this version of HDF5's layout on, its own metadata carry checksums too.
        with h5py.File(own := _Unfailing(opened), "w", libver=("v110", "v110")) as file:
            yield file
        if own.error:
            raise own.error


@contextlib.contextmanager
def writing(path: Path, content: str, config: dict[str, Any]) -> Iterator[h5py.File]:
    """A new file, which replaces `path` once it is whole."""
    with _new_file(path) as file:
        versions = {module.__name__: module.__version__ for module in (np, scipy, h5py)}
        file.attrs.update(
            format_version=1,
            content=content,
            dctmc_version=__version__,
            library_versions=json.dumps({"python": platform.python_version()} | versions),
            config=json.dumps(config, sort_keys=True),
        )
        yield file


def put(
    group: h5py.Group,
    name: str,
    values: Any,
    scales: Sequence[h5py.Dataset] | None = (),
    units: str | None = None,
    title: str | None = None,
) -> h5py.Dataset:
    """Store an array with a checksum, and with a dimension scale for each axis, or else None.

    netCDF needs a scale on all of an array's axes or on none, so those past `scales` are numbered.
    """
    values = np.asarray(values)
    if scales is not None:
        rest = list(enumerate(values.shape))[len(scales) :]
        scales = [*scales, *(put_scale(group, f"{name}_{axis}", np.arange(n)) for axis, n in rest)]
    checked = values.ndim > 0 and values.size > 0
    if checked and not values.flags.c_contiguous and values.ndim == 3:
        # h5py would copy all of a camera's images to reorder them.
        dataset = group.create_dataset(name, values.shape, values.dtype, fletcher32=True)
        for first in range(0, values.shape[1], step := dataset.chunks[1]):
            dataset[:, first : first + step] = values[:, first : first + step]
    else:
        dataset = group.create_dataset(name, data=values, fletcher32=checked)
    for axis, scale in enumerate(scales or ()):
        dataset.dims[axis].attach_scale(scale)
    for key, text in (("units", units), ("long_name", title)):
        if text:
            dataset.attrs[key] = text
    return dataset


def put_scale(group: h5py.Group, name: str, values: Any, units: str | None = None) -> h5py.Dataset:
    scale = put(group, name, values, None, units)
    scale.make_scale(name)
    return scale


def require_format(group: h5py.Group, version: int) -> None:
    """Mark the file as one that a release with an older format would misread."""
    group.file.attrs["format_version"] = max(version, group.file.attrs["format_version"])


def put_grid(group: h5py.Group, grid: Grid, unit: str | None) -> list[h5py.Dataset]:
    """Describe the grid on a group, and return its axes as dimension scales."""
    group.attrs.update(spacing=grid.spacing, center=grid.center)
    if grid.axial_spacing:
        require_format(group, 3)
        group.attrs["axial_spacing"] = grid.axial_spacing
    return [
        put_scale(group, name, axis, unit) for name, axis in zip("xyz", grid.axes(), strict=False)
    ]


def as_numbers(values: Array) -> Array:
    """Pairs named real and imag, as MATLAB writes them, become complex."""
    parts = values.dtype.names
    if parts and [part.lower()[0] for part in parts] == ["r", "i"]:
        return np.asarray(values[parts[0]] + 1j * values[parts[1]])
    return values


class Reader:
    """An open file. Paths are followed through hard links only, so nothing outside it is read."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path = path
        self.file = file

    def error(self, name: str, message: str) -> InputError:
        return InputError(f"{self.path}: /{name}: {message}")

    def find(self, name: str) -> Any:
        """The group or data set, or None if there is none."""
        node = self.file
        for part in filter(None, name.split("/")):
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise self.error(
                    name, "is a link, and links are not followed; store the array itself"
                )
            node = node[part]
        return node

    def has(self, name: str) -> bool:
        return self.find(name) is not None

    def names(self, group: str) -> list[str]:
        node = self.find(group)
        return list(node) if isinstance(node, h5py.Group) else []

    def attribute(self, key: str, default: Any = None, of: str = "") -> Any:
        value = self.find(of).attrs.get(key, default)
        if isinstance(value, np.ndarray | np.generic):
            value = value.item() if value.size == 1 else value.tolist()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def dataset(self, name: str) -> h5py.Dataset:
        node = self.find(name)
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            raise self.error(name, "is missing; docs/file-formats.md gives the layout")
        if node.is_virtual or node.external:
            raise self.error(name, "is stored in another file, which is not followed; copy it in")
        return node

    def array(self, name: str, text: bool = False) -> Array:
        """A numeric array."""
        node = self.dataset(name)
        check_declared_size(f"{self.path}: /{name}", node.size, max(16, node.dtype.itemsize))
        if as_numbers(np.empty(0, node.dtype)).dtype.kind not in ("S" if text else "biufc"):
            raise self.error(
                name, f"holds {node.dtype}; it must hold {'text' if text else 'numbers'}"
            )
        return as_numbers(np.asarray(node[()]))

    def optional(self, name: str) -> Array | None:
        return self.array(name) if self.has(name) else None

    def grid(self, group: str, shape: tuple[int, ...]) -> Grid | None:
        spacing = self.attribute("spacing", of=group)
        if spacing is None:
            return None
        center = self.attribute("center", [0.0] * len(shape), of=group)
        axial = self.attribute("axial_spacing", of=group)
        return Grid(shape, float(spacing), tuple(map(float, center)), axial and float(axial))

    def config(self, key: str = "config") -> dict[str, Any]:
        """A stored config. A user's own file may use that name for something else."""
        return dict(json.loads(self.attribute(key, "{}"))) if self.attribute("content") else {}

    def data_config(self) -> dict[str, Any]:
        """How the data were made, which a result keeps beside its own config."""
        return self.config("data_config" if self.has("reconstruction") else "config")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """Open a file, turning every sign of damage into a message."""
    read_bytes(path, 1)
    if not h5py.is_hdf5(path):
        raise InputError(f"{path}: is not an HDF5 file; `dctmc import` converts other formats")
    try:
        # Given a file object, HDF5 takes no lock and shares no state with other openers of it.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            reader = Reader(path, file)
            version = reader.attribute("format_version", FORMAT_VERSION)
            # Other programs use that name too.
            if "dctmc_version" in file.attrs and float(version) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format_version {version}, newer than the {FORMAT_VERSION} that "
                    f"dctmc {__version__} reads; upgrade dctmc"
                )
            yield reader
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: is corrupt or truncated ({error}); restore it from a copy, or make it again"
        ) from None
