"""Carries out `fast`'s plan one step at a time, so that it can be saved and resumed.

The plan is a generator, which cannot be stored. What is stored is how each of its tasks ended;
sending those to a new generator brings it to the same place, with no descent run twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Image, Problem, State
from dctmc_cli.solvers.data.channel import channels_of
from dctmc_cli.solvers.descent.pace import Position
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.fast.plan import plan
from dctmc_cli.solvers.fast.support import cramped
from dctmc_cli.solvers.fast.tasks import Candidate, Steps, Task, best_of, candidate_at
from dctmc_cli.solvers.fast.trust import verdict_on
from dctmc_cli.solvers.judging.verdict import Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class FastState(State):
    """`ends` holds how each task so far ended, and `initial` (N,) the image that the plan began at.

    The task in hand is called `task`; it runs `plan`, and stands at `position`.
    """

    initial: Array | None = None
    iteration: int = 0
    ends: tuple[Candidate, ...] = ()
    task: str = ""
    plan: Stage | None = None
    position: Position | None = None


class FastSolver:
    def __init__(self, problem: Problem, max_iterations: int | None = None) -> None:
        self.problem = problem
        self.max_iterations = max_iterations
        self.channels = channels_of(problem)
        self.stages = Stages(problem, self.channels)
        self._plan: tuple[tuple[Candidate, ...], Steps[tuple[Candidate, Verdict]]] | None = None

    def start(self) -> FastState:
        problem = self.problem
        image = Image(
            problem.constraint.project(problem.blank()), 1.0, np.arange(problem.grid.size)
        )
        return FastState(image=image, stage="start", initial=problem.initial)

    def step(self, state: FastState) -> FastState:
        state, stages = replace(state, iteration=state.iteration + 1), self.stages
        if state.plan is not None and state.position is not None:
            if self.max_iterations and state.iteration >= self.max_iterations:
                return self._cut_short(state, state.plan)
            if not stages.finished(state.plan, state.position):
                return self._moved(state, state.task, *stages.advance(state.plan, state.position))
            end = candidate_at(stages, state.plan, state.position)
            state = replace(state, ends=(*state.ends, end))
        try:
            task = self._next_task(state)
        except StopIteration as finished:
            return _concluded(*finished.value)
        position = stages.begin(task.stage, task.chi, task.corner, task.freedom)
        state = replace(state, task=task.name)
        return self._moved(state, task.opening or task.name, task.stage, position)

    def _next_task(self, state: FastState) -> Task:
        """Raises StopIteration, with the conclusion, at the end of the plan."""
        known, self._plan = self._plan, None
        if known is not None and state.ends and known[0] == state.ends[:-1]:
            steps = known[1]
            task = steps.send(state.ends[-1])
        else:
            steps = plan(self.stages, state.initial)
            task = next(steps)
            for end in state.ends:
                task = steps.send(end)
        self._plan = state.ends, steps
        return task

    def _moved(self, state: FastState, name: str, stage: Stage, position: Position) -> FastState:
        image = self.stages.image(stage, position)
        kept = best_of(state.ends).image if state.ends else None
        if kept and stage.frequencies == len(self.stages.channels) and image.misfit < kept.misfit:
            kept = None
        return replace(state, image=image, kept=kept, stage=name, plan=stage, position=position)

    def _cut_short(self, state: FastState, stage: Stage) -> FastState:
        stages = self.stages
        kind = "gradient" if stage.kind == "gradient" else "plain"
        stage = replace(stage, kind=kind, frequencies=len(stages.channels))  # type: ignore[arg-type]
        last = candidate_at(
            stages, stage, stages.begin(stage, state.image.chi, density=state.image.density)
        )
        best = best_of([*state.ends, last])
        squeezed = not stages.precise(stage.assumed) and cramped(self.problem.grid, best.image)
        if best.fitted and not squeezed:
            return _concluded(best, verdict_on(stages, best))
        reason = "solver.iterations ran out; raise it"
        return _concluded(best, Verdict(False, reason, limited=True))


def _concluded(best: Candidate, verdict: Verdict) -> FastState:
    return FastState(
        image=best.image,
        stage="verify",
        status=verdict.status,
        reason=verdict.reason,
        accounted=verdict.limited,
    )
