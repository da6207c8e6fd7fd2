"""Which way an array of transducers looks, if they all lie on one side of the sample."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: An array is flat if its thickness is at most FLAT·its width. An arc of less than a half circle
#: has under ARCHED·its width.
FLAT, ARCHED = 0.15, 0.48
#: An array lies on a sphere if it is within ROUND·its thickness of one.
ROUND = 0.05
#: A row of transducers in 3D is under THIN·its width across, in both directions.
THIN = 0.01


def _centre_of_curvature(offsets: Array) -> Array | None:
    """Of the sphere through the `offsets` (n, ndim) from their mean, if they lie on one.

    On it |x|² − 2·x·centre is constant. For an arc in 3D, the least such centre is in its plane.
    """
    squares = np.sum(offsets**2, axis=1)
    centre = np.linalg.lstsq(2 * offsets, squares - squares.mean(), THIN / 10)[0]
    radii = np.linalg.norm(offsets - centre, axis=1)
    bulges = np.linalg.norm(centre) > radii.mean() / 2
    on_it = np.ptp(radii) * np.linalg.norm(centre) < ROUND * np.ptp(offsets @ centre)
    return centre if bulges and on_it else None


def _normal(axes: Array, extents: Array) -> Array:
    """Of an array's principal `axes` (columns), the one of least extent, with its largest component
    positive. For a row in 3D it is the normal nearest to z, or to y if the row runs along z."""
    thin = axes[:, extents <= max(extents.min(), THIN * extents.max())]
    across = thin @ thin.T
    normal = across[np.flatnonzero(across.diagonal() >= across.diagonal().max() / 2)[-1]]
    return normal / np.linalg.norm(normal) * np.sign(normal[np.argmax(np.abs(normal))])


@dataclass(frozen=True, eq=False)
class Outlook:
    """An array that is `width` wide looks along the unit vector `ahead`, and reaches from `back` to
    `front` along that. A curved one has a `centre` of curvature."""

    ahead: Array
    back: float
    front: float
    width: float
    centre: Array | None = None

    @classmethod
    def of(cls, survey: Survey, thickest: float = FLAT) -> "Outlook | None":
        """None if the array is over `thickest`·its width thick. Only plane waves say which of its
        sides is the front. Otherwise that is the convex side, or that of rising coordinates."""
        positions = survey.positions
        offsets = positions - (mean := positions.mean(axis=0))
        axes = np.linalg.eigh(offsets.T @ offsets)[1]
        extents, centre = np.ptp(offsets @ axes, axis=0), _centre_of_curvature(offsets)
        ahead = _normal(axes, extents) if centre is None else -centre / np.linalg.norm(centre)
        if survey.plane_waves and np.mean(survey.sources @ ahead) < 0:
            ahead = -ahead
        if np.ptp(levels := positions @ ahead) > thickest * (width := float(extents.max())):
            return None
        back, front = float(levels.min()), float(levels.max())
        return cls(ahead, back, front, width, None if centre is None else mean + centre)

    @property
    def axis(self) -> int:
        """The one that it looks most nearly along."""
        return len(self.ahead) - 1 - int(np.argmax(np.abs(self.ahead[::-1]).round(6)))

    def turned(self) -> "Outlook":
        return replace(self, ahead=-self.ahead, back=-self.front, front=-self.back)

    def towards(self, grid: Grid) -> "Outlook":
        """Turned, if the grid's centre is behind it."""
        behind = self.ahead @ grid.center < (self.back + self.front - grid.spacing) / 2
        return self.turned() if behind else self

    def depths(self, points: Array) -> Array:
        """How far (n,) the `points` (n, ndim) lie before the array's front."""
        return points @ self.ahead - self.front

    def heard(self, grid: Grid) -> Array:
        """The voxels' numbers. Of a grid in front of the array, those behind it are left out, since
        they would only mirror the others."""
        behind = self.depths(grid.points()) < self.back - self.front - grid.spacing
        return np.flatnonzero(~(behind & (self.depths(np.array(grid.center)) > grid.spacing)))
