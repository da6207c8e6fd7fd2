"""The times of the first arrivals."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.numerics import Array

#: Transducers lie in a well if their spread across it < STRAIGHT·the distance between the wells.
STRAIGHT = 0.15
#: Each of the ROUNDS rounds of a robust fit weights a residual r by 1/√(1 + (r/(OUTLIER·σ))²).
OUTLIER, ROUNDS = 2.0, 5
#: A first fit takes only the sharpest SHARP per cent of the picks.
SHARP = 70


@dataclass(frozen=True, eq=False)
class Picks:
    """Each pair's `times` (detectors, sources) and their `errors`, in seconds; NaN with no pick."""

    times: Array
    errors: Array


def in_two_wells(sources: Array, detectors: Array) -> bool:
    """Whether the sources lie along one line, and the detectors along another one beside it."""
    if sources.shape[1] != 2 or detectors.ndim != 2 or min(len(sources), len(detectors)) < 3:
        return False
    middles = [side.mean(axis=0) for side in (sources, detectors)]
    centred = np.vstack([sources - middles[0], detectors - middles[1]])
    across = np.linalg.svd(centred, full_matrices=False)[2][-1]
    return bool(np.std(centred @ across) < STRAIGHT * abs((middles[1] - middles[0]) @ across))


def path_lengths(survey: Survey) -> Array:
    """Of the straight rays (detectors, sources)."""
    return np.linalg.norm(survey.ray_ends - survey.sources, axis=2)


def sharpest_picks(errors: Array, among: Array) -> Array:
    """A mask of those `among` the picks that have the least `errors`. The others are faint: they
    come late, or are on a later wave, and are mostly at long distances."""
    return among & (errors <= np.percentile(errors[among], SHARP))


def robust_weights(residuals: Array) -> Array:
    """Cauchy's factors on the rows of a fit, for `residuals` over their stated errors."""
    spread = 1.48 * np.median(np.abs(residuals)) or 1.0
    return 1 / np.hypot(1, residuals / (OUTLIER * spread))


def robust_line(x: Array, y: Array, errors: Array) -> tuple[float, float]:
    """The slope and the intercept of y against x."""
    weights = 1 / errors
    for _ in range(ROUNDS):
        slope, intercept = np.polyfit(x, y, 1, w=weights)
        weights = robust_weights((y - slope * x - intercept) / errors) / errors
    return float(slope), float(intercept)
