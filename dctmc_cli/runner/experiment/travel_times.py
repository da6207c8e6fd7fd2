"""A survey with picks ends with their own image, unless the waveforms have improved on it."""

from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.verdict import percent
from dctmc_cli.files.provenance import TRAVEL_TIMES
from dctmc_cli.inverse.joint import JointDescent
from dctmc_cli.inverse.linear.first_arrivals import ArrivalImage
from dctmc_cli.inverse.solver import State
from dctmc_cli.numerics import Array
from dctmc_cli.runner.experiment.recording import Moment, history_row, result_of
from dctmc_cli.runner.experiment.uncertainty import Residual
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed

#: Rays bend and waves heal, so the right image may miss the picks by OVER_RAYS times what their own
#: image does.
OVER_RAYS = 1.5
#: The picks' image explains them if it leaves at most UNDER_UNIFORM of a uniform medium's miss.
UNDER_UNIFORM = 0.6


def agrees_with_picks(arrivals: ArrivalImage, chi: Array) -> bool:
    return arrivals.rays.miss(chi) <= OVER_RAYS * arrivals.rays.miss(arrivals.chi)


def from_picks(posed: Posed, moment: Moment, waveforms: str) -> Result:
    """The result that holds the picks' image. `waveforms` says what was wrong with the other."""
    arrivals, problem, shape = posed.arrivals, posed.problem, posed.problem.grid.shape
    assert arrivals is not None
    image, rays = problem.image_of(problem.start_model()), arrivals.rays
    used = UsedData.unscreened(posed.data, JointDescent(problem).correction_for(image))
    problem = used.posed_in(problem)
    predicted = problem.predict(image)
    image = replace(image, misfit=Residual.of(problem, predicted).misfit)
    miss, uniform = rays.miss(image.chi), rays.miss(0 * image.chi)
    explained = miss <= max(
        UNDER_UNIFORM * uniform, OVER_RAYS * np.median(rays.errors) / rays.speed
    )
    reason = (
        f"the image {'explains' if explained else 'does not explain'} the first arrivals: it "
        f"misses them by {miss:.2g} s, and a uniform medium does by {uniform:.2g} s. It misses "
        f"the waveforms by {percent(image.misfit)}"
    )
    reason += "" if explained else ". Check the positions, or give your own --picks"
    state = State(
        image=image,
        stage=TRAVEL_TIMES,
        status="converged" if explained else "stagnated",
        reason=reason,
    )
    last = moment.rows[-1]
    row = history_row(posed, last["iteration"] + 1, state, used.measurements.rms, last["seconds"])
    # A ray averages over its first Fresnel zone.
    zone = np.sqrt(2 * np.pi / problem.operator.background.k.real * np.median(rays.lengths))
    found = [
        *caveats.left_out(used.notes),
        *(caveats.travel_times(waveforms, zone) if explained else ()),
    ]
    caveats.warn_of(found)
    return replace(
        result_of(posed, Moment(state, (*moment.rows, row)), used),
        predicted=predicted,
        caveats=tuple(found),
        uncertainty=arrivals.deviation.reshape(shape),
        broad_share=np.ones(shape, np.float32),
        correlation_length=arrivals.length,
    )
