"""A grid for a migration: over the depths that the record reaches, or among the transducers."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.pairs import Outlook
from dctmc_cli.data.echoes import EchoTraces, Profile
from dctmc_cli.data.gate import REACH, STANDS_OUT
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.numerics import Array

#: The grid reaches BEYOND_ENDS·width past the array.
BEYOND_ENDS = 0.15
#: A box of over MOST_VOXELS is cut to the depths whose power exceeds ECHO·the strongest.
MOST_VOXELS, ECHO = 250_000, 1e-3
#: An echo is a wall's if the pairs agree on it, with stack > COHERENT·mean.
COHERENT = 0.5


@dataclass(frozen=True, eq=False)
class Box:
    """Its corners (ndim,), and the depth of a `wall` before which it ends."""

    low: Array
    high: Array
    wall: float | None = None


def _reached(traces: EchoTraces, outlook: Outlook, depths: Array) -> Array:
    """The mask of the `depths` whose echo is in the record of at least a quarter of the pairs."""
    (first, last), some = traces.recorded, traces.some
    paths = traces.pairs[some].by_walls(outlook, depths)
    shares = np.mean((paths >= first[some, None]) & (paths <= last), axis=0)
    return shares >= shares.max() / 4


def _back_wall(profile: Profile, echoes: Array, farthest: float, margin: float) -> float | None:
    """The depth at which the strongest echo begins, if it is flat and other `echoes` lie before it.

    Beyond the depth `farthest`, the echo of a point is as flat as a wall's.
    """
    top = int(np.argmax(profile.stack))
    if profile.depths[top] > farthest or profile.stack[top] < COHERENT * profile.mean[top]:
        return None
    faint = profile.stack[:top] < ECHO * profile.stack[top]
    begins = profile.depths[:top][faint].max(initial=0)
    return float(begins) if np.any(echoes & (profile.depths < begins - margin)) else None


def _after_ringing(profile: Profile, reached: Array, margin: float) -> float | None:
    """The first depth at which the ringing's tail is fainter than some echo that lies deeper."""
    depths, stack = profile.depths[reached], profile.stack[reached]
    deeper = np.append(np.maximum.accumulate(profile.mean[reached][::-1])[::-1], np.inf)
    # The mute's own flank rises first.
    tails = ndimage.maximum_filter1d(stack, 2 * np.searchsorted(profile.depths, margin) + 1)
    faint = tails < deeper[np.searchsorted(depths, depths + margin)]
    return float(depths[np.argmax(faint)]) if len(depths) else None


def echo_box(dataset: Dataset, spacing: float) -> Box:
    """What to image with voxels of that size."""
    traces = EchoTraces.of(dataset.measurements, dataset.record)
    positions, outlook = traces.pairs.survey.positions, traces.outlook
    low, high = positions.min(axis=0), positions.max(axis=0)
    wavelength = 2 * np.pi / traces.k.real.mean()
    if outlook is None:
        margin = np.minimum(wavelength / 2, (high - low) / 10)
        return Box(low + margin, high - margin)
    # A row of transducers in 3D tells nothing of the direction across it.
    beyond = BEYOND_ENDS * outlook.width * (high - low > spacing)
    low, high = low - beyond, high + beyond
    # One frequency tells the depth only by focusing, and so about as far as the array is wide.
    near, far, wall = 0.0, outlook.width, None
    if np.isfinite(traces.recorded[1]):
        profile, margin = traces.profile(outlook), REACH * traces.pulse_length / 2
        reached = _reached(traces, outlook, profile.depths)
        near, far = profile.depths[reached][[0, -1]]
        echoes = reached & (profile.mean >= STANDS_OUT * np.percentile(profile.mean[reached], 10))
        wall = _back_wall(profile, echoes, outlook.width**2 / (4 * wavelength), margin)
        far = far if wall is None else wall - margin
        if np.isfinite(traces.record.mute):
            near = _after_ringing(profile, reached & (profile.depths <= far), margin) or near
        echoes &= (profile.mean > ECHO * profile.mean.max()) & (profile.depths < far)
        columns = np.prod(np.maximum(np.delete(high - low, outlook.axis) / spacing, 1))
        if columns * (far - near) / spacing > MOST_VOXELS and echoes.any():
            near, far = (profile.depths[echoes][[0, -1]] + [-margin, margin]).clip(near, far)
    near = max(near, min(wavelength, far / 4))
    ends = outlook.level + outlook.sign * np.array([near, max(far, near + spacing)])
    low[outlook.axis], high[outlook.axis] = np.sort(ends)
    return Box(low, high, wall)
