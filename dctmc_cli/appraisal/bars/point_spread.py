"""The width of a point-spread function."""

import numpy as np

from dctmc_cli.numerics import Array


def full_width(ahead: Array, behind: Array, longest: float) -> float:
    """At half of the maximum, in voxels, from the profiles that lead away from the point itself.

    The peak may lie beside the point. Where the grid ends on one side, the other stands for both.
    """
    profile, peak = np.append(behind[:0:-1], ahead), len(behind) - 1
    while higher := [
        n for n in (peak - 1, peak + 1) if 0 <= n < len(profile) and profile[n] > profile[peak]
    ]:
        peak = higher[0]
    half, reaches = profile[peak] / 2, []
    for side in (profile[peak:], profile[peak::-1]):
        if half > 0 and len(below := np.flatnonzero(side < half)):
            last, first = side[below[0] - 1 : below[0] + 1]
            reaches.append(below[0] - (half - first) / (last - first))
    return float(np.clip(2 * np.mean(reaches), 1, longest)) if reaches else longest
