"""The instrument that a plan's blocks make up."""

from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.camera_model import CameraInstrument
from dctmc_cli.instrument.model import Instrument
from dctmc_cli.problem.plan import Plan


def planned_instrument(data: Measurements, plan: Plan) -> Instrument:
    kind = next(own for own in (Instrument, CameraInstrument) if {*plan.instrument} <= {*own.kinds})
    return kind(data, plan.instrument, plan.required)
