"""The way in: JᴴJ is derived where the Born limit of a uniform medium holds, and else probed."""

from dctmc_cli.problem.hessian.born import Hessian
from dctmc_cli.problem.hessian.probes import ProbedHessian
from dctmc_cli.problem.problem import Problem


def approximate_hessian(problem: Problem, weights: list[float]) -> Hessian:
    """Σ weight·JᴴJ over as many of the lowest frequencies as there are weights."""
    return (Hessian if problem.medium.plain else ProbedHessian)(problem, weights)
