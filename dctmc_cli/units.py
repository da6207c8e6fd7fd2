"""The units that users may name, in SI."""

LENGTH_UNITS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


def metres_in(unit: str | None) -> float:
    """A unit with no name is the metre. One that is not known raises ValueError."""
    name = (unit or "m").lower().replace("µ", "u").replace("μ", "u")
    if name not in LENGTH_UNITS:
        raise ValueError(f"absorption needs a unit of length among {', '.join(LENGTH_UNITS)}")
    return LENGTH_UNITS[name]


def fitting_unit(size: float, unit: str | None) -> tuple[float, str | None]:
    """The factor to a unit in which that `size` has no leading zeros, and that unit."""
    try:
        metres = metres_in(unit or "?")
    except ValueError:
        return 1.0, unit
    if 1 <= size < 1e4:
        return 1.0, unit
    usual = {"km": 1e3, "m": 1.0, "mm": 1e-3, "µm": 1e-6}
    name = next((name for name, length in usual.items() if size * metres >= length), "nm")
    return metres / usual.get(name, 1e-9), name
