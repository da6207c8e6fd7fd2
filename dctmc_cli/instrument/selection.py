"""Which blocks stay: those without which the held-out data are predicted clearly worse."""

import numpy as np
from scipy.spatial import KDTree

from dctmc_cli.instrument.fit import Fitted, InstrumentFit
from dctmc_cli.instrument.model import Values
from dctmc_cli.numerics import Array

#: A block stays if the held-out misfit with it is under WORTH_KEEPING times that without it.
WORTH_KEEPING = 0.93
#: A block that displaces the sample stays at WORTH_DISPLACING, since the image hides most of it.
WORTH_DISPLACING = 0.99
#: Such a block joins if it removes over IMITATED times the energy of the propagator's error. That
#: error is of second order in the contrast, so a linear filter can imitate little of it.
IMITATED = 0.15
#: Gains are smooth if their neighbours' means leave at most SMOOTH times their own misfit.
SMOOTH = 1.5


def _without(
    fit: InstrumentFit, values: Values, name: str, earlier: Values, frozen: tuple[str, ...]
) -> Fitted:
    """With the smaller blocks that it includes in its place, from their `earlier` values if any."""
    blocks = fit.instrument.blocks
    smaller = [key for key in blocks[name].includes if key in blocks]
    others = {key: parameters for key, parameters in values.items() if key != name}
    others |= {key: earlier[key] for key in smaller if key in earlier}
    return fit.fit(fit.joined(others, smaller), frozen)


def selected(
    fit: InstrumentFit, values: Values, frozen: tuple[str, ...] = (), worth: float = WORTH_KEEPING
) -> Fitted:
    """All the blocks that are not `frozen` are fitted, and then dropped in turn unless missed.

    The result has not seen the sample's tests; `fit.fit` then takes those in too.
    """
    fit, blocks = fit.for_testing(), fit.instrument.blocks
    tried = [name for name in blocks if name not in frozen]
    tried = [name for name in tried if name in values or not blocks[name].needs_estimate]
    included = {smaller for name in tried for smaller in blocks[name].includes}
    largest = [name for name in tried if name not in included]
    kept = {name: parameters for name, parameters in values.items() if name not in included}
    best = fit.fit(fit.joined(kept, largest), frozen)
    for name in reversed(tried):
        if name in best.values and name not in fit.instrument.required:
            smaller = _without(fit, best.values, name, values, frozen)
            joined = blocks[name].displaces and name in values
            if (WORTH_DISPLACING if joined else worth) ** 2 * smaller.unseen <= best.unseen:
                best = smaller
    return best


def is_promising(fit: InstrumentFit, at: Fitted, names: tuple[str, ...], least: float) -> bool:
    """Whether one step on the named blocks alone gains half of what they must, and of `least`.

    It spares most scans the many fits of a selection.
    """
    fit = fit.for_testing()
    new = fit.fit(fit.joined(at.values, list(names)), tuple(at.values), once=True)
    return at.unseen - new.unseen > max(least, (1 - WORTH_KEEPING**2) * at.unseen) / 2


def with_displacing(fit: InstrumentFit, at: Fitted, floor: float, noise: float) -> Fitted:
    """With the blocks that displace the sample, if they predict the tests better.

    The image must have converged: an unfinished one leaves as much for them to explain. `floor` is
    the mean square residual that the propagator's own error leaves, and `noise` that of the noise.
    """
    fit, blocks = fit.for_testing(), fit.instrument.blocks
    names = [name for name, block in blocks.items() if block.displaces and name not in at.values]
    new = fit.fit(fit.joined(at.values, names), tuple(at.values), once=True)
    if names and not fit.loss.linear:
        # In intensities a pupil imitates part of any unknown error too, and would then wander. Its
        # usual terms alone are evidence, and they imitate only their share of the propagator's.
        usual = {name: blocks[name].usual for name in names}
        new = fit.judged(new.values | {name: new.values[name] * usual[name] for name in names})
        floor = max(np.concatenate([*usual.values()]).mean() * floor, at.unseen - noise - floor)
    least = max(IMITATED * floor, (1 - WORTH_DISPLACING**2) * at.unseen)
    return new if at.unseen - new.unseen > least else at


def _neighbours_mean(gains: Array, positions: Array) -> Array:
    """Of gains (frequencies, transducers), over each transducer's two nearest."""
    if len(positions) < 3:
        return gains
    return gains[:, KDTree(positions).query(positions, [2, 3])[1]].mean(axis=2)


def has_smooth_gains(fit: InstrumentFit, at: Fitted) -> bool:
    """Whether the lowest frequency's gains change so little from one transducer to the next that
    the sample could have caused them, as layers do. An instrument's own errors are rough."""
    calibration, sample = fit.instrument.calibration(at.values), fit.sample
    f, d, s = sample.entries
    g, h = calibration.detector_gains, calibration.source_gains
    smooth_g = _neighbours_mean(g, calibration.survey.detectors)
    smooth_h = _neighbours_mean(h, calibration.survey.sources)
    model, k = fit.model(at.values), sample.wavenumbers.real[f]
    misfits = [
        np.linalg.norm((sample.recorded - field)[k == k.min()])
        for field in (model, model * (smooth_g / g)[f, d] * (smooth_h / h)[f, s])
    ]
    return bool(misfits[1] <= SMOOTH * misfits[0])
