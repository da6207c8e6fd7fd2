"""Sources, detectors, what they measured, and their coupling to the voxels."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.physics import Array
from dctmc_cli.physics.green import green
from dctmc_cli.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions (count, ndim). With `plane_waves`, `sources` holds unit directions of travel."""

    sources: Array
    detectors: Array
    plane_waves: bool = False

    @property
    def ndim(self) -> int:
        return int(self.detectors.shape[1])

    @property
    def monostatic(self) -> bool:
        """Whether each transducer both sends and receives."""
        return not self.plane_waves and np.array_equal(self.sources, self.detectors)

    @property
    def positions(self) -> Array:
        """Of every transducer (count, ndim)."""
        return self.detectors if self.plane_waves else np.vstack([self.sources, self.detectors])

    def incident(self, k: complex, points: Array) -> Array:
        """The field (sources, points) of each source: G₀, or e^{ik d·r} for a plane wave.

        It is NaN at a point source's own position.
        """
        if self.plane_waves:
            return np.exp(1j * k * (self.sources @ points.T))
        distance = cdist(self.sources, points)
        # Positions that differ by round-off are one transducer.
        on_source = distance <= 1e-9 * distance.max(initial=0)
        distance[on_source] = 1.0
        field = green(k, distance, self.ndim)
        field[on_source] = np.nan
        return field

    def direct(self, k: complex) -> Array:
        """E (detectors, sources), what the detectors measure with no target."""
        return self.incident(k, self.detectors).T

    def source_rows(self, k: complex, grid: Grid, voxels: Array) -> Array:
        """Bᵀ (sources, voxels). It carries the units of Φ, so that A and T need none."""
        return self.incident(k, grid.points(voxels))

    def detector_rows(self, k: complex, grid: Grid, voxels: Array) -> Array:
        """A (detectors, voxels), in units of h."""
        distance = cdist(self.detectors, grid.points(voxels)) / grid.spacing
        return green(k * grid.spacing, distance, self.ndim)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Φ (frequencies, detectors, sources), NaN where not measured, at `wavenumbers`."""

    survey: Survey
    wavenumbers: Array
    scattered: Array

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.abs(self.scattered) ** 2)))


def voxel_blocks(voxels: Array, rows: int) -> list[Array]:
    """`voxels` in pieces small enough that a (rows, piece) matrix takes about 8 MB."""
    size = max(1, 2**19 // rows)
    return [voxels[start : start + size] for start in range(0, len(voxels), size)]
