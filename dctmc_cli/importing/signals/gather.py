"""The few traces that a data file keeps, for `plot data`."""

import numpy as np

from dctmc_cli.files.gather import Gather
from dctmc_cli.importing.signals.gating import Gate
from dctmc_cli.importing.signals.pulse import Pulse
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics.linalg import evenly

#: The gather that is kept has at most SHOWN[0] traces of SHOWN[1] samples.
SHOWN = 128, 1500


def shown_gather(own: Traces, gate: Gate, slowness: float, pulse: Pulse | None) -> Gather:
    """Its first shot, or all of a profile, with the largest value of each stretch of samples
    that is drawn as one."""
    profile = own.shape[0] == 1
    shot = np.flatnonzero(profile | (own.pairs[1] == own.pairs[1, 0]))
    shot, stride = shot[evenly(len(shot), SHOWN[0])], -(-own.samples // SHOWN[1])
    values = np.zeros((len(shot), own.samples // stride), np.float32)
    for numbers, block in own.blocks():
        block = own.levelled(block[kept := np.isin(numbers, shot)])
        block = (np.abs(block) if own.carrier else block)[:, : values.shape[1] * stride]
        block = np.nan_to_num(block).reshape(-1, values.shape[1], stride)
        peaks = np.take_along_axis(block, np.abs(block).argmax(axis=2, keepdims=True), 2)[..., 0]
        values[np.searchsorted(shot, numbers[kept])] = peaks / np.abs(peaks).max(
            1, keepdims=True, initial=1e-300
        )
    distances, lags = own.distances[shot], own.starts[shot] - own.starts[shot[0]]
    arrival = slowness * distances + (pulse.delay if pulse else 0)
    times = own.starts[shot[0]] + own.times[::stride][: values.shape[1]]
    ends = gate.ends(distances) - lags[:, None]
    return Gather(values, times, own.pairs[int(profile), shot], arrival - lags, ends)
