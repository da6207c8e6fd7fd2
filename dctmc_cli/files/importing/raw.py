"""What a reader is told, and what it hands back."""

from dataclasses import dataclass, field

from dctmc_cli.physics import Array

LENGTH_UNITS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `dctmc import`; None leaves a choice to the format."""

    names: dict[str, str] = field(default_factory=dict)
    axes: str | None = None
    time_convention: str | None = None
    length_unit: str | None = None
    frequency_unit: str | None = None
    wave_speed: float | None = None
    green: str = "dctmc"
    calibrate: str | None = None
    plane_waves: bool = False
    encoding: str | None = None
    decimal: str | None = None
    screening: bool = True


@dataclass(frozen=True, eq=False)
class RawData:
    """A file's numbers, in its own conventions, with those conventions where it states them.

    `fields` holds any of scattered, total and incident, each (frequencies, detectors, sources).
    `spectrum` (frequencies,) holds frequencies if `in_hertz`, and otherwise wavenumbers.
    """

    format: str
    fields: dict[str, Array]
    sources: Array
    detectors: Array
    spectrum: Array
    in_hertz: bool
    length_unit: str | None = None
    frequency_unit: str | None = None
    wave_speed: float | None = None
    time_convention: str = "minus"
    calibrate: str = "none"
