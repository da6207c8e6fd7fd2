"""What a reader is told, and what it hands back."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dctmc_cli.data.picks import Picks
from dctmc_cli.errors import InputError
from dctmc_cli.files.gather import Fault, Gather
from dctmc_cli.model.materials import Material
from dctmc_cli.numerics import Array
from dctmc_cli.text import in_counting_order
from dctmc_cli.units import FREQUENCY_UNITS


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
    positions: str | None = None
    reference: str | None = None
    dimensions: int | None = None
    sample_rate: str | None = None
    start_time: float | None = None
    at: tuple[float, ...] = ()
    band: tuple[float, float] | None = None
    polarization: str | None = None
    q: float | None = None
    db_per_cm_mhz: float | None = None
    conductivity: float | None = None
    absorption_exponent: float | None = None
    angle_unit: str | None = None
    rotation_axis: tuple[float, ...] | None = None
    wavelength: float | None = None
    medium_index: float | None = None
    pixel_size: float | None = None
    aperture: float | None = None
    focus: float | None = None
    carrier: str | None = None
    times: str | None = None
    time_step: str | None = None
    gate: str | tuple[float, float] | None = None
    time_gain: str | None = None
    spreading: str | None = None
    element_width: float | None = None
    magnitude_only: bool = False
    phase_scale: float | None = None
    scan: int | None = None
    pairs: str | None = None
    echoes: bool | None = None
    baseline: str | None = None
    picks: str | None = None
    permittivity: Material | None = None
    #: Each is an array, or the name of a variable or a file.
    orientations: Any = None
    source_orientations: Any = None
    detector_orientations: Any = None
    well_distance: float | None = None
    antenna_offsets: tuple[float, ...] | None = None
    #: Each is a mapping as in a config, or its text.
    diffuse: Any = None
    boundaries: Any = None
    attenuators: bool | None = None
    span: tuple[float, float] | None = None
    reference_span: tuple[float, float] | None = None

    def files(self) -> list[Path]:
        """Whatever the flags name that may be a file."""
        scans = self.reference, self.baseline
        tables = self.positions, self.pairs, self.times, self.time_gain, self.picks
        along = self.orientations, self.source_orientations, self.detector_orientations
        given = *scans, *tables, *along, *self.names.values()
        return [Path(name) for name in given if name and isinstance(name, str)]

    def record(self) -> dict[str, Any]:
        """The flags that were given, as plain values."""
        return {key: value for key, value in asdict(self).items() if value}

    @property
    def relative(self) -> bool:
        """Whether the scan has no direct wave that could fix its scale."""
        return bool(self.echoes or self.baseline)

    @property
    def hertz(self) -> float:
        """The unit of `at` and `band`."""
        return FREQUENCY_UNITS[self.frequency_unit or "hz"]


@dataclass(frozen=True, eq=False)
class Timing:
    """`arrival` is the field of the direct wave alone, if it can be told from what follows it.

    `cluttered` says that much else follows it. The `notes` say what was done to the traces, and
    the `faults` what is wrong with them.
    """

    arrival: Array | None = None
    cluttered: bool = False
    notes: tuple[str, ...] = ()
    faults: tuple[Fault, ...] = ()
    gather: Gather | None = None
    #: Whether the second half of the frequencies are close twins of the first, and not to be kept.
    twinned: bool = False
    #: For a scan that is to be migrated: the first and the last time of its record.
    record: tuple[float, float] | None = None
    picks: Picks | None = None
    #: For echoes: how long after the direct wave's time the traces are shut, if at all.
    mute: float | None = None


@dataclass(frozen=True, eq=False)
class RawData:
    """A file's numbers, in its own conventions, with those conventions where it states them.

    `fields` holds any of scattered, total and incident, each (frequencies, detectors, sources),
    and perhaps the `errors` of the first two. `spectrum` (frequencies,) holds frequencies if
    `in_hertz`, and otherwise wavenumbers. A `kept_unit` of length is only a name, and nothing is
    converted from it.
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
    plane_waves: bool = False
    kept_unit: str | None = None
    polarization: str | None = None
    #: Whether it can hold nothing but echoes.
    echoes: bool = False
    #: What only traces show.
    timing: Timing | None = None


def in_order(paths: Iterable[Path]) -> list[Path]:
    """As people count: by their names, and files of one name by their folders'."""
    paths = list(paths)
    alike = len({path.name for path in paths}) < len(paths)
    names = [path.resolve().as_posix() if alike else path.name for path in paths]
    return [paths[n] for n in in_counting_order(names)]


def agreed(path: Path, flag: str, given: Any, stated: Any) -> Any:
    if given is not None and stated is not None and given != stated:
        raise InputError(f"{path}: the file says {stated}, but {flag} says {given}; drop the flag")
    return stated if given is None else given
