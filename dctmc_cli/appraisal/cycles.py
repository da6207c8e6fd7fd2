"""Cycle skipping: an image can fit the data closely, and delay the waves by a cycle too few."""

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.numerics import Array

#: Fewer rays than this, with over half a cycle of phase, are no witness.
FEWEST_RAYS = 20
#: The share of those rays, by their trust, that an image may leave half a cycle short.
SHORT = 0.5


def skips_cycles(frequency: FrequencyData, chi: Array) -> bool:
    """Whether the straight rays through χ (N,) lack the cycles that the unwrapped phase shows.

    The opposite is no fault: behind a small, strong body the wave heals, and shows less phase.
    """
    if (times := frequency.travel_times) is None:
        return False
    delayed = np.abs(times.phase) > np.pi
    if delayed.sum() < FEWEST_RAYS:
        return False
    rays = times.matrix(times.grid) @ (np.sqrt(1 + 4 * np.pi * chi + 0j).real - 1)
    short = (times.phase - rays) * np.sign(times.phase) > np.pi
    return bool(times.trust @ (short & delayed) > SHORT * (times.trust @ delayed))
