"""How well a camera's views agree where they sample the same part of χ's spectrum.

In Rytov's approximation, each wavevector Q is sampled by several views. If χ is real but for one
complex factor, so is −Q. Under the right geometry those samples agree, which takes no inversion to
see.
"""

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.gridding import Samples, corners
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map

#: The lattice of wavevectors has the step 2π/(FINER·L), where L is the grid's side.
FINER = 3
#: Waves beyond this sine of their angle to the axis are too faint to be compared.
STEEPEST = 0.9


class Overlap:
    """The m samples that those `views` give, of at most `cycles` cycles across the grid.

    Attributes:
        waves: Each sample's Q (m, ndim), in the camera's frame.
        owners: The place (m,) of each sample's view among the `views`.
    """

    def __init__(
        self, survey: CameraSurvey, k: complex, grid: Grid, views: Array, cycles: int
    ) -> None:
        self._samples, self._views = Samples(survey, k, grid, grid.shape), views
        self._band, side = min(1, 2 * cycles / max(grid.shape)), max(grid.shape)
        parts = threaded_map(lambda view: self._samples.of(view, band=self._band)[0], list(views))
        owners = np.repeat(np.arange(len(views)), [len(part) for part in parts])
        places, view_of = np.concatenate(parts), views[owners]
        waves = np.einsum("mij,mj->mi", survey.rotations[view_of], 2 * np.pi * places / grid.sides)
        # At the aperture's rim, a sample is the ratio of two small numbers.
        rim = min(k.real * survey.camera.sine - np.pi / grid.sides[:-1].min(), STEEPEST * k.real)
        outgoing = waves + k.real * survey.illumination[view_of]
        self._kept = np.linalg.norm(outgoing[:, :-1], axis=1) < rim
        self.waves, self.owners = waves[self._kept], owners[self._kept]
        places = places[self._kept] / grid.shape * side
        # Long waves are far the strongest, and say the least.
        self._weights = np.linalg.norm(places, axis=1) ** (grid.ndim / 2 + 0.5)
        both = FINER * np.vstack([places, -places])
        cells, shares = map(np.ravel, corners(both, (2 * FINER * cycles + 4,) * grid.ndim))
        used, rows = np.unique(cells, return_inverse=True)
        shares = (shares / np.sqrt(np.bincount(rows, shares)[rows] + 1e-30)).astype(np.complex64)
        columns = np.tile(np.arange(len(both)), 2**grid.ndim)
        means = sparse.csc_array((shares, (rows, columns)), (len(used), len(both)))
        self._own, self._opposite = means[:, : len(places)], means[:, len(places) :]

    def values(self, images: Array) -> Array:
        """The samples (m,) in Rytov's complex phases `images` (views, x, y)."""
        pairs = list(zip(self._views, images, strict=True))
        parts = threaded_map(lambda pair: self._samples.of(*pair, self._band)[2], pairs)
        return np.concatenate(parts)[self._kept]

    def disagreement(self, values: Array) -> float:
        """The variance among the samples (m,) of one wavevector, over their power. χ's complex
        factor is fitted, so that the sample may absorb."""
        values = self._weights * values
        values = (values / (np.linalg.norm(values) or 1)).astype(np.complex64)
        own, opposite = self._own @ values, self._opposite @ values.conj()
        return float(1 - np.vdot(own, own).real - abs(np.vdot(own, opposite)))
