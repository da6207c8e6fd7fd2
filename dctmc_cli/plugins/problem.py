"""What a solver plug-in is handed."""

from functools import cached_property

import numpy as np

from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.plugins.matrices import PaperMatrices
from dctmc_cli.problem.problem import Problem


class SolverProblem:
    """The first argument of a `solver`. It holds no truth, and does not say who made the data.

    Attributes:
        operator: The `ForwardOperator`, as `api.operator` gives it.
        data: Φ (frequencies, detectors, sources), calibrated and screened, and NaN where it was not
            measured. It is the solver's own copy.
        grid: With its `shape`, `size`, `spacing` and `axes()`.
        noise_level: The noise's RMS over the data's, as stated or estimated; 0 if they show none.
        start: χ in the grid's shape, from `--start` or `initial`, and otherwise zero.
        iterations: `solver.iterations`, or None. No more images than that are taken.
    """

    def __init__(self, problem: Problem, iterations: int | None) -> None:
        self.operator, self.grid, self.iterations = problem.operator, problem.grid, iterations
        self.data = problem.loss.measurements.scattered.copy()
        self.noise_level = overall_noise(problem.frequencies) or 0.0
        self._problem, self._matrices = problem, dict[int, PaperMatrices]()

    @cached_property
    def start(self) -> Array:
        return self._problem.start_model().chi.reshape(self.grid.shape).copy()

    def project(self, chi: Array) -> Array:
        """The nearest χ, in the same shape, that `solver.constraint`, `solver.bounds` and
        `initial.fixed` allow. By default that is its real part."""
        return self._problem.unknowns.allowed(np.ravel(chi)).reshape(np.shape(chi))

    def matrices(self, frequency: int = 0) -> PaperMatrices:
        """A, B and Γ of the frequency with that index in `data`.

        Raises:
            InputError: For a camera, a vector field, or a medium in which Φ is not A T B.
        """
        if not self.operator.has_matrices:
            raise InputError("this scan has no matrices A, B and Γ; use problem.operator")
        if not isinstance(frequency, int | np.integer):
            raise InputError(f"frequency: is {frequency!r}; give its index in problem.data")
        if frequency not in self._matrices:
            own = self.operator.at_frequency(frequency).matrices()
            self._matrices[frequency] = PaperMatrices(own)
        return self._matrices[frequency]
