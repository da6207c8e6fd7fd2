"""The fast variant: support from the data, completion, Newton finish, then verify and repair."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Image, Problem, State
from dctmc_cli.solvers.data.channel import EXACT_MISFIT, channels_of, overall_noise
from dctmc_cli.solvers.descent.marquardt import Position
from dctmc_cli.solvers.descent.priors import Refinement
from dctmc_cli.solvers.descent.stages import Kind, Stage, Stages
from dctmc_cli.solvers.fast.repair import repaired_support
from dctmc_cli.solvers.fast.routes import Route, routes_for
from dctmc_cli.solvers.fast.support import (
    cheap_margin,
    choose_support,
    cramped,
    dilate,
    doubled,
    joint_indicator,
    occupied,
)
from dctmc_cli.solvers.judging.verdict import Verdict, at_noise, judge, rms, unresolved

MAX_ROUNDS = 5
#: An image with a larger misfit is not worth much more work: another route is the better bet.
LOST = 0.5
#: Completion's image is too rough to say anything about its support until it fits this well.
CLOSE = 0.05
REFINEMENTS: tuple[Refinement, ...] = ("sharp", "smooth")
#: These also choose their edges or their envelope: freedom that the curvature does not count.
SURCHARGES = {"sharp": 1.7, "smooth": 1.4}
#: Comparing priors takes the dense Gauss-Newton matrix.
REFINABLE_VOXELS = 3000
#: Completion doubles the forward solves, which on a larger support are nearly all the cost, so
#: there the first route does without.
COMPLETION_VOXELS = 6000
#: The fields of more voxels than this span nearly any data, wherever the voxels are.
SPANNING_VOXELS = 500


@dataclass(frozen=True, eq=False)
class Candidate:
    """The end of a round, with each frequency's relative misfit.

    Of two candidates the one with the lower `score`, Akaike's criterion, is the better, unless it
    is `wild`: too strong for its voxels, so that no fit can vouch for it.
    """

    image: Image
    misfits: tuple[float, ...]
    score: float
    wild: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class FastState(State):
    """`indicator` (N,) ranks the voxels; `ends` holds the best candidate of each route so far.

    Once the data are explained, `refined` holds the candidates of the other priors.
    """

    iteration: int = 0
    indicator: Array | None = None
    route: int = -1
    round: int = 0
    plan: Stage | None = None
    position: Position | None = None
    ends: tuple[Candidate, ...] = ()
    refined: tuple[Candidate, ...] = ()


def _best(candidates: tuple[Candidate, ...]) -> Candidate:
    """The lowest score, wild images last; of equals, the later, whose support is the tighter."""
    return min(reversed(candidates), key=lambda candidate: (candidate.wild, candidate.score))


class FastSolver:
    """A route is a run from the empty image; each of its rounds repairs the last one's support."""

    def __init__(self, problem: Problem, max_iterations: int | None = None) -> None:
        self.problem = problem
        self.max_iterations = max_iterations
        self.channels = channels_of(problem)
        self.stages = Stages(problem, self.channels)

    def noise_level(self) -> float | None:
        return overall_noise(self.channels)

    def start(self) -> FastState:
        grid = self.problem.grid
        image = Image(np.zeros_like(self.problem.start_image()), 1.0, np.arange(grid.size))
        return FastState(image=image, stage="start")

    def step(self, state: FastState) -> FastState:
        state = replace(state, iteration=state.iteration + 1)
        if state.plan is None or state.position is None:
            return self._next_route(state)
        if self.max_iterations and state.iteration >= self.max_iterations:
            return self._cut_short(state)
        if not self.stages.finished(state.plan, state.position):
            return self._moved(state, *self.stages.advance(state.plan, state.position))
        if self._needs_room(state):
            return self._widen(state)
        if state.plan.kind == "completion":
            return self._enter(state, "newton", self._finishing_support(state), state.image.chi)
        candidate = self._candidate(state.plan, state.position)
        if state.plan.prior in REFINEMENTS:
            return self._refine(replace(state, refined=(*state.refined, candidate)))
        return self._verify(state, candidate)

    @cached_property
    def routes(self) -> list[Route]:
        return routes_for(self.stages)

    def _precise(self, state: FastState) -> bool:
        return self.stages.precise(self.routes[state.route].assumed)

    def _moved(
        self, state: FastState, plan: Stage, position: Position, name: str = ""
    ) -> FastState:
        image = self.stages.image(plan, position)
        if plan.prior in REFINEMENTS:
            name = "refine"
        kept = _best(state.ends).image if state.ends else None
        if kept and plan.frequencies == len(self.channels) and image.misfit < kept.misfit:
            kept = None
        name = name or ("completion" if plan.kind == "completion" else "newton")
        return replace(state, image=image, kept=kept, stage=name, plan=plan, position=position)

    def _enter(
        self, state: FastState, name: str, voxels: Array, chi: Array, complete: bool = False
    ) -> FastState:
        route = self.routes[state.route]
        if len(voxels) > self.problem.max_voxels:
            if state.indicator is None:
                raise InputError(
                    "grid.shape: these data do not narrow down the support, and the whole "
                    "grid does not "
                    "fit in memory; raise --max-memory, or use a coarser grid"
                )
            # What the image holds already comes first, then what the data rank highest.
            rank = state.indicator[voxels] + 100 * np.isin(voxels, occupied(chi, 0.02))
            voxels = np.sort(voxels[np.argsort(-rank)[: self.problem.max_voxels]])
        kind: Kind = "weighted" if self._precise(state) else "plain"
        if complete and route.completion and (state.route > 0 or len(voxels) <= COMPLETION_VOXELS):
            kind = "completion"
        frequencies = len(self.channels) if chi.any() or not route.climb else self.stages.ladder[0]
        plan = Stage(
            kind,
            voxels,
            frequencies,
            route.assumed,
            route.share,
            route.lower if kind == "completion" else -np.inf,
            firm=route.firm,
        )
        if name == "newton" and state.image.misfit > LOST:
            plan = replace(plan, steps=15)
        return self._moved(state, plan, self.stages.begin(plan, chi), name)

    def _next_route(self, state: FastState) -> FastState:
        route = self.routes[state.route + 1]
        indicator = state.indicator
        if state.route < 0 or route.assumed != self.routes[state.route].assumed:
            indicator = joint_indicator(self.channels, route.assumed)
        state = replace(state, route=state.route + 1, round=0, indicator=indicator)
        margin = route.margin + (0 if route.completion else cheap_margin(indicator))
        voxels = choose_support(self.problem.grid, indicator, margin)
        # Beside a few sharply resolved voxels the indicator can miss a whole faint body, whose
        # field the weights would then blow up.
        while (
            indicator is not None
            and self._precise(state)
            and len(voxels) < min(SPANNING_VOXELS, self.problem.max_voxels, len(indicator))
            and not self.stages.spanned(voxels)
        ):
            voxels = doubled(self.problem.grid, indicator, voxels)
        return self._start_route(state, voxels)

    def _start_route(self, state: FastState, voxels: Array) -> FastState:
        chi = self.problem.start_image()
        if state.route > 0:
            chi = self.problem.constraint.project(np.zeros_like(chi))
        elif self.problem.initial is not None:
            voxels = np.union1d(voxels, occupied(chi, 0.05))
        return self._enter(state, "support", voxels, chi, complete=True)

    def _needs_room(self, state: FastState) -> bool:
        """Whether the route's first support is too tight. Precise data would show it as misfit."""
        assert state.plan is not None
        image = state.image
        return (
            state.round == 0
            and not self._precise(state)
            and image.misfit < (CLOSE if state.plan.kind == "completion" else LOST)
            and cramped(self.problem.grid, image.chi, image.voxels)
        )

    def _widen(self, state: FastState) -> FastState:
        """Start again with more room: a squeezed image is a poor guess, and slow to relax."""
        assert state.indicator is not None
        voxels = state.image.voxels
        if len(voxels) < self.problem.max_voxels:
            return self._start_route(state, doubled(self.problem.grid, state.indicator, voxels))
        reason = (
            f"the target needs more than the {len(voxels):,} voxels that fit in memory; "
            "raise --max-memory, or use a coarser grid"
        )
        return self._conclude(state, self._best_so_far(state), Verdict(False, reason))

    def _finishing_support(self, state: FastState) -> Array:
        """Completion does best on a tight support; Newton may want a tighter or a wider one."""
        image = state.image
        if not self._precise(state):
            wider = choose_support(
                self.problem.grid, state.indicator, cheap_margin(state.indicator)
            )
            return np.union1d(image.voxels, wider)
        # Newton crawls among empty voxels. Should a faint one go too, the repair brings it back.
        return (
            occupied(image.chi, 5e-4) if state.round == 0 and image.misfit < 1e-4 else image.voxels
        )

    def _candidate(self, plan: Stage, position: Position) -> Candidate:
        misfits, freedom = self.stages.misfits(position), 0.0
        if plan.kind == "plain" and len(plan.voxels) <= REFINABLE_VOXELS:
            freedom = self.stages.descent(plan).true_freedom(position)
        elif plan.kind == "plain":
            freedom = position.freedom
        freedom *= SURCHARGES.get(plan.prior, 1)
        # Misfits at round-off are all alike.
        score = freedom + sum(
            2 * channel.count * np.log(max(misfit, EXACT_MISFIT))
            for channel, misfit in zip(self.channels, misfits, strict=True)
        )
        wild = rms(misfits) > EXACT_MISFIT and unresolved(self.channels, position.chi)
        return Candidate(self.stages.image(plan, position), misfits, float(score), wild)

    def _verify(self, state: FastState, candidate: Candidate) -> FastState:
        """Repair the support, try another route, refine the image, or stop."""
        assert state.plan is not None
        before = state.ends[state.route :]
        ends = (*state.ends[: state.route], _best((*before, candidate)))
        state = replace(state, ends=ends, round=state.round + 1)
        explained = not ends[-1].wild and at_noise(self.channels, ends[-1].image, ends[-1].misfits)
        precise = self._precise(state)
        advancing = not before or rms(candidate.misfits) < 0.6 * rms(before[0].misfits)
        worthwhile = state.round < MAX_ROUNDS and advancing and (not before or not explained)
        if (
            worthwhile
            and (state.indicator is not None or precise)
            and (explained or candidate.image.misfit < LOST)
        ):
            voxels = repaired_support(self.channels, candidate.image, explained, precise)
            if precise and not explained:
                margin = self.routes[state.route].margin + 0.5 * state.round
                voxels = np.union1d(
                    voxels, choose_support(self.problem.grid, state.indicator, margin)
                )
            if not np.array_equal(voxels, candidate.image.voxels):
                return self._enter(
                    state, "repair", voxels, candidate.image.chi, precise and not explained
                )
        if explained:
            return self._refine(state)
        best = _best(ends)
        last = state.route + 1 == len(self.routes)
        # A floor is believed once another route has found the same image, or several frequencies
        # have, or else when no route gets lower.
        agreed = (
            sum(
                np.linalg.norm(end.image.chi - best.image.chi)
                < 0.35 * np.linalg.norm(best.image.chi)
                for end in ends
            )
            > 1
        )
        if last or agreed or len(self.stages.ladder) > 1:
            verdict = judge(self.channels, best.image, best.misfits)
            if last or verdict.explained:
                return self._conclude(state, best, verdict)
        return self._next_route(state)

    def _refine(self, state: FastState) -> FastState:
        """Total variation suits no target perfectly: see if the data prefer sharper or smoother."""
        base = _best(state.ends)
        assert state.plan is not None
        voxels, tried = base.image.voxels, len(state.refined)
        wanted = self.problem.prior is None and not self.stages.precise(0) and base.image.chi.any()
        if wanted and tried < len(REFINEMENTS) and len(voxels) <= REFINABLE_VOXELS:
            prior = REFINEMENTS[tried]
            if prior == "smooth":
                wider = dilate(self.problem.grid, voxels)
                voxels = (
                    wider
                    if len(wider) <= min(REFINABLE_VOXELS, self.problem.max_voxels)
                    else voxels
                )
            steps = 30 if prior == "sharp" else 15
            plan = replace(state.plan, voxels=voxels, prior=prior, steps=steps)
            return self._moved(state, plan, self.stages.begin(plan, base.image.chi))
        best = _best((base, *state.refined))
        return self._conclude(state, best, judge(self.channels, best.image, best.misfits))

    def _best_so_far(self, state: FastState) -> Candidate:
        assert state.plan is not None
        plan = replace(state.plan, kind="plain", frequencies=len(self.channels))
        candidate = self._candidate(plan, self.stages.begin(plan, state.image.chi))
        return _best((candidate, *state.ends, *state.refined))

    def _cut_short(self, state: FastState) -> FastState:
        best = self._best_so_far(state)
        if at_noise(self.channels, best.image, best.misfits) and not self._needs_room(state):
            return self._conclude(state, best, judge(self.channels, best.image, best.misfits))
        reason = f"solver.iterations ran out at a misfit of {best.image.misfit:.2g}; raise it"
        return self._conclude(state, best, Verdict(False, reason))

    def _conclude(self, state: FastState, best: Candidate, verdict: Verdict) -> FastState:
        return FastState(
            image=best.image, stage="verify", status=verdict.status, reason=verdict.reason
        )
