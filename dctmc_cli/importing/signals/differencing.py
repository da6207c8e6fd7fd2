"""Φ from a scan and its reference: their difference, over the direct wave as the instrument sees
it.

Whatever has drifted between the two is a factor for each source, detector and frequency, and one
more wave speed: a delay is a phase that grows with frequency, and a reversed channel a gain of −1.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.data.direct_wave import clear_pairs, direct_fields
from dctmc_cli.data.gains import rough_gains
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.importing.signals.reference import spreading
from dctmc_cli.instrument.corrections import Calibration
from dctmc_cli.instrument.fit import InstrumentFit
from dctmc_cli.instrument.model import Instrument, Values
from dctmc_cli.instrument.paths import paths
from dctmc_cli.instrument.sample import draw_sample
from dctmc_cli.instrument.selection import selected
from dctmc_cli.numerics import Array
from dctmc_cli.problem.loss import Loss

#: A pair is left out where the reference's strength is under WEAK·its usual strength.
WEAK = 0.1
#: A drift is real if it is at least this large, and its fit predicts held-out pairs to within that
#: fraction of their change.
LEAST_DRIFT, EXPLAINED = 0.005, 0.5
#: The instrument's blocks that may change between two scans.
DRIFTING = ("pulse", "gains", "delays", "responses", "wave-speed")
#: A block is part of the drift if it multiplies the held-out misfit by WORTH_KEEPING or less. The
#: clear pairs hold a little of the target's field, which a block could otherwise take for drift.
WORTH_KEEPING = 0.7
#: Along clear paths of fewer wavelengths than this, a target that nearly fills the array acts just
#: as another wave speed would, and a real change of speed hardly acts at all.
SHORTEST_PATH = 2
#: In the words that describe it: a gain, and a phase in radians, that are worth naming.
GAIN, PHASE = 0.01, 0.015


@dataclass(frozen=True, eq=False)
class Drift:
    """The scan's direct wave is the reference's times `factor`, which has the data's shape."""

    factor: Array
    words: str
    blocks: tuple[str, ...]


def _described(at: Calibration, nominal: Measurements, speed: float | None) -> str:
    gains, k = at.gains[np.argmax(at.wavenumbers.real)], nominal.wavenumbers.real
    signs = np.sign(
        np.real(at.gains * np.sign(at.gains.sum(axis=(1, 2), keepdims=True)).conj())
    ).mean(0)
    found = []
    for noun, axis in (("detector", 1), ("source", 0)):
        if 0 < len(odd := np.flatnonzero(signs.mean(axis) < -0.9)) < signs.shape[1 - axis] / 2:
            found.append(f"{noun} {', '.join(map(str, odd))} (counting from 0) is reversed")
            gains = gains * np.expand_dims(np.where(signs.mean(axis) < -0.9, -1, 1), axis)
    common = np.median(np.abs(gains)) * np.sign(np.sign(gains).sum())
    if abs(np.log(abs(common))) > GAIN:
        found.append(f"its gain differs by {20 * np.log10(abs(common)):+.1f} dB")
    if abs(turn := np.angle(common)) > PHASE:
        lag = (
            f"a delay of {turn / k.max() / speed:.2g} s, give or take whole periods"
            if speed
            else f"{turn:.2g} rad"
        )
        found.append(f"its phase differs by {lag}")
    if (spread := np.std(gains / common)) > PHASE:
        found.append(
            f"gains or delays vary by {spread:.0%} from shot to shot or channel to channel"
        )
    if (ratio := at.speed_ratio(nominal)) != 1:
        found.append(f"its wave speed differs by {ratio - 1:+.2%}, as at another temperature")
    return "; ".join(found) or "small gains"


def _holds_on_clearest(fit: InstrumentFit, values: Values, clear: Array) -> bool:
    """Whether the other clear pairs predict the change of the very clearest.

    A target that nearly fills the array changes even the clear pairs, much as another gain and wave
    speed would. But its effect fades towards the clearest, and a drift's does not.
    """
    clearest = clear_pairs(clear, fit.sample.survey, fewest=2)[fit.sample.entries[1:]]
    if clearest.all():
        return True
    others = InstrumentFit(fit.instrument, replace(fit.sample, held_out=clearest), fit.loss, {})
    return others.fit(values).unseen < EXPLAINED**2 * others.judged({}).unseen


def drift(scan: Measurements, empty: Array, speed: float | None) -> Drift | None:
    """From the pairs that pass farthest from the target. Both fields are total ones."""
    survey, direct = scan.survey, direct_fields(scan.survey, scan.wavenumbers)
    with np.errstate(all="ignore"):
        total = direct * scan.scattered / empty
    total[~np.isfinite(total)] = np.nan
    clear = clear_pairs(np.isfinite(total).any(axis=0), survey)
    if min(survey.shape) < 8 or survey.phaseless or np.sum(clear) < 2 * sum(survey.shape):
        return None
    data = replace(scan, scattered=total - direct)
    speed_shows = not (survey.moving or survey.plane_waves) and (
        paths(survey)[0][clear].max() * scan.wavenumbers.real.max() > 2 * np.pi * SHORTEST_PATH
    )
    instrument = Instrument(data, DRIFTING[: None if speed_shows else -1], ("pulse",))
    sample = draw_sample(np.where(clear, total, np.nan), direct, data)
    fit = InstrumentFit(instrument, sample, Loss(data), {})
    if (change := fit.for_testing().judged({})).seen < LEAST_DRIFT**2:
        return None
    found = selected(fit, {}, worth=WORTH_KEEPING)
    if not found.unseen < EXPLAINED**2 * change.unseen:
        return None
    if "wave-speed" in found.values and not _holds_on_clearest(fit, found.values, clear):
        return None
    at = instrument.calibration(fit.fit(found.values).values)
    with np.errstate(invalid="ignore"):
        factor = at.gains * direct_fields(survey, at.wavenumbers) / direct
    return Drift(np.where(np.isfinite(factor), factor, 1), _described(at, data, speed), at.blocks)


def expected_direct(data: Measurements, in_3d: bool) -> Array:
    """The direct wave of the real transducers, up to a gain for each."""
    direct = direct_fields(data.survey, data.wavenumbers)
    with np.errstate(invalid="ignore"):
        return (
            direct * np.array([spreading(data.survey, k) for k in data.wavenumbers])
            if in_3d
            else direct
        )


def instrument_gains(field: Array, expected: Array) -> Array:
    """One for each frequency, detector and source, as a product. NaN in the `field` is left out."""
    pairs = zip(
        np.nan_to_num(field + 0 * expected), np.nan_to_num(expected + 0 * field), strict=True
    )
    return np.array([np.outer(*rough_gains(found, model)) for found, model in pairs])


def as_in_2d(data: Measurements, twinned: bool) -> Array:
    """Φ over the direct wave is weaker in 3D by √(r/L), for a path L between points r apart.

    L is first taken by way of the array's middle. If each frequency has a twin, the difference of
    the two corrects that to first order, since L is the wave's group delay.
    """
    survey, k = data.survey, data.wavenumbers.real[:, None, None]
    ends, middle = survey.ray_ends, survey.middle
    path = np.linalg.norm(ends - middle, axis=2) + np.linalg.norm(survey.sources - middle, axis=1)
    apart = np.linalg.norm(ends - survey.sources, axis=2)
    with np.errstate(all="ignore"):
        field = data.scattered * np.sqrt(path / apart)
        if twinned:
            carrier = direct_fields(survey, data.wavenumbers) * np.exp(1j * k * (path - apart))
            slope = np.subtract(*np.split(field / carrier, 2)) / np.subtract(*np.split(1j * k, 2))
            field += np.tile(slope, (2, 1, 1)) * carrier / (2 * path)
    return np.where(apart > 0, field, np.nan)


def scattered_part(
    path: Path, scan: Measurements, empty: Array, arrival: Array, in_3d: bool
) -> tuple[Array, Array, list[str]]:
    """G₀·(scan − empty)/arrival, its slope by the scan, and a note on what that left out.

    `arrival` is the reference's direct wave alone. Its echoes and crosstalk cancel in the
    difference.
    """
    direct = direct_fields(scan.survey, scan.wavenumbers)
    expected = expected_direct(scan, True) if in_3d else direct
    with np.errstate(all="ignore"):
        if scan.survey.face:
            # Beside a face the direct wave is weak, and is not as the model has it.
            arrival = expected * instrument_gains(arrival, expected)
        field, strength = direct * (scan.scattered - empty) / arrival, np.abs(arrival / expected)
        slope = direct / arrival
    if not np.any(np.abs(field) > 1e-12 * np.abs(direct)):
        raise InputError(f"{path}: is the same as the scan; give the one without the target")
    usual = [np.median(s[np.isfinite(s)]) if np.isfinite(s).any() else 0 for s in strength]
    weak = (strength < WEAK * np.array(usual)[:, None, None]) | np.isinf(field)
    notes = [f"{weak.sum():,} pairs: the reference is weak there"] * bool(weak.any())
    return np.where(weak, np.nan, field), slope, notes
