"""The parts of a strategy: the first-order descent, the support, the completion, and the finish."""

from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.cycles import is_weak, may_skip_cycles
from dctmc_cli.inverse.descent.held_out import with_held_out
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Kind, Stage, Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, Task, best_of
from dctmc_cli.inverse.fast.body import roughness
from dctmc_cli.inverse.fast.cycles import CycleSearch
from dctmc_cli.inverse.fast.repair import prefers_voxel_model, repaired_support
from dctmc_cli.inverse.fast.strategies import Strategy
from dctmc_cli.inverse.fast.support import (
    TRACE,
    choose_support,
    cramped,
    doubled,
    joint_indicator,
    occupied,
    outline,
)
from dctmc_cli.inverse.fast.trust import GAMBLE_VOXELS, LOST, lost, verdict_on
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.priors.majorisers import FIRST_CORNER, SHARP_CORNER

#: Completion's image says nothing about its support until its misfit is under CLOSE.
CLOSE = 0.05
#: A support of up to CORE_VOXELS may be only the core of a body, and costs little to double.
CORE_VOXELS = 300
#: Completion doubles the forward solves, which on a larger support are nearly all the cost.
COMPLETION_VOXELS = 6000
#: The fields of over SPANNING_VOXELS span nearly any data, wherever the voxels are.
SPANNING_VOXELS = 500
#: On over NEWTON_VOXELS, Newton steps cost far more than they add to a first-order image.
NEWTON_VOXELS = 2500
#: An image that is a cycle off has over ROUGHER times the total variation of the right one.
ROUGHER = 1.5
#: After the descents, no other strategy is taken on over HOPE_VOXELS.
HOPE_VOXELS = 12_000
#: A descent costs less than finding the support if fields·voxels·2ᵐ ≤ CHEAP_DESCENT, in m
#: dimensions.
CHEAP_DESCENT = 10**6
#: A support is compact if it has under COMPACT·N of the grid's N voxels.
COMPACT = 0.15
#: A trial descent takes TRIAL_STEPS steps on each rung.
TRIAL_STEPS = 3
#: The support is repaired at most REPAIRS times, and only while that multiplies the misfit by less
#: than PAYING.
REPAIRS, PAYING = 4, 0.6
#: Once completion's misfit is under NEARLY_EXACT, a voxel is empty where |χ|/max|χ| is under
#: min(EMPTY, EMPTY_MISFITS·misfit).
NEARLY_EXACT, EMPTY, EMPTY_MISFITS = 1e-4, 5e-4, 50


class OutOfRoom(Exception):
    """The target needs a larger support than fits in memory."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self.reason = (
            f"the target needs more than the {len(candidate.image.voxels):,} voxels that fit in "
            "memory; raise --max-memory, or use a coarser grid"
        )


class Search:
    """The first strategy starts from `initial` (N,), and the others from the blank image.

    If the first descent is `taken_over`, it has been run already, and needs no start.
    """

    def __init__(self, stages: Stages, initial: Array | None, taken_over: bool) -> None:
        self._taken_over = taken_over
        self.stages = stages
        self.problem = stages.problem
        self.grid = stages.problem.grid
        self._initial = initial
        self._hope = np.inf
        self._cycles: CycleSearch | None = None
        #: What each strategy has ended with, and among those the image of the search over cycles.
        self._finished: list[Candidate] = []
        self._searched: Candidate | None = None
        self._indicators: dict[float, Array | None] = {}

    def _indicator(self, strategy: Strategy) -> Array | None:
        if strategy.assumed not in self._indicators:
            self._indicators[strategy.assumed] = joint_indicator(
                self.stages.frequencies, strategy.assumed
            )
        return self._indicators[strategy.assumed]

    def _start(self) -> Array:
        start, self._initial = self._initial, None
        return self.problem.unknowns.constraint.project(
            self.problem.unknowns.blank() if start is None else start
        )

    def _task(
        self,
        name: str,
        kind: Kind | None,
        strategy: Strategy,
        voxels: Array,
        start: Opening,
        opening: str,
    ) -> Task:
        """A descent of that `kind`, or else Newton's, on as many of the voxels as fit in memory."""
        stages, precise, chi = self.stages, self.stages.precise(strategy.assumed), start.model.chi
        # Off the support χ is zero, so the reference model's own voxels always belong to it.
        voxels = np.union1d(voxels, np.flatnonzero(self.problem.unknowns.blank()))
        if len(voxels) > self.problem.limits.voxels:
            score = self._indicator(strategy)
            # What the image holds already comes first, then what the data rank highest.
            rank = 100 * np.isin(voxels, occupied(chi, TRACE))
            rank = rank + (np.abs(chi) if score is None else score)[voxels]
            voxels = np.sort(voxels[np.argsort(-rank)[: self.problem.limits.voxels]])
        frequencies = stages.first_rung(chi)
        kind = kind or ("weighted" if precise else "plain")
        stage = Stage(
            kind, voxels, frequencies, strategy.assumed, strategy.share, quick=strategy.descend
        )
        # Completion needs the whole matrix of the data.
        stage = replace(stage, training=kind == "plain" and stages.validates())
        if kind == "completion":
            schedule = "firm completion" if strategy.firm else None
            stage = replace(stage, lower=strategy.lower, schedule=schedule)
        return Task(name, stage, start, opening)

    def descent_is_first(self) -> bool:
        """First-order steps pay for the whole grid, so a compact target is better off without."""
        grid, highest = self.grid, self.stages.frequencies[-1]
        fields = len(highest.survey.sources) * (1 if highest.monostatic else 2)
        if self._taken_over:
            return True
        if highest.quick.direct or fields * grid.size * 2**grid.ndim <= CHEAP_DESCENT:
            return True
        return len(choose_support(grid, self._indicator(Strategy()), 0)) > COMPACT * grid.size

    def trial(self) -> Steps[Candidate]:
        """A few steps for each band, from the blank image: enough to see if descent is lost."""
        blank = self.problem.unknowns.blank()
        stage = self.stages.on_grid(blank, steps=TRIAL_STEPS)
        return (yield Task("trial", stage, Opening(Model.of(blank))))

    def descend(self, strategy: Strategy) -> Steps[Candidate]:
        stages, chi = self.stages, self._start()
        stage = stages.on_grid(chi, stages.validates())
        opening = "descent"
        needs_start, self._taken_over = not self._taken_over, False
        if needs_start and strategy.start in GUESSES:
            chi, opening = GUESSES[strategy.start](self.problem), strategy.start
        self._hope = GAMBLE_VOXELS if strategy.start == "body" else HOPE_VOXELS
        if strategy.start == "body":
            indicator = self._indicator(Strategy()) if self.problem.has_matrices else None
            self._cycles = CycleSearch(stages, stage)
            return (yield from self._cycles.run(indicator, self._finished))
        return (yield Task("descent", stage, Opening(Model.of(chi)), opening))

    def is_ambiguous(self, end: Candidate) -> bool:
        """Whether the search over cycles has found that another cycle may fit as well."""
        return self._cycles is not None and self._cycles.doubts(end, end is self._searched)

    def vouches_for(self, end: Candidate) -> bool:
        """Whether that image is near the data, and stands out among many minima."""
        return self._cycles is not None and end.misfit < LOST / 4 and self._cycles.vouches_for(end)

    def without_ripples(self, ends: list[Candidate]) -> list[Candidate]:
        """Once the last of the `ends` explains the data, a far rougher one is a cycle off."""
        if self.is_ambiguous(ends[-1]) or not verdict_on(self.stages, ends[-1]).explained:
            return ends
        most = ROUGHER * roughness(self.problem, ends[-1].image.chi)
        return [end for end in ends if roughness(self.problem, end.image.chi) <= most]

    def has_room(self, strategy: Strategy) -> bool:
        """Whether a strategy can be taken at all: with no indicator, it needs the whole grid.

        Where descents have failed, dense steps on a large support take long, and fail as well.
        """
        if strategy.start == "body":
            # A strong body's edges scatter in a way that no weak image comes near.
            near = (end for end in self._finished if end.misfits[0] < LOST / 2)
            return not any(is_weak(self.problem, end.image.chi, 0) for end in near)
        fits = self.grid.size <= self.problem.limits.voxels
        if (
            not strategy.descend
            and np.count_nonzero(self.problem.unknowns.blank()) > self.problem.limits.voxels
        ):
            return False
        if strategy.descend or not (fits or self._indicator(strategy) is not None):
            return strategy.descend
        if self._hope == np.inf or self.stages.precise(strategy.assumed):
            return True
        return (
            len(choose_support(self.grid, self._indicator(strategy), strategy.margin)) <= self._hope
        )

    def support(self, strategy: Strategy) -> Array:
        score = self._indicator(strategy)
        voxels = choose_support(self.grid, score, strategy.margin)
        # Beside a few sharply resolved voxels the indicator can miss a whole faint body, whose
        # field the weights would then blow up.
        while (
            score is not None
            and self.stages.precise(strategy.assumed)
            and len(voxels) < min(SPANNING_VOXELS, self.problem.limits.voxels, self.grid.size)
            and not self.stages.spanned(voxels)
        ):
            voxels = doubled(self.grid, score, voxels)
        return voxels

    def _completion(self, strategy: Strategy, voxels: Array, chi: Array, opening: str) -> Task:
        start = Opening(Model.of(chi))
        if strategy.completion and len(voxels) <= COMPLETION_VOXELS:
            return self._task("completion", "completion", strategy, voxels, start, opening)
        return self._task("newton", None, strategy, voxels, start, opening)

    def complete(self, strategy: Strategy, voxels: Array) -> Steps[Candidate]:
        """Start again with more room while the image is squeezed: it would be slow to relax."""
        chi = self._start()
        voxels = np.union1d(voxels, occupied(chi, TRACE))
        while True:
            end = yield self._completion(strategy, voxels, chi, "support")
            voxels, score = end.image.voxels, self._indicator(strategy)
            # Precise data show a tight support as misfit, which the repair then mends.
            if self.stages.precise(strategy.assumed) or score is None:
                return end
            telling = end.image.misfit < CLOSE or len(voxels) <= CORE_VOXELS
            if not (telling and cramped(self.grid, end.image)):
                return end
            if len(voxels) >= self.problem.limits.voxels:
                raise OutOfRoom(end)
            voxels = doubled(self.grid, score, voxels)

    def _newton_support(self, strategy: Strategy, rough: Candidate) -> Array:
        """Newton crawls among empty voxels. Should a faint one go too, the repair restores it."""
        image = rough.image
        if self.stages.precise(strategy.assumed) and not strategy.descend:
            empty = min(EMPTY, EMPTY_MISFITS * image.misfit)
            return occupied(image.chi, empty) if image.misfit < NEARLY_EXACT else image.voxels
        return (
            outline(self.grid, image) if strategy.descend or image.misfit < CLOSE else image.voxels
        )

    def _final(self, strategy: Strategy, rough: Candidate, voxels: Array) -> bool:
        """Whether Newton steps on those voxels would not repay their cost."""
        if not strategy.descend:
            return lost(rough) and len(voxels) > GAMBLE_VOXELS
        # So far from the data it is a false minimum or the model's floor: Newton leaves neither.
        far = rough.image.misfit > CLOSE
        count = len(voxels) + np.count_nonzero(np.delete(self.problem.unknowns.blank(), voxels))
        return far or int(count) > min(NEWTON_VOXELS, self.problem.limits.voxels)

    def _repaired(self, strategy: Strategy, ends: list[Candidate]) -> Array | None:
        """The support for one more round, or None if the last one did not pay."""
        end, precise = ends[-1], self.stages.precise(strategy.assumed)
        if len(ends) > REPAIRS or end.implausible or end.image.misfit > LOST:
            return None
        squeezed = not precise and cramped(self.grid, end.image)
        paid = len(ends) == 1 or not (end.fitted or end.misfit > PAYING * ends[-2].misfit)
        if not squeezed and (not paid or (end.fitted and not precise)):
            return None
        voxels = repaired_support(self.problem, end.image, end.fitted and precise)
        if precise and not end.fitted:
            margin = strategy.margin + 0.5 * len(ends)
            voxels = np.union1d(
                voxels, choose_support(self.grid, self._indicator(strategy), margin)
            )
        voxels = np.union1d(voxels, np.flatnonzero(self.problem.unknowns.blank()))
        return None if np.array_equal(voxels, end.image.voxels) else voxels

    def finish(self, strategy: Strategy, rough: Candidate) -> Steps[Candidate]:
        trained = yield from self._polish(strategy, rough)
        end = yield from with_held_out(trained)
        self._finished.append(end)
        self._searched = end if strategy.start == "body" else self._searched
        return end

    def _polish(self, strategy: Strategy, rough: Candidate) -> Steps[Candidate]:
        if strategy.descend and not self.problem.plan.uses("completion"):
            return rough
        risky = strategy.descend and may_skip_cycles(self.problem, rough.image.chi)
        confirmed = rough in self._finished
        if confirmed and not risky:
            return rough
        unproven = strategy.start == "body" and not (confirmed or self.stages.exact())
        if risky and (strategy.doubted or unproven):
            # With their freedom, Newton steps would fit the data from a wrong cycle too.
            return rough
        voxels = self._newton_support(strategy, rough)
        room = len(voxels) <= self.problem.limits.voxels and rough.image.misfit < CLOSE
        if (
            strategy.descend
            and room
            and not rough.fitted
            and prefers_voxel_model(self.problem, rough.image)
        ):
            end = yield from self._newton(Strategy(), rough, voxels)
            # Short of the noise, a lower misfit would only mean that it has fitted its own error.
            if end.fitted:
                return end
        if self._final(strategy, rough, voxels):
            return rough
        return (yield from self._newton(strategy, rough, voxels))

    def _newton(self, strategy: Strategy, rough: Candidate, first: Array) -> Steps[Candidate]:
        """Newton steps, and then rounds on a repaired support for as long as they pay."""
        start = Opening(rough.image.model, misfit=rough.misfit)
        ends = [(yield self._task("newton", None, strategy, first, start, "newton"))]
        while (voxels := self._repaired(strategy, ends)) is not None:
            end, opening = ends[-1], "repair"
            if self.stages.precise(strategy.assumed) and not end.fitted:
                end = yield self._completion(strategy, voxels, end.image.chi, opening)
                opening = "newton"
            # An image that fits already has its edges, and need not soften them again.
            corner = SHARP_CORNER if end.fitted else FIRST_CORNER
            start = Opening(end.image.model, corner, end.degrees, end.misfit)
            ends.append((yield self._task("newton", None, strategy, voxels, start, opening)))
        return best_of(ends)
