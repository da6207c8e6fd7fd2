"""A survey with picks ends with their own image, unless the waveforms have improved on it."""

from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.verdict import Status, percent
from dctmc_cli.files.provenance import TRAVEL_TIMES
from dctmc_cli.inverse.joint import JointDescent, JointState
from dctmc_cli.inverse.linear.first_arrivals import ArrivalImage
from dctmc_cli.inverse.solver import State
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Image
from dctmc_cli.problem.stopping import LEAST_PROGRESS, PATIENCE
from dctmc_cli.runner.experiment.recording import Moment, history_row, result_of
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed

#: Waves heal, so the right image may miss the picks by OVER_RAYS times what their own image misses
#: the held-out ones by, and that one by OVER_RAYS times their errors.
OVER_RAYS = 1.5
#: The picks' image predicts them if it leaves at most UNDER_UNIFORM of a uniform medium's miss.
UNDER_UNIFORM = 0.6
#: Why the image of the waveforms is not the result.
UNFINISHED = "the fit of the waveforms was cut short"
UNEXPLAINED = "no image explains the waveforms"
CONTRADICTED = "the image that fits the waveforms contradicts them, or is less certain"


def predicts_picks(arrivals: ArrivalImage) -> bool:
    """In uniform ground no image can gain on the uniform medium, so the picks' errors count too."""
    allowed = max(UNDER_UNIFORM * arrivals.uniform, OVER_RAYS * arrivals.stated_error)
    return arrivals.held_out <= allowed


def agrees_with_picks(arrivals: ArrivalImage, chi: Array) -> bool:
    return arrivals.miss(chi) <= OVER_RAYS * arrivals.held_out


def is_more_certain(arrivals: ArrivalImage, result: Result) -> bool:
    """Whether the waveforms' `result` has the smaller error bars, in the typical voxel."""
    bars = result.uncertainty
    return bars is not None and bool(np.median(bars) <= np.median(arrivals.deviation))


def is_in_vain(posed: Posed, moment: Moment) -> bool:
    """Whether the waveforms' image would not be kept, however long their fit went on: it has
    stalled on most of the frequencies, far from the picks."""
    state, arrivals = moment.state, posed.arrivals
    # A stated number of iterations is run out.
    if not arrivals or posed.config.solver.iterations:
        return False
    if not (isinstance(state, JointState) and state.descent and state.iterate):
        return False
    most = 2 * state.descent.frequencies > len(posed.data.measurements.with_signal)
    if not most or state.iterate.steps <= PATIENCE:
        return False
    before, now = (moment.rows[n]["misfit"] ** 2 for n in (-1 - PATIENCE, -1))
    return now > (1 - LEAST_PROGRESS) * before and not agrees_with_picks(arrivals, state.image.chi)


def with_other_distance(posed: Posed, result: Result) -> Result:
    """With error bars that hold the image at the other distance between the wells, if the picks
    suit one. That is a caveat, or a hint in the reason of a run that has failed."""
    if (other := posed.other_distance) is None:
        return result
    if (own := result.uncertainty) is not None:
        bars = np.hypot(own, other.change.reshape(own.shape))
        # The change is one shape over the whole section, so it does not average out.
        narrow = 0 if result.broad_share is None else (1 - result.broad_share) * own**2
        broad_share = (1 - narrow / np.maximum(bars**2, 1e-300)).astype(np.float32)
        result = replace(result, uncertainty=bars, broad_share=broad_share)
    if result.status in ("converged", "interrupted"):
        return replace(result, caveats=(*result.caveats, caveats.well_distance(other.sentence)))
    return replace(result, reason=f"{result.reason}. Also, {other.sentence}")


def _result(posed: Posed, moment: Moment, state: State, used: UsedData, waveforms: str) -> Result:
    """For a `state` that holds the picks' image, and follows the `moment`'s history."""
    arrivals, shape, last = posed.arrivals, posed.problem.grid.shape, moment.rows[-1]
    assert arrivals is not None
    row = history_row(posed, last["iteration"] + 1, state, used.measurements.rms, last["seconds"])
    found = [*caveats.left_out(used.notes)]
    if predicts_picks(arrivals):
        found += caveats.travel_times(
            waveforms, arrivals.zone, arrivals.bends, arrivals.late_picks, arrivals.shot_delays
        )
    result = replace(
        result_of(posed, Moment(state, (*moment.rows, row)), used),
        caveats=tuple(found),
        uncertainty=arrivals.deviation.reshape(shape),
        broad_share=np.ones(shape, np.float32),
        correlation_length=arrivals.correlation_length,
    )
    return with_other_distance(posed, result)


def cut_short(posed: Posed, moment: Moment) -> Result:
    """The `interrupted` result of a run whose waveforms have not been judged. Nothing is solved."""
    # The history begins with the misfit of the picks' image.
    image = replace(Image.unfitted(posed.problem.start_model()), misfit=moment.rows[0]["misfit"])
    state, used = State(image=image, stage=TRAVEL_TIMES), UsedData.unscreened(posed.data)
    return _result(posed, moment, state, used, UNFINISHED)


def from_picks(posed: Posed, moment: Moment) -> Result:
    """The result that holds the picks' image, after a fit of the waveforms that has ended."""
    arrivals, problem, end = posed.arrivals, posed.problem, moment.state
    assert arrivals is not None and end is not None
    image = problem.image_of(problem.start_model())
    used = UsedData.unscreened(posed.data, JointDescent(problem).correction_for(image))
    problem = used.posed_in(problem)
    predicted = problem.predict(image)
    image = problem.measured(image)[0]
    explained = predicts_picks(arrivals)
    reason = (
        f"the image {'predicts' if explained else 'does not predict'} the first arrivals that were "
        f"held out: it misses them by {arrivals.held_out:.2g} s, and a uniform medium does by "
        f"{arrivals.uniform:.2g} s. It misses the waveforms by {percent(image.misfit)}"
    )
    reason += "" if explained else ". Check the positions, or give your own --picks"
    status: Status | None = "converged" if explained else "stagnated"
    waveforms = CONTRADICTED if end.status == "converged" else UNEXPLAINED
    if end.accounted:
        status, reason, waveforms = end.status, f"{end.reason}. Meanwhile {reason}", UNFINISHED
    state = State(image=image, stage=TRAVEL_TIMES, status=status, reason=reason)
    return replace(_result(posed, moment, state, used, waveforms), predicted=predicted)
