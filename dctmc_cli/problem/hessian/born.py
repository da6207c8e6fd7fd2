"""JᴴJ in the Born limit of a uniform background, summed over the frequencies."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from dctmc_cli.model.resampling import from_lattice
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.problem.hessian.filter import Filter, padded_shape
from dctmc_cli.problem.hessian.rays import inner_points
from dctmc_cli.problem.hessian.sensitivity import Sensitivity
from dctmc_cli.problem.problem import Problem

#: The prior has a cone to fill in if missing directions > CONE·all directions.
CONE = 0.08
#: Where JᴴJ varies, it is worked out at LATTICE[ndim] points along each axis.
LATTICE = {2: 5, 3: 3}


@dataclass(frozen=True, eq=False)
class LocalFilter:
    """JᴴJ around one voxel, on the wavevectors of the grid's real FFT.

    `gains` is (parts, parts, …), or (1, 1, …) where all the parts are seen alike and apart. The
    `coverage` counts the real numbers that are measured for each wavevector. Outside the `band`,
    a gain comes only from the blurred edge of what is measured.
    """

    gains: Array
    coverage: Array | float
    band: Array | bool = True


def _sensitivity(problem: Problem, index: int) -> Sensitivity:
    if (key := ("sensitivity", index)) not in problem.cache:
        problem.cache[key] = problem.plan.sensitivity(
            problem.frequencies[index], problem.loss.share
        )
    return problem.cache[key]


class Hessian:
    """Σ weight·JᴴJ over the lowest few frequencies, of which each has one of the `terms`."""

    #: Whether the filter has the right scale, so that a descent need not find that out.
    exact_scale: ClassVar[bool] = True
    #: Whether `around` spreads some gain beyond the measured wavevectors.
    has_tails: ClassVar[bool] = True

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
        return Filter(grid, total, np.asarray(density), self.terms[-1].data.band_h)

    def _cell_centres(self, count: int) -> Array:
        """The centres (n, ndim) of equal cells that tile the grid, `count` along each axis."""
        steps = itertools.product((np.arange(count) + 0.5) / count - 0.5, repeat=self.grid.ndim)
        return self.grid.center + np.array(list(steps)) * self.grid.sides

    @cached_property
    def lattice(self) -> Array:
        """The points (n, ndim) at which the filter is worked out."""
        return self._cell_centres(1 if self.uniform else LATTICE[self.grid.ndim])

    def on_grid(self, values: Array) -> Array:
        """In the grid's shape, from values (n,) on the `lattice`."""
        xp = namespace(values)
        if self.uniform:
            return xp.broadcast_to(values[0], self.grid.shape)
        return from_lattice(
            xp.reshape(values, (LATTICE[self.grid.ndim],) * self.grid.ndim), self.grid.shape
        )

    @cached_property
    def visible(self) -> Array | float:
        """The fraction of the shots that record each voxel at all, in the grid's shape."""
        return self.terms[-1].visible()

    @property
    def least_wave(self) -> Array | float:
        """The |K|·h at each voxel under which `around` shows a gain that the data do not have."""
        return 0.0

    def _densities(self, point: Array) -> list[Array]:
        half = np.s_[..., : self.grid.shape[-1] // 2 + 1]
        return [term.density(self.grid.shape, point[None])[half] for term in self.terms]

    def _coverage(self, densities: list[Array]) -> Array:
        pairs = zip(self.terms, densities, strict=True)
        numbers = sum(term.numbers * density for term, density in pairs)
        return np.asarray(numbers / (self.problem.unknowns.parts * self.grid.size), np.float32)

    def around(self, point: Array) -> LocalFilter:
        densities = self._densities(point)
        gains = sum(
            weight * term.illumination(point[None]) * density
            for weight, term, density in zip(self.weights, self.terms, densities, strict=True)
        )
        # With Im χ unknown too, the same data have twice as much to determine.
        real = self.problem.unknowns.constraint.real
        return LocalFilter(
            np.asarray(gains)[None, None] / (1 if real else 2), self._coverage(densities)
        )

    def missing_cone(self) -> float:
        return self.terms[-1].missing_cone
