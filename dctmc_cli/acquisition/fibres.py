"""Optical fibres on or in tissue. Where a source's light begins to diffuse depends on that tissue,
so the survey holds it, and a bare wavenumber stands for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.acquisition.transducers import Points, Transducers
from dctmc_cli.model.background import BackgroundLike, as_background
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.tissue import Diffuse, Tissue
from dctmc_cli.numerics import Array

#: The radius of a ball with a voxel's volume, in voxels.
BALL = (3 / (4 * np.pi)) ** (1 / 3)
#: G₀ is tabulated at TABLE_STEPS distances to a voxel, and interpolated to about 10⁻⁴.
TABLE_STEPS = 32
#: A fibre may lie outside a face by SLACK transport lengths, as a rounded position does.
SLACK = 0.2
#: The step in ln μ of `bulk_slopes`' differences.
NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class FibreSurvey(Survey):
    """A detector reads the fluence at its position.

    With `attenuators`, each pair has an unknown factor of its own. Its total field is then divided
    by its steady one, and multiplied by the steady G₀: only the histogram's shape is left.
    """

    tissue: Tissue = field(kw_only=True)
    attenuators: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, survey: Survey, tissue: Tissue, attenuators: bool = False) -> "FibreSurvey":
        """Raises ValueError unless the `survey` is one of points that stay in the tissue."""
        plain = not (survey.plane_waves or survey.moving or survey.face or survey.orientations)
        if survey.ndim != 3 or not plain or survey.measured != "field":
            raise ValueError("diffuse light needs fibres that stay in place, with positions in 3D")
        for noun, points in (("source", survey.sources), ("detector", survey.detectors)):
            for number in np.flatnonzero(tissue.depths(points) < -SLACK * tissue.transport)[:1]:
                raise ValueError(
                    f"{noun} number {number} lies outside the tissue, by "
                    f"{-1e3 * tissue.metres * tissue.depths(points)[number]:.3g} mm; check the "
                    "boundaries, which are flat, and their unit"
                )
        return cls(survey.sources, survey.detectors, tissue=tissue, attenuators=attenuators)

    @property
    def background(self) -> Diffuse:
        return Diffuse(tissue=self.tissue)

    def _at(self, given: BackgroundLike) -> Diffuse:
        return self.background.at(as_background(given).k)

    @cached_property
    def emitters(self) -> Transducers:
        return Points(self.tissue.entered(self.sources))

    @property
    def monostatic(self) -> bool:
        return np.array_equal(self.emitters.coordinates, self.detectors)

    def scaled(self, factor: float) -> Survey:
        return replace(super().scaled(factor), tissue=self.tissue.scaled(factor))  # type: ignore[call-arg]

    def direct(self, background: BackgroundLike) -> Array:
        return super().direct(self._at(background))

    def bulk_slopes(self, k: complex) -> Array:
        """By ln μa and ln μs′."""
        direct, hertz, slopes = self.direct(k), self.tissue.hertz(k), []
        for step in NUDGE * np.eye(2):
            other = replace(self, tissue=self.tissue.changed(step))
            with np.errstate(invalid="ignore"):
                ratio = other.direct(complex(other.tissue.wavenumbers(hertz))) / direct
            slopes.append(np.nan_to_num(ratio - 1) / NUDGE)
        return np.array(slopes)

    def _means(self, fibres: Array, given: BackgroundLike, grid: Grid, voxels: Array) -> Array:
        """G₀ (fibres, voxels), and beside a fibre its mean over the voxel.

        For a fibre at one depth and one layer of voxels, G₀ depends on their distance alone.
        """
        axis, step, points = self.tissue.axis, grid.spacing / TABLE_STEPS, grid.points(voxels)
        layers, layer = np.unique(points[:, axis], return_inverse=True)
        places = cdist(np.delete(fibres, axis, 1), np.delete(points, axis, 1)) / step
        distances = step * np.arange(int(places.max(initial=0)) + 2)
        rows = np.empty(places.shape, complex)
        for depth in np.unique(fibres[:, axis]):
            table = self._at(given).between(distances, depth, layers[:, None], BALL * grid.spacing)
            table, rises = table.ravel(), np.diff(table.ravel())
            for fibre in np.flatnonzero(fibres[:, axis] == depth):
                below = places[fibre].astype(int)
                entries = layer * len(distances) + below
                rows[fibre] = table[entries] + (places[fibre] - below) * rises[entries]
        return rows

    def source_rows(self, background: BackgroundLike, grid: Grid, voxels: Array) -> Array:
        return self._means(self.emitters.coordinates, background, grid, voxels)

    def detector_rows(self, background: BackgroundLike, grid: Grid, voxels: Array) -> Array:
        return self._means(self.detectors, background, grid, voxels) / self.receivers.unit(grid)
