"""What a TIFF file states of its pixels' size and of its values, in OME's way or in ImageJ's."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS, unit_name

#: The width and the height of a pixel, in metres.
Pixel = tuple[float, float]

_LENGTHS = LENGTH_UNITS | {"dm": 0.1, "pm": 1e-12, "å": 1e-10, "angstrom": 1e-10, "un": 1e-6}
#: ImageJ's calibration functions of the grey level x, by their numbers, each with its count of
#: coefficients.
_FUNCTIONS: dict[int, tuple[int, Callable[..., Array]]] = {
    **{n: (n + 2, lambda x, *c: np.polynomial.polynomial.polyval(x, c)) for n in range(4)},
    4: (2, lambda x, a, b: a * np.exp(b * x)),
    5: (2, lambda x, a, b: a * x**b),
    6: (2, lambda x, a, b: a * np.log(b * x)),
    7: (4, lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b)),
    8: (4, lambda x, a, b, c, d: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0)),
    9: (3, lambda x, a, b, c: a + b * np.log(x - c)),
    10: (
        4,
        lambda x, a, b, c, d: np.where((a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0),
    ),
    11: (3, lambda x, a, b, c: a * np.exp(-b * x) + c),
    12: (4, lambda x, a, b, c, d: a + (b - a) * np.exp(-(((x - c) / d) ** 2) / 2)),
    13: (3, lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c),
}
_NO_FUNCTION, _OTHER_FUNCTIONS = 20, {21: "Uncalibrated OD", 22: "Custom"}
#: The value of TIFF's tag ResolutionUnit for the centimetre.
_PER_CENTIMETRE = 3


def _unescaped(text: object) -> str:
    """ImageJ writes each character beyond ASCII as Java does, as in \\u00B0 for a degree sign."""
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(text))


def _metres(unit: object) -> float:
    """0 for a unit such as the pixel, or a printer's inch."""
    return _LENGTHS.get(unit_name(_unescaped(unit)).removesuffix("s"), 0.0)


def _pixel(sides: list[float]) -> Pixel | None:
    sides = [side for side in sides if side]
    return (sides[0], sides[-1]) if sides and all(0 < side < np.inf for side in sides) else None


def stated_pixels(tiff: Any, shape: tuple[int, ...]) -> set[Pixel | None]:
    """Those of the file's images of that `shape` (y, x), since a thumbnail states its own. A plain
    TIFF's resolution is a printer's, and says nothing."""
    if tiff.is_ome:
        images = ElementTree.fromstring(tiff.ome_metadata).iterfind("{*}Image/{*}Pixels")
        keys = "PhysicalSizeX", "PhysicalSizeY"
        return {
            _pixel([float(own.get(key, 0)) * _metres(own.get(f"{key}Unit", "um")) for key in keys])
            for own in images
            if (int(own.attrib["SizeY"]), int(own.attrib["SizeX"])) == shape
        } or {None}
    if not tiff.is_imagej:
        return {None}
    stated, tags = tiff.imagej_metadata, tiff.pages.first.tags
    units = stated.get("unit"), stated.get("yunit", stated.get("unit"))
    # ImageJ takes such a resolution per centimetre, and only shows it in micrometres.
    if units[0] == "um" and tags.valueof("ResolutionUnit") == _PER_CENTIMETRE:
        units = "cm", "cm"
    ratios = (tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY")
    pairs = zip(units, ratios, strict=True)
    return {_pixel([_metres(unit) * length / count for unit, (count, length) in pairs if count])}


@dataclass(frozen=True)
class GreyScale:
    """ImageJ's `function` from a grey level to its value in `unit`; None leaves it as it is.

    The `offset` is added to the level first, and if `clipped`, no value is under zero.
    """

    unit: str = ""
    function: int | None = None
    coefficients: tuple[float, ...] = ()
    offset: int = 0
    clipped: bool = False

    @property
    def line(self) -> tuple[float, ...]:
        """The value of level 0 and the slope, if the function is a straight line."""
        if self.function != 0 or self.clipped:
            return ()
        start, slope = self.coefficients
        return start + slope * self.offset, slope

    def values(self, levels: Array) -> Array:
        """NaN where the function has no value."""
        if self.function is None:
            return levels
        with np.errstate(all="ignore"):
            values = _FUNCTIONS[self.function][1](levels + float(self.offset), *self.coefficients)
            values = (np.maximum(values, 0) if self.clipped else values).astype(np.float32)
        return np.where(np.isfinite(values), values, np.nan)


def stated_scale(file: Path, tiff: Any) -> GreyScale:
    stated = tiff.imagej_metadata if tiff.is_imagej else {}
    unit, function = _unescaped(stated.get("vunit", "")), stated.get("cf", _NO_FUNCTION)
    unit, dtype = "" if unit == "Gray Value" else unit, tiff.pages.first.dtype
    # The numbers of a 32-bit image are its values, whatever function the header names.
    if function == _NO_FUNCTION or dtype.itemsize > 2:
        return GreyScale(unit)
    if function not in _FUNCTIONS:
        raise InputError(
            f"{file}: ImageJ's calibration {_OTHER_FUNCTIONS.get(function, function)} gives no "
            "phase or intensity; in Analyze > Calibrate, set the function to None and save it again"
        )
    keys = [f"c{n}" for n in range(_FUNCTIONS[function][0])]
    coefficients = tuple(float(stated.get(key, np.nan)) for key in keys)
    if not np.isfinite(coefficients).all():
        raise InputError(
            f"{file}: ImageJ's calibration function {function} needs the numbers "
            f"{', '.join(keys)}; calibrate the image again"
        )
    # ImageJ holds signed levels as unsigned ones, and its function is of those.
    offset = 2**15 if dtype == np.int16 else 0
    return GreyScale(unit, function, coefficients, offset, stated.get("zeroclip") is True)
