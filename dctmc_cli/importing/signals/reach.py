"""Whether the direct wave reaches each receiver before its record ends."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.signals.pulse import Pulse
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: A survey's far offsets may outrun its record. If more than MOST·all the traces do, the positions,
#: the speed or the clock are wrong.
MOST = 0.9


def _ends(own: Traces) -> Array:
    return own.starts + own.samples / own.rate


def unreached(own: Traces, slowness: float, pulse: Pulse | None) -> Array:
    """The traces (count,) that end before the `pulse`, or before a wave that is sent at time 0."""
    return (pulse.arrival(own.distances) if pulse else slowness * own.distances) > _ends(own)


def check_reach(
    path: Path, files: list[Traces], slowness: float, metres: float, confirmed: bool
) -> None:
    """Refuse a scan whose receivers are out of reach. If the arrivals have `confirmed` the
    positions and the speed, only the clock is off, and a delay cancels or is fitted.

    `metres` is the files' unit of length, in metres.
    """
    distances = np.concatenate([own.distances for own in files])
    late = np.concatenate([unreached(own, slowness, None) for own in files])
    if late.sum() <= MOST * np.count_nonzero(distances):
        return
    usual, end = np.median(distances[late]), np.median(np.concatenate([*map(_ends, files)])[late])
    fault = (
        f"{path}: the wave cannot arrive within the record: it takes {usual * slowness:.3g} s to "
        f"receivers that are {usual * metres:,.4g} m from their source, and the "
        f"record ends at {end:.3g} s"
    )
    if not confirmed:
        raise InputError(
            f"{fault}; check the positions and --length-unit, --wave-speed and the sample rate, "
            "or add --start-time if the record begins late"
        )
    log.warning("%s; as the arrivals follow the distances, it is taken to begin late", fault)
