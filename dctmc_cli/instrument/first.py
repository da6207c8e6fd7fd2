"""The instrument before there is an image, from the direct wave or from a camera's borders."""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.direct_wave import clear_pairs, direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.blocks import BLOCKS
from dctmc_cli.instrument.fit import InstrumentFit
from dctmc_cli.instrument.model import Instrument, Values
from dctmc_cli.instrument.sample import draw_sample
from dctmc_cli.instrument.selection import has_smooth_gains, selected
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.problem.loss import Loss
from dctmc_cli.problem.problem import Image, Problem


def _fit_of(
    instrument: Instrument, loss: Loss, values: Values, pairs: Array, scattered: Array | float = 0.0
) -> InstrumentFit:
    """On the `pairs` (detectors, sources), for a sample whose Φ is taken to be `scattered`."""
    data, (survey, wavenumbers) = instrument.data, instrument.geometry(values)
    recorded = np.where(
        pairs, data.scattered + direct_fields(data.survey, data.wavenumbers), np.nan
    )
    ideal = direct_fields(survey, wavenumbers) + scattered
    simulated = replace(data, survey=survey, wavenumbers=wavenumbers)
    sample = draw_sample(recorded, ideal, simulated, held_out=loss.held_out)
    return InstrumentFit(instrument, sample, loss, values)


def _measured(data: Measurements) -> Array:
    return np.asarray(np.isfinite(data.scattered).any(axis=0))


def _from_clear_pairs(instrument: Instrument, loss: Loss, grid: Grid | None) -> Values:
    values, data = instrument.estimates(), instrument.data
    fit = _fit_of(instrument, loss, values, clear_pairs(_measured(data), data.survey, grid))
    return fit.joined(fit.fit(selected(fit, values).values).values, [])


def first_values(instrument: Instrument, problem: Problem) -> Values:
    """For a `problem` that holds the data as they were recorded."""
    if not instrument.has_channels:
        return instrument.estimates()
    if problem.medium.immersed and "first-arrivals" not in problem.plan.stages:
        return _from_clear_pairs(instrument, problem.loss, problem.grid)
    # No ray misses the ground, or any medium that goes on, so the starting model stands in for it.
    blank = Image.unfitted(problem.unknowns.reference)
    fit = _fit_of(instrument, problem.loss, {}, _measured(instrument.data), problem.predict(blank))
    best = fit.fit(selected(fit, {}).values)
    if has_smooth_gains(fit, best):
        return fit.joined({}, list(instrument.required))
    return fit.joined(best.values, [])


def roughly_calibrated(data: Measurements) -> Measurements:
    """With their gains and the wave speed from the direct wave, before there is even a grid."""
    names = ("pulse", "responses", "wave-speed")
    blocks = tuple(name for name in names if BLOCKS[name].serves(data, True))
    instrument = Instrument(data, blocks, blocks)
    return instrument.correction(_from_clear_pairs(instrument, Loss(data), None)).applied(data)
