"""The loop that every solver runs in: history, progress, and the result at any moment."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dctmc_cli.appraisal.caveats import inseparable
from dctmc_cli.config.schema import Config
from dctmc_cli.data.alignment import better_shift, first_alignment
from dctmc_cli.data.calibration import Calibration
from dctmc_cli.data.frequency import EXACT_MISFIT, overall_noise
from dctmc_cli.diagnosis.cause import GROSS, find_cause, first_stall
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.inverse.calibrating import calibrate
from dctmc_cli.inverse.solver import Restart, State
from dctmc_cli.numerics import Array
from dctmc_cli.problem.pool import Pool
from dctmc_cli.problem.problem import Image
from dctmc_cli.runner.experiment.conclusion import assessed, explained
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.geometry import warn_if_coarse
from dctmc_cli.runner.setup.posing import pose
from dctmc_cli.signals import postponed

log = logging.getLogger(__name__)

#: One line of the history: iteration, stage, misfit, eta_phi, active_voxels, seconds, eta_chi.
Row = dict[str, Any]
Progress = Callable[[Row], None]
#: A camera is moved at most so many times: after a fit's first step, or at its end, if that cuts
#: the residual's energy to these shares.
REALIGNMENTS, EARLY, LATE = 8, 0.85, 0.5


@dataclass(frozen=True, eq=False)
class Moment:
    """A state with the history up to it. They change together, whenever a signal may come."""

    state: State | None = None
    rows: tuple[Row, ...] = ()
    noise_level: float | None = None


class Inversion:
    """Checks its input on construction, computes in `run`, and reports in `result`.

    The truth stays here, for η_χ: the solver is given a `Problem`, which has none.
    """

    def __init__(
        self,
        config: Config,
        data: Dataset,
        start: Result | None = None,
        max_memory: int | None = None,
    ) -> None:
        self.config, self.posed = config, pose(config, data, start, max_memory)
        self.problem, self.data, self.budget = (
            self.posed.problem,
            self.posed.data,
            self.posed.budget,
        )
        self.grid, self._screens = self.problem.grid, self.problem.plan.uses("screening")
        searches = config.solver.family in ("fast", "gauss-newton")
        self._stops_early = searches and config.solver.model_error is None and not data.faults
        self._empty = Image(self.problem.unknowns.blank(), 1.0, np.arange(self.grid.size))
        self.moment = Moment()
        self._use(UsedData.of(data, self._screens and not self.posed.calibrates))
        self._clock = time.perf_counter()

    def resume(self, result: StoredResult, state: State) -> None:
        columns = {name: column.tolist() for name, column in result.history.items()}
        rows = tuple(
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        )
        self.moment = Moment(state, rows, result.noise_level)
        if result.calibration is not None:
            self._use(UsedData.of(self.data, self._screens, result.calibration))
        if result.alignment is not None:
            self._use(UsedData.aligned(self.data, result.alignment))
        if result.left_out is not None:
            self._use(self._used.without(result.left_out))
        self._clock = time.perf_counter() - rows[-1]["seconds"]

    def _row(self, iteration: int, stage: str, image: Image) -> Row:
        row = {
            "iteration": iteration,
            "stage": stage,
            "misfit": image.misfit,
            "eta_phi": image.misfit * self._unit_misfit,
            "active_voxels": len(image.voxels),
            "seconds": time.perf_counter() - self._clock,
        }
        return row | {"eta_chi": self.data.truth.error(image.chi)} if self.data.truth else row

    def _solve(self, after_step: Progress | None) -> State:
        """Step until the solver has finished, or until a mistake in the data is certain."""
        self.problem = problem = replace(
            self.problem, start=self.posed.problem.start, plan=self.posed.problem.plan
        )
        state = self.moment.state
        if isinstance(state, Restart) and problem.unknowns.has_moved(state.image.chi):
            self.problem = problem = problem.started_at(state.image.model)
        solver = self.config.solver.build(problem)
        while (state := self.moment.state) is None or state.status is None:
            try:
                fresh = state is None or isinstance(state, Restart)
                state = solver.start() if fresh else solver.step(state)
            except np.linalg.LinAlgError as error:
                state = state or State(image=self._empty, stage="start")
                state = replace(state, status="diverged", reason=f"a step broke down ({error})")
            rows = (*self.moment.rows, self._row(len(self.moment.rows), state.stage, state.image))
            noise = overall_noise(problem.frequencies)
            stepped_once = len(_misfits(rows)) == len(("start", "opening", "step"))
            if stepped_once and self._realigned(state.image, EARLY):
                return self._solve(after_step)
            # Shot by shot, the tests would cost as much as the run.
            watches = self._stops_early and state.status is None and not problem.by_shots
            if watches and first_stall(_misfits(rows), noise):
                if self._found_outliers(state.image):
                    return self._solve(after_step)
                cause = find_cause(problem, min(_misfits(rows)), GROSS, self.data.confirmed)
                if cause and cause.certain:
                    reason = f"{cause.sentence}. The run was cut short"
                    state = replace(state, status="stagnated", reason=reason, accounted=True)
            self.moment = replace(self.moment, state=state, rows=rows, noise_level=noise)
            if after_step:
                after_step(rows[-1])
        return state

    def _use(self, used: UsedData) -> None:
        self._used, gains = used, used.calibration and "gains" in used.calibration.fitted
        self.problem = self.problem.with_data(used.measurements, gains_fitted=bool(gains))
        self._unit_misfit = used.measurements.rms / (
            self.data.truth.contrast if self.data.truth else 1
        )

    def _start_again(self, used: UsedData) -> None:
        with postponed():
            self._use(used)
            self.moment = replace(self.moment, state=Restart(image=self._empty, stage="start"))

    def _calibrate(self, after_step: Progress | None) -> None:
        """A run that is stopped in this stage repeats it."""

        def report(image: Image) -> None:
            row = self._row(len(self.moment.rows), "calibration", image)
            self.moment = Moment(
                Restart(image=image, stage="calibration"), (*self.moment.rows, row)
            )
            if after_step:
                after_step(row)

        parts = self.config.calibration and self.config.calibration.fit
        try:
            calibration = calibrate(
                self.problem, tuple(dict.fromkeys(parts)) if parts else None, report
            )
        except (np.linalg.LinAlgError, ForwardSolveError, FloatingPointError):
            log.warning("the calibration broke down: the data are not like the direct wave")
            calibration = Calibration.nominal(self.data.measurements)
        self._start_again(UsedData.of(self.data, self._screens, calibration))

    def _found_outliers(self, image: Image, predicted: Array | None = None) -> bool:
        """Leave out the entries that steered the fit, if any did, and prepare to fit again."""
        if not self._screens or image.misfit <= EXACT_MISFIT or image.conductor is not None:
            return False
        try:
            predicted = self.problem.predict(image) if predicted is None else predicted
        except ForwardSolveError:
            return False
        if used := self._used.without_outliers(predicted):
            log.info("fitting again without %d outliers", used.outliers)
            self._start_again(used)
        return used is not None

    def _realigned(self, image: Image, worth: float) -> bool:
        """Move the camera to where the image says it was, if elsewhere, and prepare to fit
        again."""
        fits, alignment = (
            sum(row["stage"] == "start" for row in self.moment.rows),
            self._used.alignment,
        )
        if alignment is None or self.config.solver.family != "fast" or fits > REALIGNMENTS:
            return False
        move = better_shift(self._used.measurements, self.problem.operator, image.chi, worth)
        if move is not None:
            log.info(
                "fitting again, with the camera moved by %s", np.array2string(move, precision=2)
            )
            self._start_again(
                UsedData.aligned(self.data, replace(alignment, shift=alignment.shift + move))
            )
        return move is not None

    def run(self, after_step: Progress | None = None, pool: Pool | None = None) -> Result:
        """Step until the solver has finished, calling `after_step` with each new row."""
        self.problem = replace(self.problem, pool=pool or Pool())
        self.posed.warn_of_unused()
        warn_if_coarse(self.problem.operator)
        for caveat in inseparable(self.problem):
            log.warning("%s", caveat.message)
        if self.posed.calibrates and self._used.calibration is None:
            self._calibrate(after_step)
        aligns = self._used.alignment is None
        if aligns and (alignment := first_alignment(self.data.measurements)):
            self._use(UsedData.aligned(self.data, alignment))
        while True:
            state = self._solve(after_step)
            try:
                predicted = self.problem.predict(state.outcome)
            except ForwardSolveError as error:
                result, reason = self.result(), f"the image cannot be simulated: {error}"
                status = "diverged" if result.exit_code == 0 else result.status
                result = replace(result, status=status, reason=reason)
                break
            refit = self._found_outliers(state.outcome, predicted)
            if not (refit or (not state.accounted and self._realigned(state.outcome, LATE))):
                result = replace(self.result(), predicted=predicted)
                result = assessed(self.problem, result, self._used.notes)
                break
        for caveat in result.caveats:
            log.warning("%s", caveat.message)
        return (
            result
            if state.accounted and not self.data.faults
            else explained(self.problem, self.config.solver.family, result)
        )

    def _shaped(self, values: Array | None) -> Array | None:
        return None if values is None else values.reshape(self.grid.shape)

    def result(self) -> Result:
        """The best image so far, as `interrupted` unless the solver has finished."""
        state, rows = self.moment.state, self.moment.rows
        image = state.outcome if state else self._empty
        rows = rows or (self._row(0, "start", image),)
        return Result(
            chi=image.chi.reshape(self.grid.shape),
            grid=self.grid,
            active=self.grid.image(image.voxels, np.ones(1, bool)).reshape(self.grid.shape),
            status=(state and state.status) or "interrupted",
            reason=(state and state.reason) or "stopped early; continue with --resume",
            method=self.config.solver.label,
            misfit=image.misfit,
            noise_level=self.moment.noise_level,
            history={name: np.array([row[name] for row in rows]) for name in rows[0]},
            data=self.data,
            config=self.config.resolved(),
            fingerprint=self.posed.fingerprint,
            left_out=self._used.left_out if self._used.left_out.any() else None,
            calibration=self._used.calibration,
            alignment=self._used.alignment,
            density=self._shaped(image.density),
            conductor=self._shaped(image.conductor),
            initial=self._shaped(self.posed.initial),
            validation_misfit=image.validation.misfit if image.validation else None,
            plan=self.posed.problem.plan.summary(),
            memory_limit=self.budget.limit,
        )


def _misfits(rows: tuple[Row, ...]) -> list[float]:
    """Those of the fit in hand, which may not be the run's first."""
    first = max((n for n, row in enumerate(rows) if row["stage"] == "start"), default=0)
    return [row["misfit"] for row in rows[first:]]


def invert(
    config: Config,
    data: Dataset,
    *,
    start: Result | None = None,
    max_memory: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Reconstruct χ on the config's grid, and write nothing.

    Args:
        config: Needs only a grid, in the data's unit of length.
        data: From `simulate`, `read_data`, or one of the `from_` functions.
        start: An earlier result to begin from, on any grid.
        max_memory: In bytes.
        progress: Is called with each new row of the history, as a dict.

    Returns:
        The result, even if it does not explain the data: check its `status` and `caveats`.

    Raises:
        InputError: If the config does not suit the data, or does not fit in memory.
    """
    return Inversion(config, data, start, max_memory).run(progress)
