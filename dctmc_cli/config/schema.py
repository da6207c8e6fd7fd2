"""The sections of a config. Their docstrings are the reference in docs/, and the JSON Schema."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, WithJsonSchema, model_validator

from dctmc_cli import limits
from dctmc_cli.config.fields import (
    Count,
    Index,
    NonNegative,
    Point,
    Positive,
    Section,
    Share,
    key_error,
    names,
    without_new_defaults,
)
from dctmc_cli.config.medium import Medium
from dctmc_cli.config.scene import Scene
from dctmc_cli.config.solver import SolverSection
from dctmc_cli.config.target import Initial
from dctmc_cli.config.transducers import Arrangement, Detectors, wave_kinds
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.model.grid import Grid


class GridSection(Section):
    """The voxels of the image."""

    shape: Annotated[list[Count], Field(min_length=2, max_length=3)]
    """Voxels along x, y and z; two entries make the problem 2D."""
    spacing: Annotated[Positive, Field(ge=1e-30)]
    """The side of a voxel."""
    axial_spacing: Annotated[Positive, Field(ge=1e-30)] | None = None
    """Its length along the last axis, for a camera whose sample does not turn; `spacing` by
    default."""
    center: Point | None = None
    """The origin by default."""
    unit: Annotated[str, Field(max_length=20)] | None = None
    """The name of the unit of length, for figures and files. Nothing is converted."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.center and len(self.center) != len(self.shape):
            raise key_error("center", f"needs {len(self.shape)} entries, like shape")
        return self

    def build(self) -> Grid:
        center = tuple(self.center or [0.0] * len(self.shape))
        axial = None if self.axial_spacing == self.spacing else self.axial_spacing
        return Grid(tuple(self.shape), self.spacing, center, axial)


Vectors = Annotated[
    list[Point],
    Field(min_length=1),
    BeforeValidator(lambda v: v if isinstance(v, list) and v and isinstance(v[0], list) else [v]),
    WithJsonSchema({"type": "array", "items": {"type": ["number", "array"]}}),
]


class Orientations(Section):
    """In 3D, these make the transducers dipoles, and the field a vector."""

    sources: Vectors
    """A vector for each source, or one for all. Of a plane wave, it is the polarisation."""
    detectors: Vectors | None = None
    """The same for the detectors; by default the sources'."""


class Noise(Section):
    """What `simulate` adds. The solver is never told."""

    level: NonNegative = 0.0
    """The RMS of the complex Gaussian noise, relative to the RMS of each frequency's data.
    For diffuse light it is relative to each pair's total field."""
    seed: Index = 0
    """Of the random numbers."""


class Missing(Section):
    """Pairs that `simulate` leaves unmeasured."""

    fraction: Share = 0.0
    """The share of pairs that are dropped at random."""
    seed: Index = 0
    """Of that choice."""
    dead_sources: list[Index] = Field(default_factory=list)
    """Their numbers, from 0."""
    dead_detectors: list[Index] = Field(default_factory=list)
    """Their numbers, from 0."""
    min_distance: NonNegative = 0.0
    """Pairs closer together than this are not measured."""


class Simulation(Section):
    """How `simulate` keeps its data apart from the model that inverts them."""

    refine: Count = 1
    """`simulate` cuts each voxel into `refine` parts along each axis."""


class CalibrationSection(Section):
    """What `invert` fits of the instrument, along with the image."""

    fit: (
        Annotated[
            list[Literal["gains", "positions", "wave-speed", "drift"]], BeforeValidator(names)
        ]
        | None
    ) = None
    """By default the gains, and whatever else predicts held-out data."""


class Config(Section):
    """An experiment. `simulate` needs all of it down to `detectors`; `invert` only the grid."""

    medium: Medium = Medium()
    grid: GridSection
    target: Scene | None = None
    initial: Initial | None = None
    sources: Arrangement | None = None
    detectors: Detectors | None = None
    orientations: Orientations | None = None
    noise: Noise = Noise()
    missing: Missing = Missing()
    simulation: Simulation = Simulation()
    solver: SolverSection = SolverSection()
    calibration: CalibrationSection | None = None
    sweep: dict[str, Any] | None = None
    """For `dctmc sweep`: dotted keys, each with a list of values. Keys that are joined by commas
    move together."""

    _source: str = PrivateAttr("config")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.detectors and True in wave_kinds(self.detectors):
            raise key_error("detectors", "plane waves can only be sources; give points")
        if self.sources and len(wave_kinds(self.sources)) > 1:
            raise key_error("sources", "plane waves and point sources cannot be mixed")
        if (
            self.detectors
            and self.detectors.kind == "camera"
            and self.sources
            and False in wave_kinds(self.sources)
        ):
            raise key_error("sources", "a camera needs plane waves; give kind: plane-wave")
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

    def files(self) -> list[Path]:
        """The model files and the prior that it names."""
        names = [name for own in (self.target, self.initial) if own for name in own.files()]
        return [Path(name) for name in (*names, self.solver.prior_file) if name]

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self._source}: {key}: {message}")

    def blaming(self, key: str) -> AbstractContextManager[None]:
        return blaming(f"{self._source}: {key}")

    def resolved(self) -> dict[str, Any]:
        """Plain values, with the first release's defaults filled in, that load as this config."""
        values = self.model_dump(mode="json", exclude_none=True, exclude={"sweep"})
        return without_new_defaults(self, values)

    def restated(self) -> dict[str, Any]:
        """The same for a run that is still to come: what it leaves to the data stays unstated."""
        values = self.resolved()
        if not self.solver.states_constraint:
            del values["solver"]["constraint"]
        return values
