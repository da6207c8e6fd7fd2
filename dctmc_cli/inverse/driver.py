"""The one driver: it carries out a recipe one step at a time, so that it can be saved and resumed.

A recipe is a generator, which cannot be stored. What is stored is how each of its tasks ended;
sending those to a new generator brings it to the same place, with no descent run twice.
"""

from dataclasses import dataclass, replace

from dctmc_cli.appraisal.echoes import judge_echoes
from dctmc_cli.inverse.descent.schedule import Iterate, Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Task, best_of, candidate_at
from dctmc_cli.inverse.fast.support import cramped
from dctmc_cli.inverse.fast.trust import exhausted, verdict_on, work_of
from dctmc_cli.inverse.recipes import Judged, Recipe
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS, State, concluded
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.problem import Image, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class DriverState(State):
    """`ends` holds how each task so far ended, and `initial` the model that the recipe began at.

    The task in hand is called `task`; it runs `descent`, and stands at `iterate`. With
    `taken_over`, the first descent was run before, along with the instrument's fit. `work` is that
    of all the steps so far, and `misfits` has each one's since the last trial.
    """

    initial: Model | None = None
    ends: tuple[Candidate, ...] = ()
    task: str = ""
    descent: Stage | None = None
    iterate: Iterate | None = None
    taken_over: bool = False
    work: float = 0.0
    misfits: tuple[float, ...] = ()


class Driver:
    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self.problem, self.recipe, self.stages = problem, recipe, Stages(problem)
        self._running: tuple[tuple[Candidate, ...], Judged] | None = None

    def start(self) -> DriverState:
        model = self.problem.start_model()
        initial = None if self.problem.start is None else model
        if self.recipe.searches:
            image = self.problem.image_of(model)
            return DriverState(image=image, stage="start", initial=initial, misfits=(image.misfit,))
        state = DriverState(image=Image.unfitted(model), stage="start", initial=initial)
        return replace(self._begun(state, self._next_task(state)), stage="start")

    def take_over(self, stage: Stage, iterate: Iterate, steps: int) -> DriverState:
        """After a first descent that took `steps` steps on nearly these data, which ended there."""
        image = self.stages.image(stage, iterate)
        state = DriverState(image=image, stage=stage.name, iteration=steps)
        if not self.recipe.goes_on:
            return replace(state, initial=image.model, misfits=(image.misfit,))
        if stage.kind != "subsets":
            iterate = replace(self.stages.resume(stage, iterate), done=True)
        state = replace(state, task=stage.name, taken_over=True)
        return self._moved(state, stage.name, stage, iterate)

    def step(self, state: DriverState) -> State:
        state = replace(state, iteration=state.iteration + 1)
        return replace(self._stepped(state), iteration=state.iteration)

    def _stepped(self, state: DriverState) -> State:
        stages = self.stages
        if state.descent is not None and state.iterate is not None:
            if self.recipe.iterations is not None and state.iteration > self.recipe.iterations:
                return self._cut_short(state, state.descent)
            if not stages.finished(state.descent, state.iterate):
                if self.recipe.searches and exhausted(
                    stages, state.work, state.ends, state.image.misfit
                ):
                    best = best_of(state.ends)
                    return concluded(best.image, verdict_on(stages, best))
                worked = replace(state, work=state.work + work_of(self.problem, state.descent))
                return self._moved(
                    worked, state.task, *stages.advance(state.descent, state.iterate)
                )
            end = candidate_at(stages, state.descent, state.iterate)
            state = replace(state, ends=(*state.ends, end))
        try:
            task = self._next_task(state)
        except StopIteration as finished:
            best, verdict = finished.value
            return concluded(best.image, verdict)
        return self._begun(state, task)

    def _begun(self, state: DriverState, task: Task) -> DriverState:
        if isinstance(task.start, Opening):
            iterate = self.stages.begin(task.stage, task.start)
        else:
            iterate = self.stages.resume(task.stage, task.start)
        state = replace(state, task=task.name)
        return self._moved(state, task.opening or task.name, task.stage, iterate)

    def _next_task(self, state: DriverState) -> Task:
        """Raises StopIteration, with the conclusion, at the end of the recipe."""
        known, self._running = self._running, None
        if known is not None and state.ends and known[0] == state.ends[:-1]:
            steps = known[1]
            task = steps.send(state.ends[-1])
        else:
            steps = self.recipe.steps(self.stages, state.initial, state.taken_over)
            task = next(steps)
            for end in state.ends:
                task = steps.send(end)
        self._running = state.ends, steps
        return task

    def _moved(self, state: DriverState, name: str, stage: Stage, iterate: Iterate) -> DriverState:
        image = self.stages.image(stage, iterate)
        kept = best_of(state.ends).image if state.ends else None
        if (
            kept
            and stage.frequencies == len(self.stages.frequencies)
            and image.misfit < kept.misfit
        ):
            kept = None
        misfits = (*state.misfits[: 0 if name == "trial" else None], image.misfit)
        return replace(
            state,
            image=image,
            kept=kept,
            stage=name,
            descent=stage,
            iterate=iterate,
            misfits=misfits,
        )

    def _cut_short(self, state: DriverState, stage: Stage) -> State:
        stages = self.stages
        if self.problem.plan.verdict == "echoes":
            # Stopping early is how such an image is regularised, and so is no fault.
            return concluded(state.image, judge_echoes(self.problem, state.image))
        kind = stage.kind if stage.first_order else "plain"
        stage = replace(stage, kind=kind, frequencies=len(stages.frequencies))
        last = candidate_at(stages, stage, stages.begin(stage, Opening(state.image.model)))
        best = best_of([*state.ends, last])
        squeezed = not stages.precise(stage.assumed) and cramped(self.problem.grid, best.image)
        if best.fitted and not squeezed:
            return concluded(best.image, verdict_on(stages, best))
        return concluded(best.image, OUT_OF_ITERATIONS)
