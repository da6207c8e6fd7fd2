"""Carries out `fast`'s plan one step at a time, so that it can be saved and resumed.

The plan is a generator, which cannot be stored. What is stored is how each of its tasks ended;
sending those to a new generator brings it to the same place, with no descent run twice.
"""

from dataclasses import dataclass, replace

from dctmc_cli.appraisal.verdict import Verdict
from dctmc_cli.inverse.descent.schedule import Iterate
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.fast.plan import plan
from dctmc_cli.inverse.fast.support import cramped
from dctmc_cli.inverse.fast.tasks import Candidate, Steps, Task, best_of, candidate_at
from dctmc_cli.inverse.fast.trust import exhausted, verdict_on, work_of
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS, State, concluded
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class FastState(State):
    """`ends` holds how each task so far ended, and `initial` (N,) the image that the plan began at.

    The task in hand is called `task`; it runs `descent`, and stands at `iterate`. With
    `taken_over`, the first descent was run before, along with the instrument's fit. `work` is that
    of all the steps so far.
    """

    initial: Array | None = None
    iteration: int = 0
    ends: tuple[Candidate, ...] = ()
    task: str = ""
    descent: Stage | None = None
    iterate: Iterate | None = None
    taken_over: bool = False
    work: float = 0.0


class FastSolver:
    def __init__(self, problem: Problem, max_iterations: int | None = None) -> None:
        self.problem = problem
        self.max_iterations = max_iterations
        self.stages = Stages(problem)
        self._plan: tuple[tuple[Candidate, ...], Steps[tuple[Candidate, Verdict]]] | None = None

    def start(self) -> FastState:
        problem, (chi, density) = self.problem, self.problem.start_image()
        image = problem.image_of(chi, density)
        return FastState(image=image, stage="start", initial=None if problem.start is None else chi)

    def take_over(self, stage: Stage, iterate: Iterate, steps: int) -> FastState:
        """After a first descent of so many `steps` on nearly these data, which ended there."""
        image = self.stages.image(stage, iterate)
        state = FastState(image=image, stage="descent", iteration=steps)
        if self.problem.plan.optimiser == "levenberg-marquardt":
            return replace(state, initial=image.chi)
        if stage.kind != "subsets":
            iterate = replace(self.stages.resume(stage, iterate), done=True)
        return self._moved(
            replace(state, task="descent", taken_over=True), "descent", stage, iterate
        )

    def step(self, state: FastState) -> State:
        state, stages = replace(state, iteration=state.iteration + 1), self.stages
        if state.descent is not None and state.iterate is not None:
            if self.max_iterations and state.iteration >= self.max_iterations:
                return self._cut_short(state, state.descent)
            if not stages.finished(state.descent, state.iterate):
                if exhausted(stages, state.work, state.ends, state.image.misfit):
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
        if task.iterate is None:
            iterate = stages.begin(
                task.stage, task.chi, task.corner, task.degrees, misfit=task.misfit
            )
        else:
            iterate = stages.resume(task.stage, task.iterate)
        state = replace(state, task=task.name)
        return self._moved(state, task.opening or task.name, task.stage, iterate)

    def _next_task(self, state: FastState) -> Task:
        """Raises StopIteration, with the conclusion, at the end of the plan."""
        known, self._plan = self._plan, None
        if known is not None and state.ends and known[0] == state.ends[:-1]:
            steps = known[1]
            task = steps.send(state.ends[-1])
        else:
            steps = plan(self.stages, state.initial, state.taken_over)
            task = next(steps)
            for end in state.ends:
                task = steps.send(end)
        self._plan = state.ends, steps
        return task

    def _moved(self, state: FastState, name: str, stage: Stage, iterate: Iterate) -> FastState:
        image = self.stages.image(stage, iterate)
        kept = best_of(state.ends).image if state.ends else None
        if (
            kept
            and stage.frequencies == len(self.stages.frequencies)
            and image.misfit < kept.misfit
        ):
            kept = None
        return replace(state, image=image, kept=kept, stage=name, descent=stage, iterate=iterate)

    def _cut_short(self, state: FastState, stage: Stage) -> State:
        stages = self.stages
        kind = stage.kind if stage.first_order else "plain"
        stage = replace(stage, kind=kind, frequencies=len(stages.frequencies))
        last = candidate_at(
            stages, stage, stages.begin(stage, state.image.chi, density=state.image.density)
        )
        best = best_of([*state.ends, last])
        squeezed = not stages.precise(stage.assumed) and cramped(self.problem.grid, best.image)
        if best.fitted and not squeezed:
            return concluded(best.image, verdict_on(stages, best))
        return concluded(best.image, OUT_OF_ITERATIONS)
