"""Fitting the instrument along with an image, for any method to invert the corrected data.

The direct wave gives a first calibration. Then first-order steps fit an image, with the gains
eliminated inside each evaluation, and the calibration is fitted again given that image.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import scattered_field
from dctmc_cli.solvers.base import Image, Problem
from dctmc_cli.solvers.data.calibration import Calibration, Part, Refit, direct_fields
from dctmc_cli.solvers.data.channel import channels_of
from dctmc_cli.solvers.data.direct_wave import clear_pairs, rough_calibration
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.linear.rays import ray_image

#: At most so many rounds. They end once one changes the corrected data by this share of the misfit.
ROUNDS, SETTLED = 6, 0.5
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


def _descend(problem: Problem, chi: Array | None, report: Callable[[Image], None]) -> Image:
    stages = Stages(problem, channels_of(problem))
    frequencies = stages.ladder[0] if chi is None else len(stages.channels)
    if chi is None:
        times = stages.channels[0].travel_times
        chi = (
            problem.start_image()
            if times is None or problem.initial is not None
            else ray_image(times)
        )
    size = problem.grid.size * sum(sum(channel.data.shape) for channel in stages.channels)
    steps = int(np.clip(WORK / size, *STEPS))
    stage = Stage("gradient", np.arange(problem.grid.size), frequencies, steps=steps)
    position = stages.begin(stage, chi)
    while not stages.finished(stage, position):
        stage, position = stages.advance(stage, position)
        report(stages.image(stage, position))
    return stages.image(stage, position)


def calibrate(
    problem: Problem, parts: tuple[Part, ...] | None, report: Callable[[Image], None]
) -> Calibration:
    """With no `parts` given, the gains are fitted, and whatever else the data ask for."""
    data, grid = problem.measurements, problem.grid
    total = data.scattered + direct_fields(data.survey, data.wavenumbers)
    clear = clear_pairs(np.isfinite(total).any(axis=0), data.survey, grid)
    gains = parts is None or "gains" in parts
    at = rough_calibration(data, clear, parts is None or "wave-speed" in parts)
    if not gains:
        at = replace(Calibration.nominal(data), wavenumbers=at.wavenumbers)
    refit = Refit(data, np.where(clear, total, np.nan), np.ones(total.shape))
    at, chi = refit.fit(at, parts) if parts else _what_the_data_ask(refit, at), None
    for _ in range(ROUNDS):
        corrected = at.applied(data)
        own = replace(problem, measurements=corrected, free_gains=gains, model_error=None)
        image = _descend(own, chi, report)
        chi, backend = image.chi, own.backend_of(image)
        fields = [
            scattered_field(grid, chi, at.survey, complex(k), backend, 1e-4) for k in at.wavenumbers
        ]
        with np.errstate(invalid="ignore"):
            refit = Refit(data, total, 1 + fields / direct_fields(at.survey, at.wavenumbers))
        at = refit.fit(at, parts) if parts else _what_the_data_ask(refit, at)
        change = np.nanmean(np.abs(at.applied(data).scattered - corrected.scattered) ** 2)
        if change < (SETTLED * image.misfit) ** 2 * np.nanmean(np.abs(corrected.scattered) ** 2):
            break
    return at
