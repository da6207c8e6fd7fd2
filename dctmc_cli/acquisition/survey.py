"""The sources and the receivers of a scan, and their coupling to the voxels."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from dctmc_cli.acquisition.antennas import Dipoles, PolarisedWaves, checked_orientations
from dctmc_cli.acquisition.transducers import Face, Faces, PlaneWaves, Points, Transducers
from dctmc_cli.model.background import Background, BackgroundLike, as_background
from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import Copies, beside, fetched
from dctmc_cli.numerics.partition import tour
from dctmc_cli.numerics.threads import threaded_map

#: The kinds of receiver, by the name that a data file gives them.
RECEIVERS: dict[str, type[Points]] = {"point": Points}
#: A is kept between products while it has fewer entries than this.
HELD_ENTRIES = 2**28

Choice = Array | slice


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions (count, ndim). With `plane_waves`, `sources` holds unit directions of travel."""

    sources: Array
    detectors: Array
    plane_waves: bool = False
    receiver_kind: str = "point"
    #: That of every transducer that is no plane wave, and whether only magnitudes were measured.
    face: Face | None = field(default=None, kw_only=True)
    phaseless: bool = field(default=False, kw_only=True)
    #: Where the field is a vector: the unit vectors of the sources and of the detectors.
    orientations: tuple[Array, Array] | None = field(default=None, kw_only=True)

    #: Whether one matrix A reads the field of every shot.
    has_matrix: ClassVar[bool] = True
    #: Whether the shots are solved apart, and a few of them are quicker in one call.
    batches_shots: ClassVar[bool] = False
    #: Whether the receivers move with the source.
    moving: ClassVar[bool] = False

    @property
    def background(self) -> Background:
        """What the transducers are in, at no frequency yet."""
        return Background()

    def bulk_slopes(self, k: complex) -> Array:
        """∂ln E (parameters, detectors, sources), by those of the background that may be fitted."""
        return np.empty((0, *self.shape))

    @cached_property
    def emitters(self) -> Transducers:
        if self.orientations:
            return (PolarisedWaves if self.plane_waves else Dipoles)(
                self.sources, self.orientations[0]
            )
        if self.plane_waves:
            return PlaneWaves(self.sources)
        return Faces(self.sources, self.face) if self.face else Points(self.sources)

    def _reading(self, positions: Array) -> Points:
        return (
            Faces(positions, self.face) if self.face else RECEIVERS[self.receiver_kind](positions)
        )

    @cached_property
    def receivers(self) -> Points:
        if self.orientations:
            return Dipoles(self.detectors, self.orientations[1])
        return self._reading(self.detectors)

    @property
    def ndim(self) -> int:
        return int(self.detectors.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """Of one frequency's data."""
        return len(self.detectors), len(self.sources)

    @cached_property
    def order(self) -> tuple[Array, Array]:
        """The numbers of the detectors and of the sources, in an order that their places decide.

        Whatever is sampled, held out or seeded goes by it, and not by the order in a file.
        """
        sent, read = self.orientations or (None, None)
        return tour(self.detectors, read), tour(self.sources, sent)

    @property
    def monostatic(self) -> bool:
        """Whether each transducer both sends and receives."""
        alike = type(self.emitters) is type(self.receivers)
        alike &= not self.orientations or np.array_equal(*self.orientations)
        return alike and np.array_equal(self.sources, self.detectors)

    @property
    def positions(self) -> Array:
        """Of every transducer that has one (count, ndim)."""
        return np.vstack([self.emitters.positions, self.receivers.positions])

    def bandwidths(self, k: float) -> Array:
        """How much more slowly than the wave itself the data let an image vary, along each axis.

        A voxel that is h long resolves the data as one of bandwidth·h resolves the wave.
        """
        return np.ones(self.ndim)

    def voxels_per_wavelength(self, k: float, grid: Grid) -> float:
        """Along the axis with the fewest, for a wavelength over the `bandwidths`."""
        return float(2 * np.pi / (k * np.max(self.bandwidths(k) * grid.steps)))

    @property
    def middle(self) -> Array:
        """Of the box around all transducers, which is where the target usually is."""
        return (self.positions.min(axis=0) + self.positions.max(axis=0)) / 2

    @property
    def measured(self) -> str:
        """The part of the total field that the receivers record."""
        return "amplitude" if self.phaseless else "field"

    def per_pair(self, values: Array) -> Array:
        """A value for each of the `receivers`, as (detectors, 1 or sources, …)."""
        return values[:, None]

    def still(self, sources: Array, detectors: Array) -> "Survey":
        """Transducers of these kinds, with the same receivers for every shot."""
        kinds = self.plane_waves, self.receiver_kind
        return Survey(sources, detectors, *kinds, face=self.face, phaseless=self.phaseless)

    def shot(self, number: int) -> "Survey":
        """One source, with its own receivers."""
        return self.subset(slice(number, number + 1))

    def oriented(self, sources: Any, detectors: Any) -> "Survey":
        """With antennas along those vectors, one for each or one for all. Raises ValueError."""
        sent = checked_orientations(np.array(sources), self.sources, self.plane_waves)
        read = checked_orientations(np.array(detectors), self.detectors, False)
        return replace(self, orientations=(sent, read))

    def subset(self, shots: Choice = slice(None), detectors: Choice = slice(None)) -> "Survey":
        along = self.orientations and (self.orientations[0][shots], self.orientations[1][detectors])
        return replace(
            self,
            sources=self.sources[shots],
            detectors=self.detectors[detectors],
            orientations=along,
        )

    def scaled(self, factor: float) -> "Survey":
        """With every length times that factor."""
        sources = self.sources * factor**self.emitters.length_power
        if face := self.face:
            face = Face(factor * face.width, tuple(factor * x for x in face.facing), face.parts)
        return replace(self, sources=sources, detectors=factor * self.detectors, face=face)

    def direct(self, background: BackgroundLike) -> Array:
        """E (detectors, sources), what is measured with no target; NaN at a source itself."""
        if self.orientations:
            fields = self.emitters.electric_field(as_background(background).k, self.detectors)
            return np.einsum("sdi,di->ds", fields, self.orientations[1])
        return self.receivers.read(lambda points: self.emitters.field(background, points)).T

    @property
    def ray_ends(self) -> Array:
        """Each pair's receiver (detectors, sources, ndim)."""
        return np.broadcast_to(self.per_pair(self.receivers.coordinates), (*self.shape, self.ndim))

    def ray_starts(self, grid: Grid) -> Array:
        """Where each ray begins (detectors, sources, ndim); for a plane wave, beyond the grid."""
        return self.emitters.ray_starts(self.detectors, grid)

    def source_rows(self, background: BackgroundLike, grid: Grid, voxels: Array) -> Array:
        """Bᵀ (sources, voxels). It carries the units of Φ, so that A and T need none."""
        return self.emitters.field(background, grid.points(voxels))

    def detector_rows(self, background: BackgroundLike, grid: Grid, voxels: Array) -> Array:
        """A (detectors, voxels), in units of h."""
        rows = self.receivers.field(background, grid.points(voxels))
        rows /= self.receivers.unit(grid)
        return rows

    def coupling(
        self, background: BackgroundLike, grid: Grid, voxels: Array, dtype: type | None
    ) -> "Coupling":
        return Coupling(self, background, grid, voxels, dtype)


@dataclass(frozen=True, eq=False)
class MovingSurvey(Survey):
    """Each source has its own receivers, at its row of the `spreads` (sources, detectors, ndim).

    A detector is then a channel. `detectors` is the first shot's spread, which says who is whose
    neighbour.
    """

    spreads: Array = field(default_factory=lambda: np.empty(0))
    has_matrix, moving = False, True

    @cached_property
    def order(self) -> tuple[Array, Array]:
        return np.arange(self.shape[0]), tour(self.sources, self.spreads[:, 0])

    @cached_property
    def receivers(self) -> Points:
        return self._reading(self.spreads.reshape(-1, self.ndim))

    @property
    def monostatic(self) -> bool:
        return False

    def per_pair(self, values: Array) -> Array:
        return values.reshape(*self.shape[::-1], *values.shape[1:]).swapaxes(0, 1)

    def shot(self, number: int) -> Survey:
        return self.still(self.sources[number : number + 1], self.spreads[number])

    def subset(self, shots: Choice = slice(None), detectors: Choice = slice(None)) -> Survey:
        spreads = self.spreads[shots][:, detectors]
        return replace(self, sources=self.sources[shots], detectors=spreads[0], spreads=spreads)

    def scaled(self, factor: float) -> Survey:
        return replace(super().scaled(factor), spreads=factor * self.spreads)  # type: ignore[call-arg]

    def direct(self, background: BackgroundLike) -> Array:
        return np.hstack([self.shot(n).direct(background) for n in range(len(self.sources))])

    def ray_starts(self, grid: Grid) -> Array:
        return np.hstack([self.shot(n).ray_starts(grid) for n in range(len(self.sources))])


class Coupling:
    """Products with A on the `voxels`, block by block. Given a `dtype`, the blocks are kept.

    Kept blocks go to the device of what they multiply. The readings are always on the host.
    """

    def __init__(
        self,
        survey: Survey,
        background: BackgroundLike,
        grid: Grid,
        voxels: Array,
        dtype: type | None,
    ) -> None:
        self._rows = lambda block: survey.detector_rows(background, grid, voxels[block])
        self._blocks = voxel_blocks(np.arange(len(voxels)), len(survey.detectors))
        self._held: Array | None = None
        self._copies = Copies()
        if dtype and len(voxels) * len(survey.detectors) < HELD_ENTRIES:
            self._held = np.hstack(
                threaded_map(lambda b: self._rows(b).astype(dtype), self._blocks)
            )

    def read(self, moments: Array, shots: Choice = slice(None)) -> Array:
        """The readings (detectors, shots) of those shots' induced sources (shots, n)."""
        if self._held is not None:
            return fetched(self._copies.get(moments, partial(beside, self._held)) @ moments.mT)
        moments = fetched(moments)
        return np.asarray(sum(self._rows(b) @ moments[:, b].T for b in self._blocks))

    def send(self, readings: Array) -> Array:
        """The transpose of `read`: fields (shots, n)."""
        if self._held is not None:
            return readings.mT @ self._copies.get(readings, partial(beside, self._held))
        readings = fetched(readings)
        return np.hstack([readings.T @ self._rows(b).astype(readings.dtype) for b in self._blocks])
