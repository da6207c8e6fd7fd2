"""What the direct wave says of an instrument, before there is any image."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.rays import clearance
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.model.background import ascending
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: The share of each transducer's pairs, those that pass farthest from the centre, taken as clear.
CLEAR = 0.33
#: The wave speed is searched within (1 ± SPEED_RANGE)·the stated one, in up to SPEED_STEPS steps.
SPEED_RANGE, SPEED_STEPS = 0.15, 150
#: The search uses at most TRANSDUCERS transducers of each side.
TRANSDUCERS = 64


def direct_fields(survey: Survey, wavenumbers: Array) -> Array:
    """G₀ (frequencies, detectors, sources), NaN where a detector sits on a source."""
    return np.array([survey.direct(complex(k)) for k in wavenumbers])


def clear_pairs(
    measured: Array, survey: Survey, grid: Grid | None = None, fewest: int = 3
) -> Array:
    """Of the `measured` pairs (detectors, sources), those that the target disturbs least, and at
    least the `fewest` of each transducer's."""
    distance = clearance(survey, grid or Grid((1,) * survey.ndim, 0.0, tuple(survey.middle)))
    distance = np.where(measured, distance, -1)
    ranks = [np.argsort(np.argsort(-distance, axis), axis) for axis in (0, 1)]
    firsts = [
        r < np.maximum(CLEAR * measured.sum(a, keepdims=True), fewest) for a, r in enumerate(ranks)
    ]
    return measured & (firsts[0] | firsts[1])


@dataclass(frozen=True)
class Likeness:
    """How well phases match the direct wave's, gains aside: 1 at best, and less as they scatter.

    That is as `stated`, `conjugated`, and at `best`, with the wave speed times `speed`.
    """

    stated: float
    conjugated: float
    best: float
    speed: float


def direct_likeness(field: Array, survey: Survey, k: complex) -> Likeness:
    """For one frequency's total field (detectors, sources), NaN at the pairs to leave out."""
    d, s = (evenly(n, TRANSDUCERS) for n in field.shape)
    few = survey.subset(s, d)
    phasors = np.sign(np.nan_to_num(field[np.ix_(d, s)] + 0 * few.direct(k)))
    most = np.linalg.norm(np.abs(phasors), 2) or 1

    def match(phasors: Array, speed: float) -> float:
        model = np.sign(np.nan_to_num(few.direct(k / speed)))
        return float(np.linalg.norm(phasors * model.conj(), 2) / most)

    size = k.real * np.linalg.norm(np.ptp(few.positions, axis=0))
    count = int(np.clip(4 * SPEED_RANGE * size, 10, SPEED_STEPS)) // 2 * 2 + 1
    speed, reach = 1.0, SPEED_RANGE
    for steps in (count, 11, 11):
        speeds = speed + np.linspace(-reach, reach, steps)
        speed, reach = max(speeds, key=lambda v: match(phasors, v)), 2 * reach / (steps - 1)
    # A best speed at the end of the range is no maximum at all.
    speed = speed if abs(speed - 1) < SPEED_RANGE else 1.0
    return Likeness(match(phasors, 1), match(phasors.conj(), 1), match(phasors, speed), speed)


def searched_speed(data: Measurements, clear: Array) -> float:
    """The wave speed over the stated one, from the lowest frequency's `clear` pairs."""
    lowest = min(ascending(data.wavenumbers), key=lambda n: np.isnan(data.scattered[n]).all())
    k = complex(data.wavenumbers[lowest])
    total = np.where(clear, data.scattered[lowest] + data.survey.direct(k), np.nan)
    return direct_likeness(total, data.survey, k).speed
