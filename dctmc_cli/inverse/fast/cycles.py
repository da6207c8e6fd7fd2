"""The search over cycles, for a strong body at one frequency or a narrow band.

Short descents start from one outline, filled with the indices of several cycles. Their prior is so
strong that only the outline can move. The best lends its outline to further starts, until
one fits the data under a weaker prior.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.fast.body import best_fills, outlines, redrawn, roughness
from dctmc_cli.inverse.fast.tasks import Candidate, Steps, Task
from dctmc_cli.inverse.fast.trust import same_image
from dctmc_cli.numerics import Array

#: So few steps from an empty image show the echoes of the outline, and nothing false yet.
LINEAR_STEPS = 3
#: So many cycles are started. The best start is often not the winner.
STARTS = 5
#: The steps that move an outline, and those that then let the inside vary.
OUTLINE_STEPS, TRIAL_STEPS = 8, 12
#: At most so many outlines are redrawn, and the same one only if its misfit fell to this share.
ROUNDS, PAYING = 5, 0.93
#: An outline that fits this well gets a trial at once, and has won if that leaves so little.
PROMISING, WON = 0.33, 0.035
#: The weight of log(total variation) beside log(misfit): a higher cycle fits by being rougher.
ROUGHNESS = 0.25
#: A descent that leaves this misfit has melted its body away, and is smooth for no good reason.
MELTED = 0.7
#: Another image whose cost is within this factor is as good.
AS_GOOD = 1.15


def best_cycle(stages: Stages, stage: Stage, indicator: Array | None) -> Steps[tuple[Array, bool]]:
    """χ (N,) to start the last descent from, and whether another cycle does as well."""
    problem, blank = stages.problem, stages.problem.unknowns.blank()

    def cost(end: Candidate) -> tuple[bool, float]:
        rough = roughness(problem, end.image.chi) if end.misfit < MELTED else 1
        return end.misfit >= MELTED, end.misfit * rough**ROUGHNESS

    def descend(starts: list[Array], schedule: str, steps: int) -> Steps[list[Candidate]]:
        own = replace(stage, frequencies=len(stages.frequencies), steps=steps, schedule=schedule)
        ends = []
        for chi in starts:
            ends.append((yield Task("cycles", replace(own), chi, "body")))
        return ends

    linear = (yield Task("outline", replace(stage, steps=LINEAR_STEPS), blank)).image.chi
    starts = best_fills(problem, outlines(problem, linear, indicator), STARTS) or [linear]
    noise, ends = overall_noise(stages.frequencies) or 0, list[Candidate]()
    trials: dict[Candidate, Candidate] = {}
    parents: list[Candidate] = []

    def is_new(end: Candidate) -> bool:
        same = (own for own in parents if same_image(problem, own, end))
        return all(end.misfit < PAYING * own.misfit for own in same)

    while True:
        ends += yield from descend(starts, "outline", OUTLINE_STEPS)
        ends.sort(key=cost)
        if ends[0].misfit < np.hypot(noise, PROMISING) and ends[0] not in trials:
            (trials[ends[0]],) = yield from descend([ends[0].image.chi], "trial", TRIAL_STEPS)
            if trials[ends[0]].misfit < np.hypot(noise, WON):
                return trials[ends[0]].image.chi, False
        parent = next((end for end in ends if is_new(end)), None)
        if parent is None or parent.misfit >= MELTED or len(parents) == ROUNDS:
            break
        parents.append(parent)
        starts = redrawn(problem, parent.image.chi)
    rivals = [end for end in ends if not same_image(problem, ends[0], end)]
    left = [end for end in (ends[0], *rivals[:1]) if end not in trials]
    tried = yield from descend([end.image.chi for end in left], "trial", TRIAL_STEPS)
    tried += trials.values()
    best = min(tried, key=cost)
    others = [end for end in tried if not same_image(problem, best, end)]
    return best.image.chi, any(cost(end)[1] < AS_GOOD * cost(best)[1] for end in others)
