"""Stacks of images: a TIFF file, a folder of them, or a qpimage series."""

import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.extras import library
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import counting_key, read_bytes

_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    IndexError,
    TypeError,
    EOFError,
    RuntimeError,
    ZeroDivisionError,
)


def is_tiff(path: Path) -> bool:
    """Or a folder of them."""
    if path.is_dir():
        return any(path.glob("*.[tT][iI][fF]*"))
    return read_bytes(path, 4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def tiff_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    names = [
        p.name for p in path.iterdir() if p.suffix.lower() in (".tif", ".tiff") and p.name[0] != "."
    ]
    if not names:
        raise InputError(f"{path}: holds no .tif files; give the folder that has the images")
    return [path / name for name in sorted(names, key=counting_key)]


@contextmanager
def _complaints(path: Path) -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and gives the pages before it."""
    logger, found = logging.getLogger("tifffile"), list[str]()

    def note(record: logging.LogRecord) -> bool:
        found.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger.addFilter(note)
    try:
        yield
    except (*_DAMAGE, struct.error, zlib.error) as error:
        found.append(str(error))
    finally:
        logger.removeFilter(note)
    if found and "imagecodecs" in found[0]:
        raise InputError(f"{path}: its compression takes imagecodecs; run: pip install imagecodecs")
    if found:
        raise InputError(f"{path}: is corrupt or truncated ({found[0]}); copy it again")


def read_tiffs(path: Path) -> Array:
    """(views, y, x)."""
    tifffile, files, parts = library(path, "tifffile"), tiff_files(path), list[Array]()
    for file in files:
        with _complaints(file), tifffile.TiffFile(file, _multifile=False) as tiff:
            for series in tiff.series:
                check_declared_size(
                    str(file), math.prod(series.shape) * len(files) * len(tiff.series)
                )
                if "S" in series.axes[-1] or sum(n > 1 for n in series.shape[:-2]) > 1:
                    raise InputError(
                        f"{file}: has axes {series.axes} of {series.shape}, so colours or "
                        "channels; save the one channel as a plain stack"
                    )
                parts.append(series.asarray().reshape(-1, *series.shape[-2:]))
        if not parts or parts[-1].shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"{file}: its images are missing, or of another size than the first; remove it"
            )
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Series:
    """Images (views, y, x) less their backgrounds, and what the file states, in metres."""

    phase: Array
    amplitude: Array
    stated: dict[str, float]


def _members(reader: Reader) -> list[str]:
    return sorted(filter(re.compile(r"qpi_\d+").fullmatch, reader.names("")), key=counting_key)


def is_series(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with reading(path) as reader:
        return bool(_members(reader))


def read_series(path: Path) -> Series:
    with reading(path) as reader:
        members = _members(reader)
        check_declared_size(
            str(path), len(members) * reader.dataset(f"{members[0]}/phase/raw").size
        )

        def corrected(group: str, undo: np.ufunc) -> Array:
            image = reader.array(f"{group}/raw").astype(np.float32)
            for name in reader.names(f"{group}/bg_data"):
                image = undo(image, reader.array(f"{group}/bg_data/{name}"), dtype=np.float32)
            return image

        phase = np.array([corrected(f"{name}/phase", np.subtract) for name in members])
        amplitude = np.array([corrected(f"{name}/amplitude", np.divide) for name in members])
        stated: dict[str, float] = {}
        for key in ("wavelength", "pixel size", "medium index", "numerical aperture"):
            values = {reader.attribute(key, reader.attribute(key), of=name) for name in members} - {
                None
            }
            if len(values) > 1:
                raise InputError(f"{path}: its images differ in their {key}; save them apart")
            stated |= {key.split("numerical ")[-1].replace(" ", "_"): float(v) for v in values}
    return Series(phase, amplitude, stated)
