"""What the driver runs for each of a plan's optimisers.

A recipe is a generator. It yields descents as tasks, is sent how each has ended, and returns the
best end with its verdict. It is given the image to `start` from, if that is not the reference
model, and is told if its first descent has been `taken_over` from the fit of the instrument.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dctmc_cli.appraisal.echoes import (
    FROM_LAYERS,
    GAVE_WAY,
    is_as_sharp,
    judge_echoes,
    shows_layers,
)
from dctmc_cli.appraisal.verdict import Verdict, judge
from dctmc_cli.inverse.descent.held_out import with_held_out
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Kind, Stage, Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, Task
from dctmc_cli.inverse.fast.plan import fast
from dctmc_cli.inverse.fast.rival import MetalRival
from dctmc_cli.inverse.fast.trust import verdict_on
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.plan import Plan

Judged = Steps[tuple[Candidate, Verdict]]
Weighting = Literal["plain", "singular-values"]

#: The steps of `gauss-newton` on each rung, unless solver.iterations says otherwise.
GAUSS_NEWTON_STEPS = 100


@dataclass(frozen=True)
class Recipe:
    """The driver cuts its `steps` off after `iterations`, if given.

    One that `goes_on` takes the descent that has fitted the instrument for its own first one. One
    that `searches` may take long to choose its first descent, so the start is shown before that.
    """

    steps: Callable[[Stages, Model | None, bool], Judged]
    iterations: int | None = None
    goes_on: bool = True
    searches: bool = False


def _descended(stages: Stages, start: Model | None) -> Steps[Candidate]:
    """One descent on the whole grid, and then its last steps with the data that were held out."""
    model = stages.problem.start_model() if start is None else start
    stage = stages.on_grid(model.chi, stages.validates())
    return (yield from with_held_out((yield Task(stage.name, stage, Opening(model)))))


def _descent(stages: Stages, start: Model | None, taken_over: bool) -> Judged:
    end = yield from _descended(stages, start)
    image, misfits = stages.problem.measured(end.image)
    return replace(end, image=image), judge(stages.problem, image, misfits)


def _delay_and_sum(stages: Stages, start: Model | None, taken_over: bool) -> Judged:
    empty = stages.problem.start_model()
    stage = replace(stages.on_grid(empty.chi), kind="delay-and-sum")
    end = yield Task(stage.name, stage, Opening(empty))
    return end, judge_echoes(stages.problem, end.image)


def _migration(stages: Stages, start: Model | None, taken_over: bool) -> Judged:
    end = yield from _descended(stages, start)
    verdict = judge_echoes(stages.problem, end.image)
    if not verdict.explained and shows_layers(stages.problem):
        end, verdict = yield from _delay_and_sum(stages, start, taken_over)
        return end, replace(verdict, reason=FROM_LAYERS + verdict.reason)
    if is_as_sharp(stages.problem, end.image.chi):
        return end, verdict
    end, _ = yield from _delay_and_sum(stages, start, taken_over)
    return end, replace(verdict, reason=GAVE_WAY + verdict.reason)


def _conductor(stages: Stages, start: Model | None, taken_over: bool) -> Judged:
    yield from ()
    metal = MetalRival(stages)
    assert metal.candidate is not None
    return metal.candidate, verdict_on(stages, metal.candidate)


def _gauss_newton(
    steps: int, weighting: Weighting | None, stages: Stages, start: Model | None, taken_over: bool
) -> Judged:
    """With Levenberg-Marquardt damping on the whole grid: `fast`'s last stage, alone.

    With no `weighting`, it is by the singular values if the data are precise enough.
    """
    problem = stages.problem
    model = problem.start_model() if start is None else start
    dense = problem.plan.optimiser == "levenberg-marquardt"
    weighted = stages.precise(0) if weighting is None else weighting == "singular-values"
    kind: Kind = "products" if not dense else "weighted" if weighted else "plain"
    prior = "none" if dense and stages.exact() else "total-variation"
    voxels, rung = np.arange(problem.grid.size), stages.first_rung(model.chi)
    end = yield Task("newton", Stage(kind, voxels, rung, steps=steps, prior=prior), Opening(model))
    # Until the descent has ended by itself, no floor is known to be one.
    cut_off = end.steps >= steps and not end.fitted
    return end, OUT_OF_ITERATIONS if cut_off else judge(problem, end.image, end.misfits)


def recipe_for(plan: Plan, iterations: int | None, weighting: Weighting | None) -> Recipe:
    if plan.method == "gauss-newton" and plan.curvature not in ("rows", "sketch"):
        steps = partial(_gauss_newton, iterations or GAUSS_NEWTON_STEPS, weighting)
        return Recipe(steps, goes_on=False)
    if plan.optimiser == "delay-and-sum":
        return Recipe(_delay_and_sum, searches=True)
    if plan.optimiser == "conductor":
        return Recipe(_conductor, searches=True)
    if plan.optimiser in ("gauss-newton", "migration"):
        return Recipe(_migration if plan.optimiser == "migration" else _descent, iterations)
    # The verdict is the last of `fast`'s iterations.
    goes_on = plan.optimiser != "levenberg-marquardt"
    return Recipe(fast, iterations and iterations - 1, goes_on, searches=True)
