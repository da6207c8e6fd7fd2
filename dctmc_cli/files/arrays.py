"""Named arrays in NumPy, MATLAB and HDF5 files, read without running anything from them."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from scipy import io

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.memory import check_declared_size
from dctmc_cli.physics import Array
from dctmc_cli.text import read_bytes, suggestion

Value = TypeVar("Value")

_DAMAGE = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE += (zipfile.BadZipFile, zlib.error, io.matlab.MatReadError)  # type: ignore[assignment]
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}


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
    found = next((name for mark, name in marks.items() if head.startswith(mark)), None)
    if found == "npz" and head[2:4] not in (b"\3\4", b"\5\6"):
        return None
    if found in (None, "hdf5") and path.suffix.lower() == ".mat":
        return "mat73" if found or read_bytes(path, 516)[512:] == b"\x89HDF" else "mat"
    return found


class ArrayFile:
    """The variables of a file. Names match whatever their letter case, if that is unambiguous."""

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
                if "[Content_Types].xml" in archive.namelist():
                    raise InputError(f"{self.path}: is a spreadsheet; save it as CSV")
                return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if self.format == "mat":
            return [name for name, _, _ in io.whosmat(self.path)]
        with reading(self.path) as reader:
            return [name for name in reader.names("") if not name.startswith("#")]

    def find(self, name: str) -> str | None:
        """The file's own spelling of a name, or None."""
        if name in self.names or (self.format in ("hdf5", "mat73") and "/" in name):
            return name
        alike = [own for own in self.names if own.lower() == name.lower()]
        return alike[0] if len(alike) == 1 else None

    def read(self, name: str, cure: str) -> Array:
        """A numeric variable. `cure` says how the user can name another."""
        own = self.find(name)
        if own is None:
            raise InputError(
                f"{self.path}: has no variable '{name}' ({suggestion(name, self.names)}); {cure}"
            )
        return self._guarded(lambda: self._read(own))

    def _read(self, name: str) -> Array:
        where = f"{self.path}: {name}"
        if self.format == "npy":
            with open(self.path, "rb") as file:
                return _read_npy(file, where)
        if self.format == "npz":
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
                return _read_npy(member, where)
        if self.format == "mat":
            shape, kind = next(entry[1:] for entry in io.whosmat(self.path) if entry[0] == name)
            if kind not in _MATLAB_NUMBERS:
                raise InputError(f"{where}: is a MATLAB {kind}; save a plain numeric array")
            check_declared_size(where, math.prod(shape))
            return np.asarray(io.loadmat(self.path, variable_names=[name])[name])
        with reading(self.path) as reader:
            # MATLAB stores column-major arrays, which HDF5 shows with their axes reversed.
            return reader.array(name).T if self.format == "mat73" else reader.array(name)


def _read_npy(file: IO[bytes], where: str) -> Array:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.kind not in "biufc":
        raise InputError(f"{where}: holds {dtype} values, which are not loaded; save plain numbers")
    check_declared_size(where, math.prod(shape))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
