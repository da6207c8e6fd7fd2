"""Physics that the model lacks, each kind tried in a rough image and judged on held-out data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dctmc_cli.diagnosis.contest import Explanation, winner
from dctmc_cli.diagnosis.mistakes import absorption_sentence
from dctmc_cli.inverse.rough import CERTAIN, STEPS, rough_image
from dctmc_cli.model.background import ascending, highest
from dctmc_cli.model.parametrisation import CHI, Polynomial
from dctmc_cli.numerics import BREAKDOWNS
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

#: The trials use FREQUENCIES frequencies, spread over the band, on grids of up to VOXELS.
FREQUENCIES, VOXELS = 3, 30_000

DENSITY = "The target's density seems to vary: set solver.unknowns: [chi, density]"
TE = "The wave looks like TE: import the data with --polarization te"
DISPERSION = (
    "The target's contrast seems to change with frequency, as tissue's does for microwaves: import "
    "those with the background's --permittivity, and otherwise invert a narrower band"
)


def with_chi(problem: Problem) -> Problem:
    """With χ's parts as the unknowns, in place of any other fields, and first-order steps."""
    if "chi" in problem.unknowns.names:
        return problem
    operator = replace(problem.operator, medium=replace(problem.medium, parametrisation=CHI))
    plan = replace(problem.plan, curvature="gradient")
    return replace(problem.in_chi(), operator=operator, plan=plan)


def _rivals(problem: Problem) -> Iterator[tuple[str, Problem, bool]]:
    """Each one's sentence, its problem, and whether it is flexible."""
    plain, medium, k = with_chi(problem), problem.medium, problem.operator.wavenumbers

    def within(free_density: bool, **changes: bool) -> Problem:
        unknowns = replace(plain.unknowns, free_density=free_density, logarithmic=True)
        operator = replace(plain.operator, medium=replace(plain.medium, **changes))  # type: ignore[arg-type]
        return replace(plain, operator=operator, unknowns=unknowns)

    def dispersive(degree: int) -> Problem:
        unknowns = problem.unknowns.expressed_in(Polynomial(degree, highest(k).real))
        plan = replace(problem.plan, starts=("empty",), curvature="rows")
        return replace(problem, unknowns=unknowns, plan=plan)

    if problem.grid.ndim == 2 and not (medium.te or problem.unknowns.free_density):
        if plain.medium.scalar:
            yield TE, within(False, te=True), False
        yield DENSITY, within(True, dense=True), True
    bare = plain is problem and (medium.scalar or medium.vector) and not problem.by_shots
    if bare and k.imag.any() and len(k) >= FREQUENCIES:
        # These steps may do better than the run's did for another reason than their dispersion.
        yield "", dispersive(0), False
        yield DISPERSION, dispersive(1), True


def missing_physics(problem: Problem, reached: float, noise: float) -> Explanation | None:
    """What leaves under CERTAIN times the excess of the misfit `reached` over the `noise`."""
    if problem.grid.size > VOXELS or not problem.loss.linear:
        return None
    data, problem = problem.loss.measurements, replace(problem, start=None)
    if len(data.wavenumbers) > FREQUENCIES:
        chosen = ascending(data.wavenumbers)[evenly(len(data.wavenumbers), FREQUENCIES)]
        problem = problem.with_data(data.at(chosen))
    most = np.sqrt(noise**2 + CERTAIN**2 * max(reached**2 - noise**2, 0))

    def tried(sentence: str, rival: Problem, flexible: bool) -> Explanation:
        try:
            image = rough_image(rival, None if rival.plan.curvature == "rows" else STEPS, True)
        except BREAKDOWNS:
            return Explanation(sentence, np.inf, None)
        misfit = image.validation.misfit if image.validation else image.misfit
        return Explanation(sentence, misfit, sentence, flexible)

    found = [tried(*rival) for rival in _rivals(problem)]
    if not any(own.misfit < most for own in found):
        return None
    # The run's own method may have stopped short of what its physics can explain.
    found.append(tried("", problem, False))
    if problem.unknowns.constraint.real:
        found.append(tried(absorption_sentence(problem), problem.absorbing(), False))
    best = winner(found)
    return best if best and best.misfit < most else None
