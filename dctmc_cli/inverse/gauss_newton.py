"""Gauss-Newton with Levenberg-Marquardt damping on the whole grid: `fast`'s last stage, alone."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.residual_noise import at_noise
from dctmc_cli.appraisal.verdict import judge
from dctmc_cli.inverse.descent.schedule import Iterate
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS, State, concluded
from dctmc_cli.problem.problem import Problem


@dataclass(frozen=True)
class GaussNewtonOptions:
    """`weighted` None weights by the singular values when the data are precise enough."""

    weighted: bool | None = None
    iterations: int = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class GaussNewtonState(State):
    descent: Stage
    iterate: Iterate


class GaussNewtonSolver:
    def __init__(self, problem: Problem, options: GaussNewtonOptions) -> None:
        self.problem, self.options, self.stages = problem, options, Stages(problem)

    def _state(self, descent: Stage, iterate: Iterate) -> GaussNewtonState:
        image = self.stages.image(descent, iterate)
        return GaussNewtonState(image=image, stage="newton", descent=descent, iterate=iterate)

    def start(self) -> GaussNewtonState:
        stages, chi = self.stages, self.problem.start_image()[0]
        dense = self.problem.plan.optimiser == "levenberg-marquardt"
        weighted = stages.precise(0) if self.options.weighted is None else self.options.weighted
        descent = Stage(
            "products" if not dense else "weighted" if weighted else "plain",
            np.arange(self.problem.grid.size),
            stages.first_rung(chi),
            steps=self.options.iterations,
            prior="none" if dense and stages.exact() else "total-variation",
        )
        return replace(self._state(descent, stages.begin(descent, chi)), stage="start")

    def step(self, state: GaussNewtonState) -> State:
        stages, image = self.stages, state.image
        if not stages.finished(state.descent, state.iterate):
            return self._state(*stages.advance(state.descent, state.iterate))
        misfits = stages.misfits(state.iterate)
        # Until the descent has ended by itself, no floor is known to be one.
        cut_off = state.iterate.steps >= self.options.iterations
        if cut_off and not at_noise(self.problem, image, misfits):
            return concluded(image, OUT_OF_ITERATIONS)
        return concluded(image, judge(self.problem, image, misfits))
