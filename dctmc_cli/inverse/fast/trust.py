"""When the search may stop: because its best image can be believed, or because none will be."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from dctmc_cli.appraisal.cycles import is_weak
from dctmc_cli.appraisal.verdict import Verdict, judge
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.descent.tasks import Candidate, best_of
from dctmc_cli.inverse.fast.strategies import Strategy
from dctmc_cli.problem.problem import Problem

#: An image with a misfit over LOST is not worth much more work: another strategy is the better bet.
LOST = 0.5
#: A strategy that is lost on a larger support is neither finished nor followed by another like it.
GAMBLE_VOXELS = 1000
#: Two images are the same minimum if ‖χ₁ − χ₂‖ < SAME_IMAGE·‖χ₁‖.
SAME_IMAGE = 0.35
#: No false minimum has a misfit under FAR_BETTER times the error that its strategy allowed for.
FAR_BETTER = 1e-2

#: A 2D run whose images are all lost gives up after the work of MOST_WORK gradients of one
#: frequency, on max(N, USUAL_GRID) voxels.
MOST_WORK, USUAL_GRID = 400, 80**2
#: A dense step on DENSE_EQUIVALENT voxels takes as long as one such gradient.
DENSE_EQUIVALENT = 600

#: Only data from the same voxels reach a misfit under OWN_MODEL, and those can be fitted to round-
#: off.
OWN_MODEL = 1e-5
#: Accounting for a floor takes forward solves on a finer grid, so none is judged twice.
_VERDICTS: WeakKeyDictionary[Candidate, Verdict] = WeakKeyDictionary()


def verdict_on(stages: Stages, candidate: Candidate) -> Verdict:
    if candidate not in _VERDICTS:
        _VERDICTS[candidate] = judge(stages.problem, candidate.image, candidate.misfits)
    return _VERDICTS[candidate]


def same_image(problem: Problem, best: Candidate, other: Candidate) -> bool:
    size = np.linalg.norm(best.image.chi - problem.unknowns.blank())
    return bool(np.linalg.norm(other.image.chi - best.image.chi) < SAME_IMAGE * size)


def nearly_exact(ends: Sequence[Candidate]) -> bool:
    return any(end.misfit < OWN_MODEL for end in ends)


def believed(stages: Stages, strategy: Strategy, ends: Sequence[Candidate]) -> bool:
    """A misfit above the noise may be a false minimum, even if the model's error could cause it.

    So it needs a witness: a second strategy with the same image, several frequencies that share it,
    or a descent that met no cycle to skip, or started with the right number of them.
    A strong image from an empty start can skip a cycle and still fit, so the body is heard first.
    """
    best = best_of(ends)
    if strategy.doubted and not is_weak(stages.problem, best.image.chi):
        return False
    if best.fitted:
        return True
    if nearly_exact(ends) and not (strategy.assumed or strategy.exacting):
        return False
    same = sum(same_image(stages.problem, best, end) for end in ends)
    started_right = strategy.start in ("rays", "rytov", "body") and best is ends[-1]
    direct = strategy.descend and (started_right or is_weak(stages.problem, best.image.chi))
    witnessed = same > 1 or len(stages.ladder) > 1 or direct
    witnessed = witnessed or best.misfit < FAR_BETTER * strategy.assumed
    return witnessed and verdict_on(stages, best).explained


def lost(end: Candidate) -> bool:
    return end.implausible or end.image.misfit > LOST / 2


def hopeless(strategy: Strategy, ends: Sequence[Candidate]) -> bool:
    """Other strategies are a gamble once all have been lost, worth it only where they are cheap."""
    costly = not strategy.descend and len(ends[-1].image.voxels) > GAMBLE_VOXELS
    return costly and all(map(lost, ends))


def work_of(problem: Problem, stage: Stage) -> float:
    """That of one step. It is counted, and not timed, so that a run can be repeated."""
    size = problem.grid.size
    voxels = size if stage.first_order else USUAL_GRID * (len(stage.voxels) / DENSE_EQUIVALENT) ** 2
    return stage.frequencies * voxels / max(size, USUAL_GRID)


def exhausted(stages: Stages, work: float, ends: Sequence[Candidate], misfit: float) -> bool:
    """Whether a run has lost its way: after all that `work`, neither the `ends` nor the image in
    hand, of that `misfit`, are near the data."""
    if stages.problem.grid.ndim != 2 or work < MOST_WORK or not ends or stages.precise(0):
        return False
    near = misfit <= LOST / 2 and not ends[-1].implausible
    return all(map(lost, ends)) and not (near or verdict_on(stages, best_of(ends)).explained)
