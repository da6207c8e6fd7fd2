"""Gauss-Newton with Levenberg-Marquardt damping on the whole grid: `fast`'s last stage, alone."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.solvers.base import Problem, State
from dctmc_cli.solvers.data.channel import channels_of
from dctmc_cli.solvers.descent.pace import Position
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.judging.verdict import judge


@dataclass(frozen=True)
class GaussNewtonOptions:
    """`weighted` None weights by the singular values when the data are precise enough."""

    weighted: bool | None = None
    iterations: int = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class GaussNewtonState(State):
    plan: Stage
    position: Position


class GaussNewtonSolver:
    def __init__(self, problem: Problem, options: GaussNewtonOptions) -> None:
        self.problem = problem
        self.options = options
        self.channels = channels_of(problem)
        self.stages = Stages(problem, self.channels)

    def _state(self, plan: Stage, position: Position) -> GaussNewtonState:
        image = self.stages.image(plan, position)
        return GaussNewtonState(image=image, stage="newton", plan=plan, position=position)

    def start(self) -> GaussNewtonState:
        stages, chi = self.stages, self.problem.start_image()
        precise = stages.precise(0)
        weighted = precise if self.options.weighted is None else self.options.weighted
        plan = Stage(
            "products" if not self.problem.medium.plain else "weighted" if weighted else "plain",
            np.arange(self.problem.grid.size),
            stages.first_rung(chi),
            steps=self.options.iterations,
            prior="none" if self.problem.medium.plain and stages.exact() else "total-variation",
        )
        return replace(self._state(plan, stages.begin(plan, chi)), stage="start")

    def step(self, state: GaussNewtonState) -> GaussNewtonState:
        stages = self.stages
        if not stages.finished(state.plan, state.position):
            return self._state(*stages.advance(state.plan, state.position))
        verdict = judge(stages.channels, state.image, stages.misfits(state.position))
        return replace(state, stage="verify", status=verdict.status, reason=verdict.reason)
