"""Travel-time tomography along straight rays, with error bars.

    t = t₀ + (d + ∫(n − 1) dl)/c₀

t₀ is the pulse's unknown delay. n − 1 has a Gaussian prior with an exponential correlation. Its
size, its two lengths and a factor on the picks' errors are those that make the picks likeliest.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.rays import interpolation, line_integrals
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.picks import Picks, path_lengths, robust_weights
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: The image has about CELLS cells, and is fitted to at most RAYS picks.
CELLS, RAYS = 800, 20_000
#: The lengths of correlation that are tried, as shares of the typical ray: along the depth, and in
#: the other directions, where layers make it longer.
LENGTHS = (0.3, 0.3), (0.3, 1.5), (0.3, 8.0), (1.0, 1.0), (1.0, 8.0)
#: The picks are weighted again ROUNDS times, to lessen the pull of wrong ones.
ROUNDS = 2
#: The refractive index is kept above LEAST_INDEX.
LEAST_INDEX = 0.2


class Rays:
    """The picked pairs of a survey, with their `excess` over the background's times, as lengths."""

    def __init__(self, survey: Survey, picks: Picks, speed: float, grid: Grid) -> None:
        chosen = np.flatnonzero(np.isfinite(picks.times))
        chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:RAYS])
        pairs, self.grid, self.speed = np.unravel_index(chosen, survey.shape), grid, speed
        self._ends = (survey.ray_starts(grid)[pairs], survey.ray_ends[pairs])
        self.lengths = path_lengths(survey)[pairs]
        self.excess = speed * picks.times[pairs] - self.lengths
        self.errors = speed * picks.errors[pairs]

    def matrix(self, cells: Grid) -> sparse.csr_array:
        return line_integrals(self.grid, cells, *self._ends)

    def miss(self, chi: Array) -> float:
        """The robust RMS, in seconds, by which an image's times miss the picks after one shift."""
        left = self.excess - self.matrix(self.grid) @ (np.emath.sqrt(1 + 4 * np.pi * chi).real - 1)
        return float(1.48 * np.median(np.abs(left - np.median(left))) / self.speed)


@dataclass(frozen=True, eq=False)
class ArrivalImage:
    """χ (N,) and one standard deviation of it, from those `rays`."""

    chi: Array
    deviation: Array
    length: float
    rays: Rays


@dataclass(frozen=True, eq=False)
class _Fit:
    """Minus twice the logarithm of the evidence, and n − 1 on the cells with a root (cells, ·) of
    its covariance."""

    cost: float
    mean: Array
    root: Array


def _fit(matrix: Array, excess: Array, weights: Array, root: Array) -> _Fit:
    """For a prior whose correlation is root·rootᵀ."""
    unit = weights / np.linalg.norm(weights)
    rows, data = weights[:, None] * matrix, weights * excess
    # The delay t₀ is projected out.
    rows, data = rows - np.outer(unit, unit @ rows), data - unit * (unit @ data)
    values, vectors = linalg.eigh(root.T @ (rows.T @ rows) @ root)
    values, along = values.clip(0), vectors.T @ (root.T @ (rows.T @ data))
    ratios = np.geomspace(1e-2, 1e8, 61)[:, None] / (values[-1] or 1)
    lefts = np.maximum(
        data @ data - np.sum(ratios * along**2 / (1 + ratios * values), axis=1), 1e-300
    )
    costs = len(data) * np.log(lefts) + np.sum(np.log1p(ratios * values), axis=1)
    best = int(np.argmin(costs))
    shares, modes = ratios[best] / (1 + ratios[best] * values), root @ vectors
    return _Fit(
        float(costs[best]),
        modes @ (shares * along),
        modes * np.sqrt(shares * lefts[best] / len(data)),
    )


def arrival_image(rays: Rays) -> ArrivalImage:
    grid, typical = rays.grid, float(np.median(rays.lengths))
    factor = max(1, (grid.size / CELLS) ** (1 / grid.ndim))
    cells = Grid(
        tuple(int(np.ceil(n / factor)) for n in grid.shape), factor * grid.spacing, grid.center
    )
    matrix, weights = rays.matrix(cells).toarray(), 1 / rays.errors

    def prior(down: float, across: float) -> Array:
        points = cells.points() / typical / [*[across] * (grid.ndim - 1), down]
        return np.linalg.cholesky(np.exp(-cdist(points, points)) + 1e-9 * np.eye(cells.size))

    roots = dict(zip(LENGTHS, itertools.starmap(prior, LENGTHS), strict=True))
    fit = _fit(matrix, rays.excess, weights, roots[LENGTHS[1]])
    for _ in range(ROUNDS):
        left = rays.excess - matrix @ fit.mean
        weights = robust_weights((left - np.median(left)) / rays.errors) / rays.errors
        fits = {key: _fit(matrix, rays.excess, weights, root) for key, root in roots.items()}
        lengths, fit = min(fits.items(), key=lambda item: item[1].cost)
    spread = interpolation(cells, grid.points())
    index = np.maximum(1 + spread @ fit.mean, LEAST_INDEX)
    deviation = index / (2 * np.pi) * (spread @ np.linalg.norm(fit.root, axis=1))
    return ArrivalImage((index**2 - 1) / (4 * np.pi), deviation, typical * min(lengths), rays)
