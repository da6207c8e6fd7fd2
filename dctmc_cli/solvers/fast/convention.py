"""A test of the data's time convention."""

from dataclasses import replace

from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.fast.solver import FastSolver

TRIAL_ITERATIONS = 18


def conjugate_misfit(problem: Problem) -> float:
    """The misfit that a short run of `fast` reaches on the conjugated data.

    Nothing cheaper decides it: far from the target, A and its conjugate have the same range.
    """
    measurements = replace(problem.measurements, scattered=problem.measurements.scattered.conj())
    solver = FastSolver(replace(problem, measurements=measurements, initial=None), TRIAL_ITERATIONS)
    state = solver.start()
    while state.status is None:
        state = solver.step(state)
    return state.outcome.misfit
