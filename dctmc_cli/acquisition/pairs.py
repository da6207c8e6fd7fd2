"""Pairs of a source and a detector as a list, and the paths of their echoes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.outlook import Outlook
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.numerics import Array

#: Gives the weight (n, samples) of the numbered pairs (n,) at the paths (samples,).
Window = Callable[[Array, Array], Array]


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
    def ends(self) -> tuple[Array, Array]:
        """The coordinates (pairs, ndim) of their sources, and of their receivers."""
        return self.survey.sources[self.sources], self.survey.receivers.coordinates[self.receivers]

    def _to(self, points: Array) -> Array:
        """The paths (pairs, n) from each pair's source to the `points` (n, ndim)."""
        return self.survey.emitters[self.sources].paths(points)

    @cached_property
    def direct(self) -> Array:
        """The direct wave's path (pairs,)."""
        sources, receivers = self.ends
        if self.survey.plane_waves:
            return np.vecdot(sources, receivers)
        return np.linalg.norm(receivers - sources, axis=1)

    def by_points(self, points: Array) -> Array:
        """The paths (pairs, n) by way of each of the `points` (n, ndim)."""
        return self._to(points) + cdist(self.ends[1], points)

    def by_corners(self, tips: Array) -> Array:
        """The paths (pairs, n) by way of right-angled corners, which show a receiver at d as if it
        were at 2·tip − d."""
        sources, receivers = self.ends
        if self.survey.plane_waves:
            return 2 * self._to(tips) - self.direct[:, None]
        return cdist(sources + receivers, 2 * tips)

    def by_mirrors(self, normals: Array, levels: Array) -> Array:
        """The paths (pairs, n) by way of the planes x·normal = level, for unit `normals` (n, ndim)
        or (1, ndim)."""
        (sources, receivers), direct = self.ends, self.direct[:, None]
        along, back = sources @ normals.T, levels - receivers @ normals.T
        if self.survey.plane_waves:
            return direct + 2 * along * back
        return np.sqrt(direct**2 + 4 * np.maximum((levels - along) * back, 0))

    def by_walls(self, outlook: Outlook, depths: Array) -> Array:
        """The paths (pairs, n) by way of a mirror that faces the array, at each of the `depths`."""
        return self.by_mirrors(outlook.ahead[None], outlook.front + depths)

    def by_box(self, low: Array, high: Array) -> tuple[Array, Array]:
        """A lower and an upper bound (pairs,) on the paths by way of any point in a box."""
        sources, receivers = self.ends
        corners = np.array([*itertools.product(*zip(low, high, strict=True))])

        def nearest(points: Array) -> Array:
            return np.linalg.norm(points - points.clip(low, high), axis=1)

        if self.survey.plane_waves:
            to_box, whole = self._to(corners).min(axis=1), self.direct
        else:
            # No path is shorter than the vector of the least travel along each axis (Minkowski's
            # inequality). For a wide pair, that is the path by way of the box's nearest face.
            turns = ((sources + receivers) / 2).clip(low, high)
            travel = np.abs(turns - sources) + np.abs(turns - receivers)
            to_box, whole = nearest(sources), np.linalg.norm(travel, axis=1)
        # A path is convex in the point's place, and so is longest at a corner.
        return np.maximum(to_box + nearest(receivers), whole), self.by_points(corners).max(axis=1)
