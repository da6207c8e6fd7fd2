"""The real maps that Gauss-Newton steps move, each with its law in frequency."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Maps:
    """χ at the wavenumber k is laws(k)·m, for maps m (maps, N) between `lower` and `upper`.

    The prior acts on m − `reference`, and the steps begin at `start`.
    """

    laws: Callable[[complex], Array]
    reference: Array
    lower: Array
    upper: Array
    start: Array

    @classmethod
    def of(cls, problem: Problem) -> "Maps":
        """Those of the problem's materials, or else the parts of its χ."""
        unknowns, medium, given = problem.unknowns, problem.medium, problem.start
        if dispersion := medium.dispersion:
            empty = np.zeros((len(dispersion.NAMES), unknowns.size))
            reference = empty if unknowns.maps is None else unknowns.maps
            ends = [empty, empty + dispersion.upper[:, None]]
            if given is not None and given.ndim == 1:
                given = dispersion.fitted(np.array([dispersion.hertz]), given[None])
        else:
            parts, constraint = unknowns.parts, unknowns.constraint
            reference = unknowns.split(unknowns.blank()).reshape(parts, -1)
            least = [constraint.lower, 0 if constraint.kind == "passive" else -np.inf]
            most = [constraint.upper, np.inf]
            ends = [np.array(end)[:parts, None] + 0 * reference for end in (least, most)]
            given = unknowns.split(problem.start_image()[0]).reshape(parts, -1)
        lower, upper = np.where(unknowns.free[: unknowns.size], ends, reference)
        start = np.clip(reference if given is None else given, lower, upper)
        return cls(lambda k: medium.laws(k)[: len(reference)], reference, lower, upper, start)

    @classmethod
    def polynomial(cls, problem: Problem, degree: int) -> "Maps":
        """The complex coefficients of a χ that is a polynomial in ln k, with no bounds."""
        middle = np.mean([np.log(data.k.real) for data in problem.frequencies])
        empty = np.zeros((2 * degree + 2, problem.grid.size))

        def laws(k: complex) -> Array:
            return np.outer((np.log(k.real) - middle) ** np.arange(degree + 1), [1, 1j]).ravel()

        return cls(laws, empty, empty - np.inf, empty + np.inf, empty)

    @property
    def of_matter(self) -> bool:
        """Whether they measure how much matter there is: they start from none, and only grow."""
        return not (self.reference.any() or self.lower.any())
