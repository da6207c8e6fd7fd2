"""Which data are kept from a fit until its last steps, so that they can test it."""

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct

#: The fraction of the shots or pairs that is held out.
FRACTION = 0.1


def held_out_shots(survey: Survey) -> Array:
    """A mask (1, sources) of evenly spaced shots, none of them at an end of the scan."""
    order = survey.order[1]
    number = max(1, round(FRACTION * len(order)))
    chosen = order[(len(order) * (np.arange(number) + 0.5) / number).astype(int)]
    return np.isin(np.arange(len(order)), chosen)[None]


def held_out_pairs(survey: Survey, measured: Array, fraction: float = FRACTION) -> Array:
    """A mask (detectors, sources) of the `measured` pairs, which holds each pair's reciprocal too.

    Each place gets a seeded turn around a circle, and a pair is chosen by the sum of its two. So
    every transducer loses the same fraction of its partners.
    """
    detectors = survey.shape[0]
    order = np.append(survey.order[0], detectors + survey.order[1])
    places = np.arange(len(order))
    if not (survey.plane_waves or survey.moving):
        places = distinct(np.vstack([survey.detectors, survey.sources])[order])[1]
    count = places.max() + 1
    turns = np.random.default_rng(0).permutation(count)[places][np.argsort(order)]
    sums = (turns[:detectors, None] + turns[detectors:]) % count
    below = np.cumsum(np.bincount(sums[measured], minlength=count))
    last = np.argmin(np.abs(below - fraction * below[-1]) + below[-1] * (below == 0))
    return measured & (sums <= last) & (2 * below[last] < below[-1])
