"""The sections of a config. docs/configuration.md describes every key."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from dctmc_cli import limits
from dctmc_cli.config.fields import (
    Complex,
    Count,
    Index,
    NonNegative,
    Point,
    Positive,
    Section,
    Share,
    key_error,
    listed,
    name,
    without_new_defaults,
)
from dctmc_cli.config.presets import PAPER_TARGETS
from dctmc_cli.config.shapes import Shape
from dctmc_cli.config.solver import SolverSection
from dctmc_cli.config.transducers import Arrangement, wave_kinds
from dctmc_cli.errors import InputError
from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid


def _names(value: Any) -> Any:
    return [name(item) for item in listed(value)]


class Medium(Section):
    """The uniform background."""

    wavenumber: Annotated[list[Complex], Field(min_length=1), BeforeValidator(listed)] | None = None
    """k, in radians per unit of length; one value or a list."""
    frequency: Annotated[list[Positive], Field(min_length=1), BeforeValidator(listed)] | None = None
    """One value or a list, with k = 2π·frequency/wave_speed."""
    wave_speed: Positive | None = None
    attenuation: Annotated[list[NonNegative], BeforeValidator(listed)] | None = None
    """Im k, in nepers per unit of length; one value, or one for each frequency."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.wavenumber and self.frequency:
            raise key_error("frequency", "give either wavenumber or frequency, not both")
        if self.frequency and self.wave_speed is None:
            raise key_error("wave_speed", "is needed to turn a frequency into a wavenumber; add it")
        if any(k.real <= 0 or k.imag < 0 for k in self.wavenumber or []):
            raise key_error("wavenumber", "must be positive, with Im k ≥ 0 in an absorbing medium")
        if self.attenuation and len(self.attenuation) not in (1, len(self.wavenumbers(False))):
            raise key_error("attenuation", "give one value, or one for each frequency")
        return self

    def wavenumbers(self, attenuated: bool = True) -> Array:
        """k (frequencies,), real unless the medium absorbs."""
        k = np.array(self.wavenumber or [], complex)
        if self.frequency and self.wave_speed:
            k = 2 * np.pi * np.array(self.frequency, complex) / self.wave_speed
        if attenuated and self.attenuation:
            k = k + 1j * np.array(self.attenuation)
        return k if k.imag.any() else k.real


class GridSection(Section):
    shape: Annotated[list[Count], Field(min_length=2, max_length=3)]
    """Voxels along x, y and z; two entries make the problem 2D."""
    spacing: Annotated[Positive, Field(ge=1e-30)]
    """The side of a voxel."""
    center: Point | None = None
    unit: Annotated[str, Field(max_length=20)] | None = None
    """The name of the unit of length, for figures and files. Nothing is converted."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.center and len(self.center) != len(self.shape):
            raise key_error("center", f"needs {len(self.shape)} entries, like shape")
        return self

    def build(self) -> Grid:
        return Grid(tuple(self.shape), self.spacing, tuple(self.center or [0.0] * len(self.shape)))


class Target(Section):
    kind: Literal["tiny", "small", "large", "shapes", "file"] = "shapes"
    contrast: Complex | None = None
    """χ₀, the factor on the shape function."""
    shapes: list[Shape] | None = None
    """Each covers those before it."""
    background: Complex | None = None
    """The value of the voxels that no shape covers."""
    path: str | None = None
    """A .npy, .npz, .mat or .h5 file with χ in the grid's shape, relative to the config."""
    variable: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, values: Any) -> Any:
        return (
            {"kind": "file"} | values if isinstance(values, dict) and "path" in values else values
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        own = {"shapes": ("shapes", "background"), "file": ("path", "variable")}
        for kind, keys in own.items():
            if self.kind != kind and (extra := self.given(*keys)):
                raise key_error(extra[0], f"belongs to kind: {kind}, not to kind: {self.kind}")
        if self.kind == "file" and self.path is None:
            raise key_error("path", "is missing; give the file that holds χ")
        if self.kind == "shapes" and not self.given("shapes", "background"):
            raise key_error("kind", f"give shapes, a path, or a kind: {', '.join(PAPER_TARGETS)}")
        return self


class Noise(Section):
    level: NonNegative = 0.0
    """The RMS of the complex Gaussian noise, relative to the RMS of each frequency's data."""
    seed: Index = 0


class Missing(Section):
    """Pairs that `simulate` leaves unmeasured."""

    fraction: Share = 0.0
    seed: Index = 0
    dead_sources: list[Index] = Field(default_factory=list)
    dead_detectors: list[Index] = Field(default_factory=list)
    min_distance: NonNegative = 0.0
    """Pairs closer together than this are not measured."""


class Simulation(Section):
    refine: Count = 1
    """`simulate` cuts each voxel this many times along each axis."""


class CalibrationSection(Section):
    """What `invert` fits of the instrument, along with the image."""

    fit: (
        Annotated[list[Literal["gains", "positions", "wave-speed"]], BeforeValidator(_names)] | None
    ) = None
    """By default the gains, and whatever else the data ask for."""


class Config(Section):
    """An experiment. `simulate` needs all of it down to `detectors`; `invert` only the grid."""

    medium: Medium = Medium()
    grid: GridSection
    target: Target | None = None
    sources: Arrangement | None = None
    detectors: Arrangement | None = None
    noise: Noise = Noise()
    missing: Missing = Missing()
    simulation: Simulation = Simulation()
    solver: SolverSection = SolverSection()
    calibration: CalibrationSection | None = None
    sweep: dict[str, Any] | None = None
    """For `dctmc sweep`: dotted keys, each with a list of values."""

    _source: str = PrivateAttr("config")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.detectors and True in wave_kinds(self.detectors):
            raise key_error("detectors", "plane waves can only be sources; give points")
        if self.sources and len(wave_kinds(self.sources)) > 1:
            raise key_error("sources", "plane waves and point sources cannot be mixed")
        if self.solver.path == "sparse" and len(self.grid.shape) != 2:
            raise key_error("solver.path", "sparse is for 2D grids only; use auto")
        for key in self.given("sources", "detectors"):
            if (size := getattr(self, key).size()) > limits.TRANSDUCERS:
                raise key_error(
                    key, f"{size:,} is over the limit of {limits.TRANSDUCERS:,}; use fewer"
                )
        return self

    @property
    def source(self) -> str:
        """The file that this was read from."""
        return self._source

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self._source}: {key}: {message}")

    def resolved(self) -> dict[str, Any]:
        """Plain values, with the first release's defaults filled in, that load as this config."""
        values = self.model_dump(mode="json", exclude_none=True, exclude={"sweep"})
        return without_new_defaults(self, values)
