"""Stacks of images: a TIFF file, a folder of them, or a qpimage series."""

import logging
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.extras import library
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.tiff_scales import Pixel, stated_pixels, stated_scale
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import counting_key, in_counting_order, read_bytes

log = logging.getLogger(__name__)

#: An axis of channels or colours with more entries than this is one of views.
MOST_CHANNELS = 4
_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    IndexError,
    TypeError,
    EOFError,
    RuntimeError,
    ZeroDivisionError,
    AttributeError,
    AssertionError,
    OverflowError,
    SyntaxError,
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
    return [path / names[n] for n in in_counting_order(names)]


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
    except (*_DAMAGE, struct.error, zlib.error, library(path, "tifffile").TiffFileError) as error:
        found.append(str(error) or "its header contradicts itself")
    finally:
        logger.removeFilter(note)
    if found and "imagecodecs" in found[0]:
        raise InputError(f"{path}: its compression takes imagecodecs; run: pip install imagecodecs")
    if found:
        raise InputError(f"{path}: is corrupt or truncated ({found[0]}); copy it again")


@dataclass(frozen=True, eq=False)
class Stack:
    """An array of that `shape`, of which `frames` gives the last two axes, one frame at a time.

    Attributes:
        name: For messages.
        pixel: The width and the height of a pixel in metres, if the file states them.
        levels: The offset and the slope from a frame's numbers to their values, if they differ.
        unit: That of the values, if the file states it.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    frames: Callable[[], Iterator[Array]]
    pixel: Pixel | None = None
    levels: tuple[float, ...] = ()
    unit: str = ""

    @classmethod
    def of(cls, name: str, values: Array) -> "Stack":
        def frames() -> Iterator[Array]:
            return (values[index] for index in np.ndindex(values.shape[:-2]))

        return cls(name, values.shape, values.dtype, frames)

    def whole(self) -> Array:
        values = np.empty(self.shape, self.dtype)
        for index, frame in zip(np.ndindex(self.shape[:-2]), self.frames(), strict=True):
            values[index] = frame
        return values


def _images(tiff: Any) -> list[Any]:
    """Its series, less the thumbnails: marked as such, or single, and far smaller than another."""

    def area(series: Any) -> int:
        return int(series.keyframe.imagewidth * series.keyframe.imagelength)

    largest = max(map(area, tiff.series), default=0)
    return [
        own
        for own in tiff.series
        if area(own) == largest
        or not (own.keyframe.is_reduced or (len(own) == 1 and 4 * area(own) <= largest))
    ]


def _checked_images(file: Path, tiff: Any, any_axes: bool) -> list[Any]:
    images = _images(tiff)
    if len(images) < len(tiff.series):
        log.info("%s: its thumbnail is left out", file)
    for series in images:
        sizes = dict(zip(series.axes, series.shape, strict=True))
        several = sum(n > 1 for n in series.shape[:-2]) > 1
        # Many programs call the third axis of any stack its channels, but few images have five.
        channels = 1 < max(sizes.get("S", 1), sizes.get("C", 1)) <= MOST_CHANNELS
        if "S" in series.axes[-1] or ((several or channels) and not any_axes):
            raise InputError(
                f"{file}: has axes {series.axes} of {series.shape}, so colours or channels; save "
                "the one channel as a plain stack, or name a time lapse's axes with --axes"
            )
    if tiff.is_ome and images[1:] and not any_axes:
        if any(math.prod(own.shape[:-2]) > 1 for own in images):
            raise InputError(
                f"{file}: holds {len(images)} separate series; save one by itself, or name them as "
                "the first of --axes"
            )
        log.warning("%s: its %d series, of one image each, are taken as views", file, len(images))
    return images


def _tiff_frames(file: Path) -> Iterator[Array]:
    with _complaints(file), library(file, "tifffile").TiffFile(file, _multifile=False) as tiff:
        for series in _images(tiff):
            size = series.shape[-2:]
            if series.dataoffset is None:
                left = math.prod(series.shape[:-2])
                for page in series:
                    frames = page.asarray().reshape(-1, *size)
                    if (left := left - len(frames)) >= 0:
                        yield from frames
                if left:
                    raise ValueError("its pages do not hold the images that it declares")
                continue
            # ImageJ lists only the first page of a large stack, and writes the others behind it.
            tiff.filehandle.seek(series.dataoffset)
            for _ in range(math.prod(series.shape[:-2])):
                dtype = tiff.byteorder + series.dtype.char
                yield tiff.filehandle.read_array(dtype, math.prod(size)).reshape(size)


def open_tiffs(path: Path, any_axes: bool = False) -> Stack:
    """(views, y, x); or with `any_axes` the file's own, behind that of the files if several."""
    tifffile, files, shapes = library(path, "tifffile"), tiff_files(path), list[tuple[int, ...]]()
    dtypes, scales, sizes, pixels = [], [], set(), set[Pixel | None]()
    for file in files:
        with _complaints(file), tifffile.TiffFile(file, _multifile=False) as tiff:
            for series in _checked_images(file, tiff, any_axes):
                shapes.append(tuple(series.shape))
                sizes.add(shapes[-1][-2:])
                dtypes.append(series.dtype)
                pixels |= stated_pixels(tiff, shapes[-1][-2:])
            scales.append(stated_scale(file, tiff))
        if len(sizes) != 1 or len(shapes[0]) < 2 or 0 in shapes[-1]:
            raise InputError(
                f"{file}: its images are missing, or of another size than the first; remove it"
            )
    if len(pixels) > 1:
        log.warning("%s: its images state different sizes of pixel, so none is used", path)
    if len(units := sorted({scale.unit or "no unit" for scale in scales})) > 1:
        raise InputError(
            f"{path}: its files' values are in {' and in '.join(units)}; calibrate them alike"
        )
    shape = (sum(math.prod(each[:-2]) for each in shapes), *shapes[0][-2:])
    if any_axes and len(set(shapes)) == 1 and shape[0] > 1:
        shape = (*(n for n in (len(shapes), *shapes[0][:-2]) if n > 1), *shape[1:])
    check_declared_size(str(path), math.prod(shape))

    # A straight line that all files share is left to be applied, since a flag may overrule it.
    line = scales[0].line if len(set(scales)) == 1 else ()
    if not line and any(scale.function is not None for scale in scales):
        dtypes = [np.float32]

    def frames() -> Iterator[Array]:
        for file, scale in zip(files, scales, strict=True):
            yield from _tiff_frames(file) if line else map(scale.values, _tiff_frames(file))

    pixel = pixels.pop() if len(pixels) == 1 else None
    return Stack(
        str(path), shape, np.result_type(*set(dtypes)), frames, pixel, line, scales[0].unit
    )


def read_tiffs(path: Path) -> Array:
    """(views, y, x)."""
    return open_tiffs(path).whole()


@dataclass(frozen=True, eq=False)
class Series:
    """Images (views, y, x) less their backgrounds, and what the file states, in metres.

    The `angles` (views,) are in radians.
    """

    phase: Stack
    amplitude: Stack
    stated: dict[str, float]
    angles: Array | None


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
        shape = (len(members), *reader.dataset(f"{members[0]}/phase/raw").shape)
        check_declared_size(str(path), math.prod(shape))

        def each(key: str) -> list[Any]:
            return [reader.attribute(key, reader.attribute(key), of=name) for name in members]

        stated: dict[str, float] = {}
        for key in ("wavelength", "pixel size", "medium index", "numerical aperture", "focus"):
            values = set(each(key)) - {None}
            if len(values) > 1 and key == "focus":
                log.warning("%s: its images differ in their focus; refocus them to one plane", path)
                continue
            if len(values) > 1:
                raise InputError(f"{path}: its images differ in their {key}; save them apart")
            stated |= {key.split("numerical ")[-1].replace(" ", "_"): float(v) for v in values}
        angles = None if None in each("angle") else np.array(each("angle"), float)

    def corrected(part: str, undo: np.ufunc) -> Iterator[Array]:
        with reading(path) as reader:
            for group in (f"{name}/{part}" for name in members):
                image = reader.array(f"{group}/raw").astype(np.float32)
                if image.shape != shape[1:]:
                    raise reader.error(group, "is of another size than the first; remove it")
                for name in reader.names(f"{group}/bg_data"):
                    image = undo(image, reader.array(f"{group}/bg_data/{name}"), dtype=np.float32)
                yield image

    phase, amplitude = (
        Stack(str(path), shape, np.dtype(np.float32), partial(corrected, *part))
        for part in (("phase", np.subtract), ("amplitude", np.divide))
    )
    return Series(phase, amplitude, stated, angles)
