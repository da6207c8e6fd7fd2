"""The search over cycles, for a strong body at one frequency or in a narrow band.

A body a few wavelengths wide is sought by `hopping` on a coarse model, which needs no outline.

For a wider one, a few descents must do. They start from one outline, filled with the indices of
several cycles, and their prior is so strong that only the outline can move. The best gets a trial
under a weaker prior, whose image lends its outline to the next trial, until one fits the data.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.cycles import is_weak
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, Task
from dctmc_cli.inverse.fast.body import best_fills, outlines, redrawn, roughness, shows_outline
from dctmc_cli.inverse.fast.hopping import Hopping, coarse_grid_for
from dctmc_cli.inverse.fast.trust import same_image, verdict_on
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array

#: LINEAR_STEPS steps from an empty image show the echoes of the outline, and nothing false yet.
LINEAR_STEPS = 3
#: The number of cycles that are started. The best start is often not the winner.
STARTS = 5
#: The steps under each schedule.
STEPS = {"outline": 8, "trial": 12}
#: The power of the total variation that multiplies the misfit: a wrong cycle fits by being rougher.
ROUGHNESS = {"outline": 0.25, "trial": 1.0}
#: There are at most TRIALS trials. One with a misfit under hypot(noise, WON) has won.
TRIALS, WON = 7, 0.035
#: An outline is drawn again while the new cost is under PAYING times the least so far.
PAYING = 0.9
#: A descent with a misfit over MELTED has lost its body, and is smooth for no good reason.
MELTED = 0.7
#: Another image is as good as the best if its cost is under AS_GOOD times the best's.
AS_GOOD = 1.15
#: For (a, b): an image fits by its ripples if its trial's misfit was over max(a, b·its last
#: misfit).
RIPPLES = 0.065, 2.5
#: The hopping shows its best image each time it has done the work of BETWEEN_REPORTS descents.
BETWEEN_REPORTS = 32


class CycleSearch:
    def __init__(self, stages: Stages, stage: Stage) -> None:
        self.stages, self.problem, self.stage = stages, stages.problem, stage
        self._alone = True
        self._hopping: Hopping | None = None
        self._noise = overall_noise(stages.frequencies) or 0

    def _cost(self, end: Candidate, schedule: str) -> tuple[bool, float]:
        rough = roughness(self.problem, end.image.chi) if end.misfit < MELTED else 1
        return end.misfit >= MELTED, end.misfit * rough ** ROUGHNESS[schedule]

    def _descents(self, starts: list[Array], schedule: str) -> Steps[list[Candidate]]:
        count, ends = len(self.problem.frequencies), []
        for chi in starts:
            stage = replace(self.stage, frequencies=count, steps=STEPS[schedule], schedule=schedule)
            ends.append((yield Task("cycles", stage, Opening(Model.of(chi)), "body")))
        return ends

    def _trials(self, fills: list[Array]) -> Steps[list[Candidate]]:
        ends = yield from self._descents(fills, "outline")
        kept = [end for end in ends if end.misfit < MELTED]
        kept.sort(key=lambda end: self._cost(end, "outline"))
        # A faint body cannot hold out against that prior, and has no echoes to mislead it either.
        faint = [chi for chi, end in zip(fills[:2], ends, strict=False) if end not in kept]
        starts = [end.image.chi for end in kept]
        starts, trials, idle = [*starts[:1], *faint, *starts[1:]], list[Candidate](), 0
        while starts and len(trials) < TRIALS:
            least = min((self._cost(own, "trial")[1] for own in trials), default=np.inf)
            trials += yield from self._descents([starts.pop(0)], "trial")
            if (last := trials[-1]).misfit < np.hypot(self._noise, WON):
                break
            # One drawing often only prepares the next, so each start may fail once.
            idle = 0 if self._cost(last, "trial")[1] < PAYING * least else (idle + 1) % 3
            if idle < 2 and last.misfit < MELTED:
                starts[:0] = redrawn(self.problem, last.image.chi)[:1]
        return trials

    def _by_outlines(self, fills: list[Array]) -> Steps[tuple[Candidate, bool]]:
        """The image, and whether it is the only one that fits as it does."""
        problem, trials = self.problem, (yield from self._trials(fills))
        costs = {trial: self._cost(trial, "trial") for trial in trials}
        best = min(trials, key=costs.__getitem__)
        # A medium with no matrices has a schedule of its own, which is patient already.
        schedule = "strong body" if problem.operator.has_matrices else None
        stage = replace(self.stage, frequencies=len(problem.frequencies), schedule=schedule)
        end = yield Task("descent", stage, Opening(best.image.model))
        rivals = (
            own for own in trials if own.misfit < MELTED and not same_image(problem, best, own)
        )
        alone = all(costs[own][1] > AS_GOOD * costs[best][1] for own in rivals)
        return end, alone and best.misfit < max(RIPPLES[0], RIPPLES[1] * end.misfit)

    def _by_hopping(self, hopping: Hopping) -> Steps[Candidate]:
        work = 0.0
        while not hopping.is_over:
            if work >= BETWEEN_REPORTS:
                # The driver reports progress, saves, and looks at the clock only between steps.
                yield Task("cycles", replace(self.stage, steps=1), Opening(hopping.start), "body")
                work = 0.0
            hopping.hop()
            work += hopping.round_work
        # The coarse voxels have blurred the edges, which only a prior that is held long sharpens.
        stage = replace(self.stage, schedule="medium")
        return hopping.confirmed or (yield Task("descent", stage, Opening(hopping.start)))

    def run(self, indicator: Array | None, ends: list[Candidate]) -> Steps[Candidate]:
        """The best image, which may be one of the `ends` that earlier descents have reached."""
        problem, first = self.problem, replace(self.stage, steps=LINEAR_STEPS)
        linear = (yield Task("outline", first, Opening(problem.unknowns.reference))).image.chi
        bodies, grid = outlines(problem, linear, indicator), coarse_grid_for(problem)
        if grid is None or (indicator is not None and shows_outline(problem)):
            end, self._alone = yield from self._by_outlines(
                best_fills(problem, bodies, STARTS) or [linear]
            )
            if grid is None or (self._alone and verdict_on(self.stages, end).explained):
                return end
            ends = [*ends, end]
        self._hopping = Hopping(problem, grid, ends, bodies)
        return (yield from self._by_hopping(self._hopping))

    def vouches_for(self, end: Candidate) -> bool:
        return self._hopping is not None and self._hopping.vouches_for(end)

    def doubts(self, end: Candidate, its_own: bool) -> bool:
        """Whether another cycle may fit as well as an image, which may be the search's own."""
        if self._hopping is None:
            return its_own and not self._alone
        return not (is_weak(self.problem, end.image.chi) or self.vouches_for(end))
