"""Fitting the instrument along with an image, for any method to invert the corrected data.

The direct wave gives a first calibration. Then first-order steps fit an image, with the gains
eliminated inside each evaluation, and the calibration is fitted again given that image.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dctmc_cli.data.calibration import Calibration, Part, Refit, direct_fields
from dctmc_cli.data.direct_wave import clear_pairs, rough_calibration
from dctmc_cli.inverse.rough import rough_image
from dctmc_cli.numerics import Array
from dctmc_cli.problem.loss import FreeGains
from dctmc_cli.problem.problem import ROUGH, Image, Problem, tolerance_for

#: At most so many rounds. They end once one changes the corrected data by this share of the misfit.
ROUNDS, SETTLED = 6, 0.35
#: A round's steps: as many as take this many voxel-pairs of transducers, within these limits.
WORK, STEPS = 3e7, (5, 25)
#: Positions or the wave speed are fitted unasked if that cuts the misfit to this share.
ASKED_FOR = 0.9


def _what_the_data_ask(refit: Refit, at: Calibration) -> Calibration:
    """Each part is dropped in turn, and stays out unless it is missed."""
    best = refit.fit(at, ("gains", "positions", "wave-speed"))
    for part in ("positions", "wave-speed"):
        without = refit.fit(best, tuple(p for p in best.fitted if p != part))
        if ASKED_FOR * refit.misfit(without) < refit.misfit(best):
            best = without
    return best


def calibrate(
    problem: Problem, parts: tuple[Part, ...] | None, report: Callable[[Image], None]
) -> Calibration:
    """With no `parts` given, the gains are fitted, and whatever else the data ask for."""
    data, grid = problem.loss.measurements, problem.grid
    total = data.scattered + direct_fields(data.survey, data.wavenumbers)
    clear = clear_pairs(np.isfinite(total).any(axis=0), data.survey, grid)
    if not problem.medium.immersed:
        # No ray misses a medium that goes on, and the waves do not arrive along straight ones.
        parts, clear = ("gains",), np.isfinite(total).any(axis=0)
    parts = ("gains",) if data.survey.moving else parts
    gains = parts is None or "gains" in parts
    any_speed = parts is None or "wave-speed" in parts

    def effect(image: Image, at: Calibration) -> Array:
        """1 + Φ/G₀."""
        moved = replace(
            problem.operator.within(image.slack), survey=at.survey, wavenumbers=at.wavenumbers
        )
        fields = moved(image.model, tolerance_for(ROUGH))
        with np.errstate(invalid="ignore"):
            return 1 + fields / direct_fields(at.survey, at.wavenumbers)

    known = np.ones(total.shape)
    if not problem.medium.immersed:
        blank = Image(
            problem.unknowns.blank(), 1.0, np.arange(grid.size), True, problem.unknowns.density
        )
        known = effect(blank, Calibration.nominal(data))
    at = rough_calibration(data, clear, any_speed, known)
    if not gains:
        at = replace(Calibration.nominal(data), wavenumbers=at.wavenumbers)
    refit = Refit(data, np.where(clear, total, np.nan), known, any_speed)
    at, image = refit.fit(at, parts) if parts else _what_the_data_ask(refit, at), None
    size = grid.size * len(total) * sum(clear.shape)
    steps = int(np.clip(WORK / size, *STEPS))
    # In a large volume nearly every pair is clear, and an image would add nothing but time.
    for _ in range(0 if problem.by_shots else ROUNDS):
        corrected = at.applied(data)
        own = problem.with_data(corrected)
        if gains:
            own = replace(own, loss=FreeGains(corrected, problem.loss.noise_level))
        image = rough_image(own, steps, image, report)
        refit = Refit(data, total, effect(image, at), any_speed)
        at = refit.fit(at, parts) if parts else _what_the_data_ask(refit, at)
        change = np.nanmean(np.abs(at.applied(data).scattered - corrected.scattered) ** 2)
        if change < (SETTLED * image.misfit * corrected.rms) ** 2:
            break
    return at
