"""JᴴJ in the Born limit of a uniform background, summed over the frequencies."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.caps import Caps
from dctmc_cli.problem.hessian.filter import Filter, padded_shape
from dctmc_cli.problem.hessian.rays import Rays, inner_points
from dctmc_cli.problem.hessian.sensitivity import Sensitivity
from dctmc_cli.problem.problem import Problem

#: The missing cone is looked for between these multiples of k·sin(aperture).
SHELL = 0.2, 0.5
#: A wavevector is missing if its gain is below this fraction of a single shot's.
UNSEEN = 0.02
#: With over this fraction of the directions missing, the prior has a cone to fill in.
CONE = 0.08
#: Where JᴴJ varies, it is worked out at so many points along each axis, by the number of axes.
LATTICE = {2: 5, 3: 3}


@dataclass(frozen=True, eq=False)
class LocalSpectrum:
    """JᴴJ around one voxel: its eigenvalues `gains` (…, m) at each wavevector of an FFT.

    The first part of the unknowns has those `shares` (…, m) in the eigenvectors.
    """

    gains: Array
    shares: Array | float = 1.0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gains.shape[:-1]


#: Some numbers that depend on the filter around a voxel, such as posterior variances.
Figures = Callable[[LocalSpectrum], tuple[float, ...]]


def _sensitivity(problem: Problem, index: int) -> Sensitivity:
    if (key := ("sensitivity", index)) not in problem.cache:
        kind = Caps if problem.operator.survey.imaging else Rays
        problem.cache[key] = kind(problem.frequencies[index], problem.loss.share)
    return problem.cache[key]


class Hessian:
    """Σ weight·JᴴJ over the lowest few frequencies, of which each has one of the `terms`."""

    #: Whether the filter has the right scale, so that a descent need not find that out.
    exact_scale: ClassVar[bool] = True

    def __init__(self, problem: Problem, weights: list[float]) -> None:
        self.problem, self.grid, self.weights = problem, problem.grid, weights
        self.terms = [_sensitivity(problem, index) for index in range(len(weights))]
        self.uniform = self.terms[0].uniform

    def filter(self) -> Filter:
        """Its mean over the inner part of the grid, with each voxel's illumination."""
        grid, weighted = self.grid, zip(self.weights, self.terms, strict=True)
        diagonals = [weight * term.illumination(grid.points()) for weight, term in weighted]
        total = np.sum(diagonals, axis=0)
        density = sum(
            diagonal.mean() / total.mean() * term.density(padded_shape(grid), inner_points(grid))
            for diagonal, term in zip(diagonals, self.terms, strict=True)
        )
        return Filter(grid, total, np.asarray(density), self.terms[-1].data.kh.real)

    def _around(self, point: Array, shape: tuple[int, ...]) -> LocalSpectrum:
        gains = sum(
            weight * term.illumination(point[None]) * term.density(shape, point[None])
            for weight, term in zip(self.weights, self.terms, strict=True)
        )
        # With Im χ unknown too, the same data have twice as much to determine.
        real = self.problem.unknowns.constraint.real
        return LocalSpectrum(np.asarray(gains)[..., None] / (1 if real else 2))

    def in_each_voxel(self, figures: Figures) -> Array:
        """The `figures` (count, N) of the filter around each voxel, interpolated from a few."""
        grid = self.grid
        if self.uniform:
            found = figures(self._around(np.array(grid.center), grid.shape))
            return np.broadcast_to(np.array(found)[:, None], (len(found), grid.size))
        count = LATTICE[grid.ndim]
        steps = itertools.product(np.linspace(-0.45, 0.45, count), repeat=grid.ndim)
        points = grid.center + grid.spacing * np.array(list(steps)) * grid.shape
        table = [figures(self._around(point, padded_shape(grid))) for point in points]
        lattices = np.transpose(table).reshape(-1, *[count] * grid.ndim)
        return np.array([self._on_grid(lattice) for lattice in lattices])

    def _on_grid(self, lattice: Array) -> Array:
        zoom = np.divide(self.grid.shape, lattice.shape)
        return ndimage.zoom(lattice, zoom, order=1, mode="nearest").ravel()

    def unseen_waves(self, chi: Array) -> Array | None:
        """The |K|·h (N,) below which nothing is measured, where the filters do not show that."""
        return None

    def missing_cone(self) -> float:
        """The fraction of the directions in which the image's coarse detail is not measured."""
        term, shape = self.terms[-1], self.grid.shape
        size = np.sqrt(sum(np.ix_(*((2 * np.pi * fft.fftfreq(n)) ** 2 for n in shape))))
        low, high = np.multiply(SHELL, term.data.kh.real * term.aperture)
        shell = term.envelope(shape)[(size > low) & (size < high)]
        return float(np.mean(shell < UNSEEN * term.one_shot)) if len(shell) else 0.0
