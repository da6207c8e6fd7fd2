"""Running a plan's stages: history, progress, and the result at any moment."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.caveats import coarse_grid, inseparable, warn_of
from dctmc_cli.config.schema import Config
from dctmc_cli.data.frequency import EXACT_MISFIT, overall_noise
from dctmc_cli.diagnosis.cause import GROSS, find_cause, first_stall
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.instrument.corrections import Alignment
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.driver import Driver, DriverState
from dctmc_cli.inverse.fast.rival import MetalRival
from dctmc_cli.inverse.joint import JointDescent, JointState
from dctmc_cli.inverse.learned import LearnedSolver, LearnedState, is_worth_trying_first
from dctmc_cli.inverse.rough import fitted_noise
from dctmc_cli.inverse.solver import Restart, State
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.numerics.device import device_errors
from dctmc_cli.numerics.precision import full_precision
from dctmc_cli.plugins.solver import PluginState
from dctmc_cli.priors.denoiser import Denoise
from dctmc_cli.problem.plan import RunStage
from dctmc_cli.problem.pool import Pool
from dctmc_cli.problem.problem import Image, Problem
from dctmc_cli.runner.arguments import (
    ConfigLike,
    DataLike,
    ImageLike,
    as_bytes,
    as_data,
    check_functions,
    started,
)
from dctmc_cli.runner.experiment.conclusion import conclusion
from dctmc_cli.runner.experiment.learned import with_learned
from dctmc_cli.runner.experiment.recording import Moment, Row, history_row, result_of
from dctmc_cli.runner.experiment.refits import (
    absorbing_model,
    first_weak_end,
    may_yet_absorb,
    uneven_noise,
)
from dctmc_cli.runner.experiment.travel_times import (
    agrees_with_picks,
    cut_short,
    from_picks,
    is_in_vain,
    is_more_certain,
    with_other_distance,
)
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import FirstImage, pose
from dctmc_cli.signals import postponed

log = logging.getLogger(__name__)

Progress = Callable[[Row], None]
#: Is called with each row and the image χ of that step, in the grid's shape.
Watch = Callable[[Row, Array], None]
#: The stages that may start the solver again, once it has finished.
REFITS = "absorption", "outliers", "weights", "learned"


class Inversion:
    """Checks its input on construction, computes in `run`, and reports in `result`.

    The truth stays here, for η_χ: the solver is given a `Problem`, which has none.
    """

    def __init__(
        self,
        config: Config,
        data: Dataset,
        start: FirstImage | StoredResult | None = None,
        max_memory: int | None = None,
        denoise: Denoise | None = None,
        device: str = "cpu",
    ) -> None:
        self.config, self.posed = config, pose(config, data, start, max_memory, denoise, device)
        self.problem, self.data = self.posed.problem, self.posed.data
        self.grid, self.budget, self.plan = self.problem.grid, self.posed.budget, self.problem.plan
        self._joint: JointDescent | None = None
        self._after_step: Progress | None = None
        self._on_image: Watch | None = None
        self.moment = Moment()
        #: The `image`, or the last of the REFITS that the run has reached.
        self.stage: str = "image"
        # Until their gains are divided out, good channels may look dead or loud.
        waits = "instrument" in self.plan.stages and not self.plan.screens_first
        self._use(UsedData.unscreened(data) if waits else UsedData.of(data, self.plan))
        self._clock = time.perf_counter()

    @property
    def _empty(self) -> Image:
        return Image.unfitted(self.problem.unknowns.reference)

    def resume(self, result: StoredResult, state: State, stage: str) -> None:
        columns = {name: column.tolist() for name, column in result.history.items()}
        rows = tuple(
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        self.moment, self.stage = Moment(state, rows, result.noise_level), stage
        self.problem = self.problem.suited_to(state.image.chi)
        if result.correction is not None and not isinstance(state, JointState):
            self._use(UsedData.of(self.data, self.plan, result.correction))
        if result.left_out is not None or result.noise_law is not None:
            self._use(self._used.going_on_from(result))
        self._clock = time.perf_counter() - rows[-1]["seconds"]

    def _record(self, state: State, problem: Problem) -> None:
        """Add the row of a `state` of that problem."""
        rows, seconds = self.moment.rows, time.perf_counter() - self._clock
        if isinstance(state, PluginState):
            seconds = state.seconds
        row = history_row(self.posed, len(rows), state, problem.loss.measurements.rms, seconds)
        self.moment = Moment(state, (*rows, row), self._noise(problem))

    def _noise(self, problem: Problem) -> float | None:
        """A migration's frequencies are too many and too close for the noise to be told of each."""
        if self.plan.verdict == "echoes":
            return None
        # Each frequency keeps its estimate, so this only works them out side by side.
        problem.each_frequency(lambda frequency: frequency.noise or 0.0)
        return overall_noise(problem.frequencies)

    def _report(self) -> None:
        row, state = self.moment.rows[-1], self.moment.state
        if self._on_image and state:
            self._on_image(dict(row), state.image.chi.reshape(self.grid.shape).copy())
        if self._after_step:
            self._after_step(row)

    def _from_start(self) -> Problem:
        """The problem with its own start, or with the image of a state that cannot be taken up."""
        state, posed = self.moment.state, self.posed.problem
        if isinstance(state, Restart) and posed.unknowns.has_moved(state.image.chi):
            return self.problem.started_at(state.image.model)
        if isinstance(state, DriverState) and state.initial is not None and not state.taken_over:
            return self.problem.started_at(state.initial)
        if self.problem.plan.starts == posed.plan.starts:
            return self.problem
        plan = replace(self.problem.plan, starts=posed.plan.starts)
        return replace(self.problem, start=posed.start, plan=plan)

    def _counted(self, state: JointState) -> int:
        """The joint descent's steps that count towards solver.iterations: no calibration does."""
        return state.steps * (self.plan.joint_stage != "calibration")

    def _fit_first_arrivals(self) -> None:
        self.posed = self.posed.with_arrivals()
        unknowns = replace(self.problem.unknowns, reference=self.posed.problem.unknowns.reference)
        self.problem = replace(self.problem, unknowns=unknowns)

    def _fit_instrument(self) -> Result | None:
        """Step the joint descent until it has settled, and hand its end to the chosen method."""
        if self._used.correction is not None:
            return None
        self.problem = self._from_start()
        self._joint = joint = JointDescent(self.problem)
        state = self.moment.state
        try:
            state = joint.step(state) if isinstance(state, JointState) else joint.start()
            while not state.settled:
                self._record(state, joint.stages(state).problem)
                self._report()
                if is_in_vain(self.posed, self.moment):
                    return from_picks(self.posed, self.moment)
                if state.iterate and self._counted(state) >= (
                    self.config.solver.iterations or np.inf
                ):
                    break
                state = joint.step(state)
        except BREAKDOWNS as error:
            log.warning("the instrument's fit has broken off, and is kept as it was: %s", error)
            values = state.values if isinstance(state, JointState) else ()
            state = JointState(image=self._empty, stage="start", values=values, settled=True)
        self._hand_over(joint, state)
        return None

    def _hand_over(self, joint: JointDescent, settled: JointState) -> None:
        correction = joint.correction(settled)
        if self.plan.screens_first:
            used = self._used.corrected(correction)
        else:
            used = UsedData.of(self.data, self.plan, correction)
        problem = used.posed_in(self.problem.suited_to(settled.image.chi))
        if settled.descent and isinstance(used.correction, Alignment):
            # The descent's problem has these very data, and has worked out their curvature.
            problem = joint.stages(settled).problem
        solver = self.config.solver.build(problem)
        state: State = Restart(image=self._empty, stage="start")
        # Screening the corrected data may leave out a frequency that the descent has used.
        same_band = len(problem.frequencies) == len(self.problem.frequencies)
        if isinstance(solver, Driver) and settled.descent and settled.iterate and same_band:
            state = solver.take_over(settled.descent, settled.iterate, self._counted(settled))
        with postponed():
            self._use(used, problem)
            self.moment, self._joint = replace(self.moment, state=state), None

    def _fit_noise(self) -> None:
        if self._used.noise_law is None and (law := fitted_noise(self.problem)) is not None:
            self._use(replace(self._used, noise_law=law))

    def _solve(self) -> None:
        """Step until the solver has finished, or until a mistake in the data is certain."""
        self.problem = problem = self._from_start()
        solver = self.config.solver.build(problem)
        while (state := self.moment.state) is None or state.status is None:
            before = state
            try:
                fresh = state is None or isinstance(state, Restart)
                state = solver.start() if fresh else solver.step(state)
                if isinstance(before, Restart) and isinstance(state, DriverState):
                    state = replace(state, iteration=before.iteration)
            except BREAKDOWNS as error:
                state = state or State(image=self._empty, stage="start")
                state = replace(state, status="diverged", reason=f"a step broke down ({error})")
            watched = state if isinstance(state, DriverState) and state.status is None else None
            weak = problem.may_absorb and first_weak_end(problem, before, state)
            if weak and self._found_absorption(weak):
                return self._solve()
            if self.plan.watches and watched and first_stall(watched.misfits, self._noise(problem)):
                if self._found_outliers(state.image):
                    return self._solve()
                cause = find_cause(problem, min(watched.misfits), GROSS, self.data.confirmed)
                if cause and cause.certain and not MetalRival(Stages(problem)).fits:
                    reason = f"{cause.sentence}. The run was cut short"
                    state = replace(state, status="stagnated", reason=reason, accounted=True)
            self._record(state, problem)
            self._report()

    def _use(self, used: UsedData, problem: Problem | None = None) -> None:
        self._used, self.problem = used, problem or used.posed_in(self.problem)

    def _is_due(self, stage: RunStage) -> bool:
        """Whether the plan has that stage, and the run has not gone past it."""
        stages = self.plan.stages
        return stage in stages and self.stage not in stages[stages.index(stage) + 1 :]

    def _start_again(self, used: UsedData, model: Model | None = None) -> None:
        """From that `model`, or else from the run's own start."""
        image = Image.unfitted(model or self.problem.unknowns.nearest(self._empty.model))
        again = Restart(image=image, stage="start", iteration=self._end.iteration)
        with postponed():
            self._use(used, used.posed_in(self.problem.suited_to(image.chi)))
            self.moment = replace(self.moment, state=again)

    def _found_absorption(self, image: Image) -> bool:
        """Prepare to go on with a complex image, if the real one's residual calls for that."""
        if (start := absorbing_model(self.problem, image, self.data.confirmed)) is not None:
            log.info("the data show absorption")
            self._start_again(self._used, start)
        return start is not None

    def _solve_with_absorption(self) -> None:
        if may_yet_absorb(self.problem, self._end) and self._found_absorption(self._end.outcome):
            self._solve()

    def _solve_with_weights(self) -> None:
        end, used = self._end, self._used
        law = uneven_noise(self.problem, end, used.measurements) if used.noise_law is None else None
        if law is not None:
            log.info("fitting again with a weight for each entry")
            start = end.outcome.model if end.status == "converged" else None
            self._start_again(replace(used, noise_law=law), start)
            self._solve()

    def _found_outliers(self, image: Image) -> bool:
        """Leave out the entries that steered the fit, if any did, and prepare to fit again."""
        if not self._is_due("outliers"):
            return False
        if image.misfit <= EXACT_MISFIT or image.model.conductor is not None:
            return False
        try:
            predicted = self.problem.predict(image)
        except ForwardSolveError:
            return False
        if used := self._used.without_outliers(predicted):
            log.info("fitting again without %d outliers", used.outliers)
            self._start_again(used)
        return used is not None

    def _solve_without_outliers(self) -> None:
        while self._found_outliers(self._end.outcome):
            self._solve()

    def _fall_back_on_picks(self) -> Result:
        """The image of the picks, unless the waveforms' agrees with them and improves on it."""
        state, arrivals = self._end, self.posed.arrivals
        assert arrivals is not None
        if state.status == "converged" and agrees_with_picks(arrivals, state.outcome.chi):
            result = self._concluded()
            if result.exit_code or is_more_certain(arrivals, result):
                return with_other_distance(self.posed, result)
        return from_picks(self.posed, self.moment)

    def _run_learned(self, default: State | None) -> LearnedState:
        assert self.posed.learned is not None
        solver, state = LearnedSolver(self.problem, self.posed.learned, default), self.moment.state
        while not isinstance(state, LearnedState) or state.status is None:
            state = solver.step(state) if isinstance(state, LearnedState) else solver.start()
            if default is None and state.status and state.variances is None:
                break
            self._record(state, self.problem)
            self._report()
        return state

    def _try_learned_prior_first(self) -> Result | None:
        state = self.moment.state
        begun = isinstance(state, LearnedState) and state.default is None
        if not (begun or (state is None and is_worth_trying_first(self.problem))):
            return None
        if self._run_learned(None).variances is not None:
            return self._concluded()
        self._start_again(self._used)
        return None

    def _solve_with_learned_prior(self) -> None:
        end = self._end
        self._run_learned(end.default if isinstance(end, LearnedState) else end)

    def _concluded(self) -> Result:
        result = conclusion(self.problem, end := self._end, self.result(), self._used.notes)
        if self.posed.learned and isinstance(end, LearnedState):
            return with_learned(result, self.posed.learned, end)
        return result

    @property
    def _end(self) -> State:
        assert self.moment.state is not None
        return self.moment.state

    @device_errors()
    @full_precision()
    def run(
        self,
        after_step: Progress | None = None,
        pool: Pool | None = None,
        on_image: Watch | None = None,
    ) -> Result:
        """Go through the plan's stages, calling `after_step` with each new row of the history.

        A resumed run passes over the refits that had ended. Its other stages find their work done.
        """
        self.problem = replace(self.problem, pool=pool or Pool())
        self._after_step, self._on_image = after_step, on_image
        try:
            return self._through_stages()
        finally:
            # A function that writes checkpoints holds this object. That reference cycle would keep
            # the arrays of every run of a sweep.
            self._after_step = self._on_image = None

    def _through_stages(self) -> Result:
        self.posed.warn_of_unused()
        warn_of(coarse_grid(self.problem.operator))
        warn_of(inseparable(self.problem))
        stages: dict[RunStage, Callable[[], Result | None]] = {
            "first-arrivals": self._fit_first_arrivals,
            "instrument": self._fit_instrument,
            "noise": self._fit_noise,
            "learned-first": self._try_learned_prior_first,
            "image": self._solve,
            "picks": self._fall_back_on_picks,
            "absorption": self._solve_with_absorption,
            "outliers": self._solve_without_outliers,
            "weights": self._solve_with_weights,
            "learned": self._solve_with_learned_prior,
        }
        # The stage `image` would take the learned prior's state for its own solver's.
        for stage in self.plan.stages[-1 if self.stage == "learned" else 0 :]:
            if stage in REFITS and not self._is_due(stage):
                continue
            self.stage = stage if stage in REFITS else self.stage
            if result := stages[stage]():
                break
        else:
            result = self._concluded()
        warn_of(result.caveats)
        return result

    def result(self) -> Result:
        """The solver's image so far, as `interrupted` unless the solver has finished."""
        moment, used = self.moment, self._used
        state = moment.state or State(image=self._empty, stage="start")
        if self._joint and isinstance(state, JointState):
            used = replace(used, correction=self._joint.correction(state))
        rows = moment.rows or (history_row(self.posed, 0, state, used.measurements.rms, 0.0),)
        return result_of(self.posed, replace(moment, state=state, rows=rows), used)

    def best_so_far(self) -> Result:
        """For a run that is stopped. An image from picks is tested, and the waveforms' is not."""
        if self.posed.arrivals and self.moment.rows:
            result = cut_short(self.posed, self.moment)
            warn_of(result.caveats)
            return result
        return replace(self.result(), status="interrupted")


def invert(
    config: ConfigLike,
    data: DataLike,
    *,
    start: ImageLike | None = None,
    max_memory: int | str | None = None,
    progress: Progress | None = None,
    prior: Denoise | None = None,
    on_image: Watch | None = None,
    device: str = "auto",
) -> Result:
    """Reconstruct χ on the config's grid, and write nothing.

    Args:
        config: A config, its file or a mapping. It needs only a grid, in the data's unit of length.
        data: A data set, its file, or a mapping of the arguments of `from_arrays`.
        start: χ in the grid's shape, or an earlier result on any grid; or a file as for `--start`.
        max_memory: In bytes, or as in "4GB".
        progress: Is called with each new row of the history, as a dict.
        prior: A denoiser to use as the prior, as `denoise(image, strength)`. It gets a real image
            in the grid's shape and the RMS of the noise to remove, and returns the cleaner image.
            A PyTorch module gets tensors, and so does a function whose attribute `tensors` is true.
        on_image: Is called as `on_image(row, chi)`, with each new row and a copy of its image.
        device: auto, cpu, cuda, cuda:N or torch-cpu.

    Returns:
        The result, even if it does not explain the data: check its `status` and `caveats`.

    Raises:
        InputError: If the config does not suit the data, or does not fit in memory.
    """
    check_functions(progress=progress, on_image=on_image)
    config, first = started(config, start)
    inversion = Inversion(config, as_data(data), first, as_bytes(max_memory), prior, device)
    return inversion.run(progress, on_image=on_image)
