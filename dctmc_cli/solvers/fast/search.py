"""The parts of a route: the first-order descent, the support, the completion, and the finish."""

from dataclasses import replace

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.solvers.data.coverage import born_coverage
from dctmc_cli.solvers.descent.priors import FIRST_CORNER, SHARP_CORNER
from dctmc_cli.solvers.descent.quasi_newton import QuasiNewton
from dctmc_cli.solvers.descent.stages import Kind, Stage, Stages
from dctmc_cli.solvers.fast.body import uniform_body
from dctmc_cli.solvers.fast.repair import repaired_support
from dctmc_cli.solvers.fast.routes import Route
from dctmc_cli.solvers.fast.support import (
    TRACE,
    choose_support,
    cramped,
    doubled,
    joint_indicator,
    occupied,
    outline,
)
from dctmc_cli.solvers.fast.tasks import Candidate, Steps, Task, best_of
from dctmc_cli.solvers.fast.trust import GAMBLE_VOXELS, LOST, lost, verdict_on
from dctmc_cli.solvers.linear.rays import ray_image

#: Completion's image is too rough to say anything about its support until it fits this well.
CLOSE = 0.05
#: A support this small may be only the core of a body, and costs little to double.
CORE_VOXELS = 300
#: Completion doubles the forward solves, which on a larger support are nearly all the cost.
COMPLETION_VOXELS = 6000
#: The fields of more voxels than this span nearly any data, wherever the voxels are.
SPANNING_VOXELS = 500
#: On more voxels than this, Newton steps cost far more than they add to a first-order image.
NEWTON_VOXELS = 2500
#: So few steps from an empty image show the outline, and nothing false yet.
OUTLINE_STEPS = 3
#: After the descents, no other route is taken on more voxels than this.
HOPE_VOXELS = 12_000
#: A descent whose solves transform fewer points than this costs less than finding the support.
CHEAP_DESCENT = 10**6
#: A support under this share of the grid is compact.
COMPACT = 0.15
#: An image with less than this share of its norm where the data do not reach needs no prior's help.
RESOLVED = 0.02
#: The support is repaired at most so often, and only while that cuts the misfit to this share.
REPAIRS, PAYING = 4, 0.6
#: Once completion fits precise data this well, voxels under that share of the peak are empty.
NEARLY_EXACT, EMPTY = 1e-4, 5e-4


class OutOfRoom(Exception):
    """The target needs a larger support than fits in memory."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        self.reason = (
            f"the target needs more than the {len(candidate.image.voxels):,} voxels that fit in "
            "memory; raise --max-memory, or use a coarser grid"
        )


class Search:
    """The first route starts from `initial` (N,), and the others from the blank image."""

    def __init__(self, stages: Stages, initial: Array | None) -> None:
        self.stages = stages
        self.problem = stages.problem
        self.grid = stages.problem.grid
        self._initial = initial
        self._descended = False
        self._indicators: dict[float, Array | None] = {}

    def _indicator(self, route: Route) -> Array | None:
        if route.assumed not in self._indicators:
            self._indicators[route.assumed] = joint_indicator(self.stages.channels, route.assumed)
        return self._indicators[route.assumed]

    def _start(self) -> Array:
        start, self._initial = self._initial, None
        return self.problem.constraint.project(self.problem.blank() if start is None else start)

    def _task(
        self, name: str, kind: Kind | None, route: Route, voxels: Array, chi: Array, opening: str
    ) -> Task:
        """A descent of that `kind`, or else Newton's, on as many of the voxels as fit in memory."""
        stages, precise = self.stages, self.stages.precise(route.assumed)
        # Off the support χ is zero, so the origin's own voxels always belong to it.
        voxels = np.union1d(voxels, np.flatnonzero(self.problem.blank()))
        if len(voxels) > self.problem.max_voxels:
            score = self._indicator(route)
            # What the image holds already comes first, then what the data rank highest.
            rank = 100 * np.isin(voxels, occupied(chi, TRACE))
            rank = rank + (np.abs(chi) if score is None else score)[voxels]
            voxels = np.sort(voxels[np.argsort(-rank)[: self.problem.max_voxels]])
        frequencies = stages.first_rung(chi)
        kind = kind or ("weighted" if precise else "plain")
        stage = Stage(kind, voxels, frequencies, route.assumed, route.share)
        if kind == "completion":
            pace = "firm completion" if route.firm else "precise completion" if precise else None
            stage = replace(stage, lower=route.lower, pace=pace)
        return Task(name, stage, chi, opening)

    def descent_is_first(self) -> bool:
        """First-order steps pay for the whole grid, so a compact target is better off without."""
        grid, highest = self.grid, self.stages.channels[-1]
        fields = len(highest.survey.sources) * (1 if highest.monostatic else 2)
        sparse = self.problem.backend.has_stencil(highest.kh, grid.shape)
        if sparse or fields * grid.size * 2**grid.ndim <= CHEAP_DESCENT:
            return True
        return len(choose_support(grid, self._indicator(Route()), 0)) > COMPACT * grid.size

    def descend(self, route: Route) -> Steps[Candidate]:
        stages, chi = self.stages, self._start()
        times, opening = stages.channels[0].travel_times, "descent"
        stage = Stage("gradient", np.arange(self.grid.size), stages.first_rung(chi))
        if route.start == "rays" and times is not None:
            chi, opening = ray_image(times), "rays"
        if route.start == "body":
            earlier = (yield Task("outline", replace(stage, steps=OUTLINE_STEPS), chi)).image.chi
            descent, kh = stages.descent(stage), stages.channels[0].kh.real
            assert isinstance(descent, QuasiNewton)
            chi, opening = uniform_body(self.grid, kh, earlier, descent.rough_misfit), "body"
        self._descended = True
        return (yield Task("descent", stage, chi, opening))

    def has_room(self, route: Route) -> bool:
        """Whether a route can be taken at all: with no indicator, it needs the whole grid.

        Where descents have failed, dense steps on a large support take long, and fail as well.
        """
        fits = self.grid.size <= self.problem.max_voxels
        if not route.descend and np.count_nonzero(self.problem.blank()) > self.problem.max_voxels:
            return False
        if route.descend or not (fits or self._indicator(route) is not None):
            return route.descend
        if not self._descended or self.stages.precise(route.assumed):
            return True
        return len(choose_support(self.grid, self._indicator(route), route.margin)) <= HOPE_VOXELS

    def support(self, route: Route) -> Array:
        score = self._indicator(route)
        voxels = choose_support(self.grid, score, route.margin)
        # Beside a few sharply resolved voxels the indicator can miss a whole faint body, whose
        # field the weights would then blow up.
        while (
            score is not None
            and self.stages.precise(route.assumed)
            and len(voxels) < min(SPANNING_VOXELS, self.problem.max_voxels, self.grid.size)
            and not self.stages.spanned(voxels)
        ):
            voxels = doubled(self.grid, score, voxels)
        return voxels

    def _completion(self, route: Route, voxels: Array, chi: Array, opening: str) -> Task:
        if route.completion and len(voxels) <= COMPLETION_VOXELS:
            return self._task("completion", "completion", route, voxels, chi, opening)
        return self._task("newton", None, route, voxels, chi, opening)

    def complete(self, route: Route, voxels: Array) -> Steps[Candidate]:
        """Start again with more room while the image is squeezed: it would be slow to relax."""
        chi = self._start()
        voxels = np.union1d(voxels, occupied(chi, TRACE))
        while True:
            end = yield self._completion(route, voxels, chi, "support")
            voxels, score = end.image.voxels, self._indicator(route)
            # Precise data show a tight support as misfit, which the repair then mends.
            if self.stages.precise(route.assumed) or score is None:
                return end
            telling = end.image.misfit < CLOSE or len(voxels) <= CORE_VOXELS
            if not (telling and cramped(self.grid, end.image)):
                return end
            if len(voxels) >= self.problem.max_voxels:
                raise OutOfRoom(end)
            voxels = doubled(self.grid, score, voxels)

    def _newton_support(self, route: Route, rough: Candidate) -> Array:
        """Newton crawls among empty voxels. Should a faint one go too, the repair restores it."""
        image = rough.image
        if self.stages.precise(route.assumed) and not route.descend:
            return occupied(image.chi, EMPTY) if image.misfit < NEARLY_EXACT else image.voxels
        return outline(self.grid, image) if route.descend or image.misfit < CLOSE else image.voxels

    def _final(self, route: Route, rough: Candidate, voxels: Array) -> bool:
        """Whether Newton steps on those voxels would not repay their cost."""
        stages = self.stages
        if not route.descend:
            return lost(rough) and len(voxels) > GAMBLE_VOXELS
        voxels = np.union1d(voxels, np.flatnonzero(self.problem.blank()))
        if (
            len(voxels) > min(NEWTON_VOXELS, self.problem.max_voxels)
            or not self.problem.medium.plain
        ):
            return True
        # So far from the data it is a false minimum or the model's floor: Newton leaves neither.
        if rough.image.misfit > CLOSE:
            return True
        coverage = born_coverage(stages.channels, [1 / c.energy for c in stages.channels])
        sharp = coverage.unseen_share(rough.image.chi - self.problem.blank()) > RESOLVED
        return (
            not sharp and not stages.precise(route.assumed) and verdict_on(stages, rough).explained
        )

    def _repaired(self, route: Route, ends: list[Candidate]) -> Array | None:
        """The support for one more round, or None if the last one did not pay."""
        end, precise = ends[-1], self.stages.precise(route.assumed)
        if len(ends) > REPAIRS or end.wild or end.image.misfit > LOST:
            return None
        squeezed = not precise and cramped(self.grid, end.image)
        if len(ends) > 1 and not squeezed and (end.fitted or end.misfit > PAYING * ends[-2].misfit):
            return None
        voxels = repaired_support(self.stages.channels, end.image, end.fitted, precise)
        if precise and not end.fitted:
            margin = route.margin + 0.5 * len(ends)
            voxels = np.union1d(voxels, choose_support(self.grid, self._indicator(route), margin))
        voxels = np.union1d(voxels, np.flatnonzero(self.problem.blank()))
        return None if np.array_equal(voxels, end.image.voxels) else voxels

    def finish(self, route: Route, rough: Candidate) -> Steps[Candidate]:
        """Newton steps, and then rounds on a repaired support for as long as they pay."""
        voxels: Array | None
        voxels = self._newton_support(route, rough)
        if self._final(route, rough, voxels):
            return rough
        ends = [(yield self._task("newton", None, route, voxels, rough.image.chi, "newton"))]
        while (voxels := self._repaired(route, ends)) is not None:
            end, opening = ends[-1], "repair"
            if self.stages.precise(route.assumed) and not end.fitted:
                end, opening = (
                    (yield self._completion(route, voxels, end.image.chi, opening)),
                    "newton",
                )
            task = self._task("newton", None, route, voxels, end.image.chi, opening)
            # An image that fits already has its edges, and need not soften them again.
            corner = SHARP_CORNER if end.fitted else FIRST_CORNER
            ends.append((yield replace(task, corner=corner, freedom=end.freedom)))
        return best_of(ends)
