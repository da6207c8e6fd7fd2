"""The sensitivity of transducers, from the straight rays between them and each voxel.

Around a point x, the pair (d, s) measures the wavevector K = k(d̂ + ŝ) of χ, with d̂ and ŝ the
directions to the detector and the source. So the filter F(K) is the density of the pairs'
wavevectors. For a full ring that is 1/(|K|·√(1 − |K|²/4k²)), the inverse of filtered
backpropagation.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import fft

from dctmc_cli.model.grid import Grid, voxel_blocks
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import flat
from dctmc_cli.numerics.linalg import along_axes, evenly
from dctmc_cli.numerics.partition import even_partition
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.hessian.sensitivity import SHELL, Sensitivity

#: The illumination is the mean over at most TRANSDUCERS of each side, chosen from CANDIDATES.
TRANSDUCERS, CANDIDATES = 24, 400
#: A voxel counts as at least NEAREST·spacing away from a transducer.
NEAREST = 0.3
#: F is averaged over the centre and the corners of a box with sides of INNER_BOX·the grid's.
INNER_BOX = 0.45
#: A subset's illumination is worked out on CELLS cells along the grid's longest side.
CELLS = 16
#: The density of the pairs is blurred, which lowers its peak at long waves by up to this factor.
BLURRED_PEAK = 2
#: A wavevector is missing if its gain < UNSEEN·a single shot's gain.
UNSEEN = 0.02


def inner_points(grid: Grid) -> Array:
    """The points (n, ndim) over which one filter for the whole grid is averaged."""
    corners = np.array([*itertools.product((-1, 1), repeat=grid.ndim), (0,) * grid.ndim])
    return grid.center + INNER_BOX * grid.spacing * corners * grid.shape / 2


def _spread_like(places: Array) -> Array:
    """The numbers of a few of the `places` (n, ndim). Every nth of a stack can lie in one ring."""
    some = evenly(len(places), CANDIDATES)
    return some[even_partition(places[some], len(some) // TRANSDUCERS + 1)[0]]


class Rays(Sensitivity):
    def illumination(self, points: Array) -> Array:
        data, survey = self.data, self.data.survey
        rows, columns = self._few
        pairs = np.full((len(rows), len(columns)), data.count / len(rows) / len(columns))
        if data.weights is not None:
            pairs = data.weights[np.ix_(rows, columns)] ** 2 * data.mask.size / pairs.size
        total, nearest = np.empty(len(points)), NEAREST * data.grid.spacing
        for block in voxel_blocks(np.arange(len(points)), TRANSDUCERS):
            seen = survey.receivers[rows].power(data.background, points[block], nearest)
            lit = survey.emitters[columns].power(data.background, points[block], nearest)
            total[block] = np.einsum("dn,dn->n", seen, pairs @ lit)
        return self.share * total / survey.receivers.unit(data.grid) ** 2

    @cached_property
    def _few(self) -> tuple[Array, Array]:
        """The numbers of the detectors and of the sources that stand for all."""
        survey = self.data.survey
        return _spread_like(survey.receivers.coordinates), _spread_like(survey.emitters.coordinates)

    def density(self, shape: tuple[int, ...], points: Array, index: float = 1.0) -> Array:
        """The points lie in matter of that refractive `index`."""
        data, survey, size = self.data, self.data.survey, int(np.prod(shape))
        bins, density = index * data.band_h * np.array(shape) / (2 * np.pi), np.zeros(size)

        def measured(point: Array) -> tuple[list[Array], Array]:
            """The cells of each pair's K and −K, and its share of the power."""
            seen, lit = survey.receivers.towards(point), survey.emitters.towards(point)
            waves = np.rint((survey.per_pair(seen) + lit) * bins).astype(int)
            there = data.background, point[None], NEAREST * data.grid.spacing
            power = data.weighting**2 * survey.per_pair(survey.receivers.power(*there)[:, 0])
            power = power * survey.emitters.power(*there).T
            cells = (np.ravel_multi_index(tuple(s * waves.T), shape, mode="wrap") for s in (1, -1))
            return [own.T.ravel() for own in cells], power.ravel() / (power.sum() or 1)

        for both, shares in threaded_map(measured, list(points)):
            for cells in both:
                np.add.at(density, cells, shares)
        # The grid's finite size blurs each wavevector.
        blurred = smoothed(density.reshape(shape), 0.8, mode="wrap")
        blurred /= blurred.mean()
        return blurred

    @cached_property
    def _central(self) -> float:
        return float(self.illumination(np.array([self.data.grid.center]))[0])

    def envelope(self, shape: tuple[int, ...]) -> Array:
        return BLURRED_PEAK * self._central * self.density(shape, inner_points(self.data.grid))

    @cached_property
    def missing_cone(self) -> float:
        shape = self.data.grid.shape
        size = np.sqrt(sum(np.ix_(*((2 * np.pi * fft.fftfreq(n)) ** 2 for n in shape))))
        low, high = np.multiply(SHELL, self.data.band_h)
        shell = self.envelope(shape)[(size > low) & (size < high)]
        return float(np.mean(shell < UNSEEN * self.one_shot)) if len(shell) else 0.0

    @cached_property
    def _speckles(self) -> list[set[tuple[float, ...]]]:
        """The grid's wavevectors that hold a detector's wave, and those that hold a source's."""
        data, grid = self.data, self.data.grid
        sides = data.survey.receivers, data.survey.emitters
        waves = (side.towards(np.array(grid.center)) * data.band_h / (2 * np.pi) for side in sides)
        return [set(map(tuple, np.floor(own * grid.shape).tolist())) for own in waves]

    @cached_property
    def independent(self) -> float:
        """How many of the `numbers` tell something new: one pair's for each two speckles."""
        seen, lit = self._speckles
        pairs = len(seen) * len(lit) - math.comb(len(seen & lit), 2)
        return min(self.numbers, 2 * self.share * pairs)

    @cached_property
    def one_shot(self) -> float:
        data, grid = self.data, self.data.grid
        # A shot measures one number for each detector, or for each speckle if those are fewer.
        speckles = len(self._speckles[0])
        return float(self._central * grid.size / min(data.count, data.mask.shape[1] * speckles) / 2)

    @cached_property
    def _cells(self) -> Grid:
        grid = self.data.grid
        factor = max(1, max(grid.shape) / CELLS)
        shape = tuple(int(np.ceil(n / factor)) for n in grid.shape)
        return Grid(shape, factor * grid.spacing, grid.center)

    @cached_property
    def _received(self) -> Array:
        """The detectors' mean power at the centre, and then in each of the cells."""
        cells, receivers = self._cells, self.data.survey.receivers
        points = np.vstack([cells.center, cells.points()])
        few = receivers[:: len(receivers) // 500 + 1]
        return few.power(self.data.background, points, NEAREST * cells.spacing).mean(axis=0)

    def subsets(self, count: int) -> list[Array]:
        """Each lights the grid from all sides.

        Sources on one side would leave the other dim, and `evenness` would amplify its errors.
        """
        seen = np.flatnonzero(~self.data.held_out_shots)
        directions = self.data.survey.emitters.towards(np.array(self.data.grid.center))[seen]
        return [seen[group] for group in even_partition(directions, min(count, len(seen)))]

    @cached_property
    def _to_voxels(self) -> list[Array]:
        """The matrices (voxels, cells) that interpolate along each axis."""
        grid, cells = self.data.grid, self._cells
        lines = (Grid((n,), step, (0.0,)) for n, step in zip(grid.shape, grid.steps, strict=True))
        sides = np.array([cells.spacing]), np.zeros(1)
        pairs = zip(cells.shape, lines, strict=True)
        return [resampled(np.eye(n), *sides, line, hold=True, smooth=True) for n, line in pairs]

    def evenness(self, shots: Array) -> Array:
        survey, cells, background = self.data.survey, self._cells, self.data.background
        points, nearest = np.vstack([cells.center, cells.points()]), NEAREST * cells.spacing
        lit = survey.emitters[shots].power(background, points, nearest).mean(axis=0)
        usual = survey.emitters.power(background, points[:1], nearest).mean()
        ratio = (usual / lit * self._received[0] / self._received)[1:].reshape(cells.shape)
        return flat(along_axes(self._to_voxels, self.data.operator.device.put(ratio, np.float32)))
