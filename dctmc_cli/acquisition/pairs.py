"""Pairs of a source and a detector as a list, and the paths of their echoes."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: An array is flat if its thickness is at most FLAT·its width.
FLAT = 0.15


@dataclass(frozen=True)
class Outlook:
    """A flat array that is `width` wide lies at `level` on that `axis`, and looks along it, towards
    the `sign`."""

    axis: int
    level: float
    sign: int
    width: float

    @classmethod
    def of(cls, survey: Survey) -> "Outlook | None":
        """None unless the array is flat. Only plane waves can say that it looks the other way."""
        low, high = survey.positions.min(axis=0), survey.positions.max(axis=0)
        axis, width = len(low) - 1 - int(np.argmin((high - low)[::-1])), float(np.max(high - low))
        if high[axis] - low[axis] > FLAT * width:
            return None
        if survey.plane_waves and survey.sources[:, axis].mean() < 0:
            return cls(axis, float(low[axis]), -1, width)
        return cls(axis, float(high[axis]), 1, width)

    def depths(self, grid: Grid) -> tuple[float, float]:
        """The least and the largest distance of a voxel from the array's plane."""
        distances = np.abs(grid.axes()[self.axis] - self.level)
        return float(distances.min()), float(distances.max())


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pair n joins the survey's receiver `receivers[n]` and its source `sources[n]`.

    A path is the distance that a wave has gone since time zero, when a point sends it or a plane
    wave passes the origin.
    """

    survey: Survey
    receivers: Array
    sources: Array

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, which: Array) -> "Pairs":
        return replace(self, receivers=self.receivers[which], sources=self.sources[which])

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self.survey.sources[self.sources], self.survey.receivers.coordinates[self.receivers]

    def _to(self, points: Array) -> Array:
        """The paths (pairs, n) from each pair's source to its own `points` (pairs, n, ndim)."""
        sources = self._ends[0][:, None]
        if self.survey.plane_waves:
            return np.sum(sources * points, axis=2)
        return np.linalg.norm(points - sources, axis=2)

    @cached_property
    def direct(self) -> Array:
        """The direct wave's path (pairs,)."""
        return self._to(self._ends[1][:, None])[:, 0]

    def by_walls(self, outlook: Outlook, depths: Array) -> Array:
        """The paths (pairs, n) by way of a mirror that faces the array, at each of the `depths`."""
        images = np.repeat(self._ends[1][:, None], len(depths), axis=1)
        walls = outlook.level + outlook.sign * depths
        images[..., outlook.axis] = 2 * walls - images[..., outlook.axis]
        return self._to(images)

    def by_box(self, low: Array, high: Array) -> tuple[Array, Array]:
        """A lower and an upper bound (pairs,) on the paths by way of any point in a box."""
        sources, receivers = self._ends
        corners = np.array([[*itertools.product(*zip(low, high, strict=True))]])
        out, back = self._to(corners), np.linalg.norm(corners - receivers[:, None], axis=2)

        def nearest(points: Array) -> Array:
            return np.linalg.norm(points - points.clip(low, high), axis=1)

        if self.survey.plane_waves:
            to_box, whole = out.min(axis=1), self.direct
        else:
            # No path is shorter than the vector of the least travel along each axis (Minkowski's
            # inequality). For a wide pair, that is the path by way of the box's nearest face.
            turns = ((sources + receivers) / 2).clip(low, high)
            travel = np.abs(turns - sources) + np.abs(turns - receivers)
            to_box, whole = nearest(sources), np.linalg.norm(travel, axis=1)
        # A path is convex in the point's place, and so is longest at a corner.
        return np.maximum(to_box + nearest(receivers), whole), np.max(out + back, axis=1)
