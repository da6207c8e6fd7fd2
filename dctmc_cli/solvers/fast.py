"""The fast variant: support from the data, completion, Newton finish, then verify and repair."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Image, Problem, State
from dctmc_cli.solvers.channel import channels_of, overall_noise
from dctmc_cli.solvers.descent import Position
from dctmc_cli.solvers.repair import wanted_voxels
from dctmc_cli.solvers.stages import Kind, Stage, Stages
from dctmc_cli.solvers.support import choose_support, dilate, joint_indicator, occupied
from dctmc_cli.solvers.verdict import at_noise, judge, residual_of, rms

MAX_ROUNDS = 5


@dataclass(frozen=True)
class Route:
    """One way to the image: `margin` widens the support, and the rest is as in `Stage`."""

    margin: float = 0.0
    assumed: float = 0.0
    share: float = 3e-3
    completion: bool = True


@dataclass(frozen=True, eq=False)
class Candidate:
    """The end of a round, with each frequency's relative misfit.

    Of two candidates the one with the lower `score`, Akaike's criterion, is the better.
    """

    image: Image
    misfits: tuple[float, ...]
    score: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FastState(State):
    """`indicator` (N,) ranks the voxels; `ends` holds the best candidate of each route so far."""

    indicator: Array | None = None
    route: int = -1
    round: int = 0
    plan: Stage | None = None
    position: Position | None = None
    ends: tuple[Candidate, ...] = ()


class FastSolver:
    def __init__(self, problem: Problem, max_iterations: int | None = None) -> None:
        self.problem = problem
        self.stages = Stages(problem, channels_of(problem))
        self.channels = self.stages.channels

    def noise_level(self) -> float | None:
        return overall_noise(self.channels)

    @cached_property
    def _can_complete(self) -> bool:
        return all(channel.filled is not None for channel in self.channels)

    def _routes(self, indicator: Array | None) -> list[Route]:
        """The routes in the order to try them."""
        # With no noise to go by, the modes that matter are those above a typical model error.
        assumed = 0.0 if all(c.noise is not None for c in self.channels) else 1e-4
        if not self._can_complete:
            return [Route(0, assumed, completion=False)]
        if self.stages.precise(0):
            return [Route(), Route(0, 1e-3), Route(1.5), Route(0.5, 1e-2)]
        routes = [Route(0, assumed), Route(-0.2, assumed, 3e-2), Route(0.4, assumed, 1e-4)]
        direct = Route(0.4, assumed, completion=False)
        if len(choose_support(self.problem.grid, indicator, 0)) > 20000:
            # Completion doubles the forward solves, which on such a support are all the cost.
            return [replace(direct, margin=0), *routes[:2]]
        return [*routes, direct]

    def start(self) -> FastState:
        image = Image(
            np.zeros_like(self.problem.start_image()), 1.0, np.arange(self.problem.grid.size)
        )
        return FastState(image=image, stage="start")

    def step(self, state: FastState) -> FastState:
        if state.plan is None or state.position is None:
            return self._next_route(replace(state, indicator=joint_indicator(self.channels)))
        if not self.stages.finished(state.plan, state.position):
            return self._moved(state, *self.stages.advance(state.plan, state.position))
        if state.plan.kind == "completion":
            return self._enter(state, "newton", self._after_completion(state), state.image.chi)
        return self._verify(state)

    def _moved(
        self, state: FastState, plan: Stage, position: Position, name: str = ""
    ) -> FastState:
        image = self.stages.image(plan, position)
        name = name or ("completion" if plan.kind == "completion" else "newton")
        kept = None
        if state.ends:
            best = min(state.ends, key=lambda candidate: candidate.score).image
            kept = (
                best
                if plan.frequencies < len(self.channels) or best.misfit < image.misfit
                else None
            )
        return replace(state, image=image, kept=kept, stage=name, plan=plan, position=position)

    def _enter(
        self, state: FastState, name: str, voxels: Array, chi: Array, complete: bool = False
    ) -> FastState:
        route = self._routes(state.indicator)[state.route]
        finish: Kind = "weighted" if self.stages.precise(route.assumed) else "plain"
        frequencies = len(self.channels) if chi.any() else self.stages.ladder[0]
        kind: Kind = "completion" if complete and route.completion else finish
        plan = Stage(kind, voxels, frequencies, route.assumed, route.share)
        return self._moved(state, plan, self.stages.begin(plan, chi), name)

    def _next_route(self, state: FastState) -> FastState:
        state = replace(state, route=state.route + 1, round=0)
        route = self._routes(state.indicator)[state.route]
        voxels = choose_support(self.problem.grid, state.indicator, route.margin)
        chi = self.problem.start_image()
        if state.route > 0:
            chi = self.problem.constraint.project(np.zeros_like(chi))
        elif self.problem.initial is not None:
            voxels = np.union1d(voxels, occupied(chi, 1e-2))
        return self._enter(state, "support", voxels, chi, complete=True)

    def _after_completion(self, state: FastState) -> Array:
        return state.image.voxels

    def _verify(self, state: FastState) -> FastState:
        assert state.position is not None and state.plan is not None
        misfits = self.stages.misfits(state.position)
        score = 2 * state.position.determined + sum(
            2 * channel.count * np.log(max(misfit, 1e-11))
            for channel, misfit in zip(self.channels, misfits, strict=True)
        )
        candidate = Candidate(state.image, misfits, float(score))
        previous = state.ends[state.route] if len(state.ends) > state.route else None
        best = candidate if previous is None or score <= previous.score else previous
        state = replace(state, ends=(*state.ends[: state.route], best), round=state.round + 1)
        explained = at_noise(self.channels, best.misfits)
        progress = previous is None or rms(list(misfits)) < 0.9 * rms(list(previous.misfits))
        if state.round < MAX_ROUNDS and progress and (state.round == 1 or not explained):
            voxels = self._repaired_support(state, explained)
            if not np.array_equal(voxels, state.image.voxels):
                return self._enter(
                    state,
                    "repair",
                    voxels,
                    state.image.chi,
                    complete=not explained and state.plan.kind == "weighted",
                )
        if explained or self._settled(state):
            return self._conclude(state)
        return self._next_route(state)

    def _repaired_support(self, state: FastState, explained: bool) -> Array:
        """Drop the voxels that went to zero, and admit those that want in."""
        assert state.plan is not None
        grid, image = self.problem.grid, state.image
        if state.indicator is None or not image.chi.any():
            return image.voxels
        precise = state.plan.kind == "weighted"
        if explained and precise:
            return occupied(image.chi, 1e-5)
        voxels = dilate(grid, occupied(image.chi, 0.02))
        if explained:
            return voxels if len(voxels) < 0.8 * grid.size else image.voxels
        if len(image.voxels) == grid.size:
            return image.voxels
        residuals = [residual_of(c, image.chi, 1e-2 * image.misfit) for c in self.channels]
        wanted = wanted_voxels(self.channels, residuals, image)
        return np.union1d(np.union1d(voxels, occupied(image.chi, 2e-3)), wanted)

    def _settled(self, state: FastState) -> bool:
        return state.route + 1 == len(self._routes(state.indicator))

    def _conclude(self, state: FastState) -> FastState:
        best = min(state.ends, key=lambda candidate: candidate.score)
        verdict = judge(self.channels, best.image, best.misfits)
        status = "converged" if verdict.explained else "stagnated"
        return FastState(image=best.image, stage="verify", status=status, reason=verdict.reason)
