"""The units that users may name, in SI."""

import math
import re
import unicodedata

LENGTH_UNITS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
ANGLE_UNITS = {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "pi": math.pi, "cycle": math.tau}
#: The units of each quantity, with some that we know only so as to refuse them.
QUANTITIES = (
    {*LENGTH_UNITS, "ft", "feet", "inch", "inches", "mil", "px", "pixel", "pixels"},
    {*FREQUENCY_UNITS},
    {*TIME_UNITS, "samples"},
    {*ANGLE_UNITS, "gon", "arcmin", "arcs", "rev"},
    {"db", "lin", "%"},
)
UNITS = set[str]().union(*QUANTITIES)
#: What an image can be shown as.
QUANTITY_NAMES = (
    "chi",
    "permittivity",
    "dielectric-constant",
    "refractive-index",
    "wave-speed",
    "q",
    "db-per-cm-mhz",
    "conductivity",
    "density",
    "dry-mass",
    "reflectivity",
    "reflectivity-db",
    "absorption-per-mm",
    "scattering-per-mm",
)
#: The other spellings of each symbol or prefix.
_SPELLINGS = {
    **{"g": "^giga", "k": "^kilo", "c": "^centi", "u": "^micro(?!n)", "n": "^nano", "p": "^pico"},
    **{"m": "^mega|^milli|met(re|er)s?$", "um": "^microns?$", "s": "sec(ond)?s?$", "hz": "hertz$"},
    **{"deg": "^(deg(ree)?s?|grad)$", "rad": "rad(ian)?s?$", "pi": "^(π|pi)(rad)?$"},
    **{"cycle": "^(wave|wavelength|λ|lambda|cycle|fringe|turn)s?$", "lin": "^linear$"},
}
_SPELT = re.compile("|".join(f"(?P<{symbol}>{others})" for symbol, others in _SPELLINGS.items()))
_SIGNS = str.maketrans({"µ": "u", "μ": "u", "°": " deg", "º": " deg", "θ": "theta", "φ": "phi"})


def plain(text: str) -> str:
    """In lower case, with letters for signs such as µ and °."""
    return unicodedata.normalize("NFKC", text.lower().translate(_SIGNS))


def unit_name(text: str) -> str:
    """Our spelling of a unit, such as um for [µm] or Micrometres."""
    return _SPELT.sub(lambda found: str(found.lastgroup), re.sub(r"[\s.()\[\]]", "", plain(text)))


def metres_in(unit: str | None) -> float:
    """A unit with no name is the metre. One that is not known raises ValueError."""
    if (name := unit_name(unit or "m")) not in LENGTH_UNITS:
        raise ValueError(f"absorption needs a unit of length among {', '.join(LENGTH_UNITS)}")
    return LENGTH_UNITS[name]


def fitting_unit(size: float, unit: str | None) -> tuple[float, str | None]:
    """The factor to a unit in which that `size` has no leading zeros, and that unit."""
    if not (metres := LENGTH_UNITS.get(unit_name(unit or ""))) or 1 <= size < 1e4:
        return 1.0, unit
    usual = {"km": 1e3, "m": 1.0, "mm": 1e-3, "µm": 1e-6}
    name = next((name for name, length in usual.items() if size * metres >= length), "nm")
    return metres / usual.get(name, 1e-9), name
