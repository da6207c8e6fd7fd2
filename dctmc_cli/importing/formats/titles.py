"""A column's title: its words, and the unit that it states."""

import re
import unicodedata
from collections.abc import Collection

from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
#: The words that are units even without brackets, with some that no table takes, to refuse them.
UNITS = {*LENGTH_UNITS, *FREQUENCY_UNITS, *TIME_UNITS, "deg", "rad", "db", "lin"}
UNITS |= {"mrad", "grad", "gon", "turns", "ft", "feet", "inch", "inches", "samples"}
#: Our name for each unit that has other spellings.
_SPELLINGS = {
    "deg": r"degs?|degrees?",
    "rad": r"rads?|radians?",
    "lin": r"linear",
    "m": r"met(re|er)s?",
    "cm": r"centimet(re|er)s?",
    "mm": r"millimet(re|er)s?",
    "um": r"micromet(re|er)s?|microns?",
    "s": r"secs?|seconds?",
    "ms": r"msec|milliseconds?",
    "us": r"usec|microseconds?",
    "ns": r"nsec|nanoseconds?",
}
_UNIT = re.compile("|".join(f"(?P<{unit}>{others})" for unit, others in _SPELLINGS.items()))
_SIGNS = str.maketrans({"µ": "u", "μ": "u", "°": " deg", "º": " deg", "θ": "theta", "φ": "phi"})


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.lower().translate(_SIGNS)).replace("−", "-")


def unit_name(text: str) -> str:
    """Our spelling of a unit, such as um for [µm]. A wavenumber's 1/mm is named by its length."""
    unit = re.sub(r"^(1|rad)/|\^?-1$", "", re.sub(r"[\s()\[\]]", "", _plain(text))).strip("-")
    return (found.lastgroup or unit) if (found := _UNIT.fullmatch(unit)) else unit


def words_and_unit(
    title: str, units: Collection[str], names: Collection[str] = ()
) -> tuple[list[str], str | None]:
    """The unit is whatever stands in brackets, or else a last word that is one of the `units`.

    One of the `names` is a word even in brackets, as phi is in Re(phi).
    """
    title, unit = _plain(re.sub(r"(?<=[a-z]{2})(?=[XYZ]\b|Re|Im)", " ", title)), None
    if (bracket := re.search(r"[(\[]([^()\[\]]*)[)\]]", title)) and bracket[1].strip() not in names:
        title, unit = title.replace(bracket[0], " "), unit_name(bracket[1])
    words = re.findall(r"[a-z0-9]+", title)
    if len(words) > 1 and unit_name(words[-1]) in units:
        unit = unit_name(words.pop())
    return words, unit or None
