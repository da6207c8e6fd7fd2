"""Which of a trace's waves is its first arrival, as its neighbours tell.

A first arrival's time is continuous in the positions: a step h of one end changes it by at most
h·the slowness there. So a wave that no neighbour has is noise, and one that comes much later than a
neighbour's first arrival is not the first.
"""

import numpy as np
from scipy.spatial import KDTree

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct

#: A wave is compared with the NEAR nearest traces of its own shot, and as many of its receiver.
NEAR = 4
#: It is confirmed if at least AGREEING of those have it, or half of them where they are fewer.
AGREEING = 3
#: A pick is held against the REACH nearest of its shot, to see whether it is late.
REACH = 24
#: Less the uniform medium's time, two picks agree within SLOPE·slowness·step + their errors.
SLOPE = 0.5


def _nearest(groups: Array, places: Array, count: int) -> tuple[Array, Array]:
    """The numbers (n, count) of the nearest `places` (n, ndim) in the same group, and the steps to
    them. Where a group has too few, the step is NaN."""
    apart = 2 * np.linalg.norm(np.ptp(places, axis=0)) or 1.0
    points = np.column_stack([places, 2 * apart * groups])
    steps, numbers = KDTree(points).query(points, range(2, count + 2), distance_upper_bound=apart)
    return numbers % len(places), np.where(np.isfinite(steps), steps, np.nan)


def is_crosstalk(times: Array, distances: Array, period: float) -> Array:
    """Which `times` (n, waves) are the trigger's, with which near and far traces begin at once."""
    first = times[:, 0]
    if np.isnan(first).all():
        return np.zeros(times.shape, bool)
    same, (near, far) = np.abs(times - np.nanmedian(first)), np.percentile(distances, [10, 90])
    same = same < period / 8
    everywhere = min(same[distances <= near, 0].mean(), same[distances >= far, 0].mean()) > 0.5
    # Where the distances hardly differ, the arrivals themselves come at once, with nothing after.
    return same & (everywhere and np.isfinite(times[same[:, 0], 1]).mean() > 0.5)


def first_confirmed(waves: Array, sources: Array, detectors: Array, slowness: float) -> Array:
    """Each trace's time and error (2, n) among those of its `waves` (2, n, waves), or NaN."""
    picks = np.full(waves.shape[:2], np.nan)
    # A dead trace is no witness, so the neighbours are the nearest that have any wave.
    live = np.flatnonzero(np.isfinite(waves[0]).any(axis=1))
    sources, detectors, (times, errors) = sources[live], detectors[live], waves[:, live]
    times = times - slowness * np.linalg.norm(detectors - sources, axis=1)[:, None]
    shots = distinct(sources)[1]
    near, steps = np.concatenate(
        [_nearest(shots, detectors, NEAR), _nearest(distinct(detectors)[1], sources, NEAR)], axis=2
    )
    needed = np.minimum(AGREEING, np.isfinite(steps).sum(axis=1, keepdims=True) // 2)
    # Any two waves would agree across a wide gap.
    steps = np.minimum(steps, 2 * np.median(np.nan_to_num(steps, nan=np.inf), axis=0))
    votes = np.zeros(times.shape, int)
    for others, step in zip(near.astype(int).T, steps.T, strict=True):
        allowed = SLOPE * slowness * step[:, None, None] + errors[..., None] + errors[others, None]
        votes += np.any(np.abs(times[..., None] - times[others, None]) < allowed, axis=2)
    confirmed = np.isfinite(times) & (votes >= needed)
    first = np.arange(len(live)), confirmed.argmax(axis=1)
    times, errors = np.where(confirmed[first], times[first], np.nan), errors[first]
    # Each shot may have its own trigger, so only its own picks can show that one of them is late.
    others, steps = _nearest(shots, detectors, REACH)
    latest = times[others] + slowness * steps + 2 * (errors[others] + errors[:, None])
    kept = np.isfinite(times) & (np.sum(times[:, None] > latest, axis=1) < 2)
    picks[:, live[kept]] = waves[:, live[kept], first[1][kept]]
    return picks
