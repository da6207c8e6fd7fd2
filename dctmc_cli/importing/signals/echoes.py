"""Traces that hold only echoes: recognising them, their ringing, and the frequencies they need."""

import logging
from pathlib import Path

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.outlook import FLAT
from dctmc_cli.importing.signals.pulse import Pulse, Sample
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: The strongest arrival is an echo if its d(time)/d(distance) < MOVEOUT·the medium's slowness.
MOVEOUT = 0.7
#: Where the direct wave would be, the envelope of echoes is under QUIET·its peak.
QUIET = 0.1
#: Above ULTRASOUND Hz, a row of elements is a probe and no seismic line.
ULTRASOUND = 2e4
#: Ringing is shut out only until it is under FADED·its peak. A sum over many pairs shows echoes
#: that its tail hides in each trace.
FADED = 0.3
#: Echoes get at most MOST frequencies, or more while Φ has under MOST_ENTRIES entries. A difference
#: of scans around a sample is held to MOST_AROUND in the same way.
MOST, MOST_AROUND, MOST_ENTRIES = 600, 32, 2**22
#: The band of echoes ends at EDGE·the peak amplitude, which widens a Gaussian pulse by 3%, or where
#: their power is under OVER_NOISE·the noise's.
EDGE, OVER_NOISE = 0.05, 0.5
#: Flat layers cancel at the same frequencies in every trace. So the band goes on across a gap, to
#: any tooth within an octave of the peak that has over TOOTH·its power.
TOOTH = 0.25
#: The band lies within WIDEST·its peak's frequency. A Ricker wavelet's runs from 0.14 to 2.4.
WIDEST = 1 / 8, 3
#: An echo may come at the very end of a record, so only the last TAPER·samples are tapered.
TAPER = 0.02


def _duration(sample: Sample) -> float:
    """How long a trace's strongest pulse, by itself, stays over half its height."""
    envelopes = sample.timed[0]
    runs = np.cumsum(envelopes <= 0.5, axis=1)
    own = (runs == np.take_along_axis(runs, envelopes.argmax(axis=1)[:, None], 1)) & (
        envelopes > 0.5
    )
    return float(np.median(own.sum(axis=1))) / sample.like.rate


def is_profile(files: list[Traces]) -> bool:
    """Whether one transducer was moved, or two side by side at a fixed offset."""
    if files[0].plane_waves:
        return False
    sources, detectors = np.hstack([own.ends for own in files])
    offsets = detectors - sources
    apart, travel = np.linalg.norm(offsets, axis=1).mean(), sources - sources.mean(axis=0)
    if not travel.any() or not apart:
        return bool(travel.any())
    # Two that face each other through the sample are offset across their way, and not along it.
    _, spread, axes = np.linalg.svd(travel, full_matrices=False)
    along = axes[spread > FLAT * spread[0]]
    beside = len(along) < sources.shape[1] and np.linalg.norm(along @ offsets[0]) > apart / 2
    return bool(beside and np.ptp(offsets, axis=0).max() < FLAT * apart)


def hold_echoes(files: list[Traces], sample: Sample, slowness: float) -> bool:
    """Whether they come from a flat array that sends and receives, and lack its direct wave.

    A seismic survey may have a weak direct wave too, but is inverted with a starting model. A probe
    hears itself, and may ring or pass a surface wave where the direct wave would be.
    """
    if files[0].section or files[0].detectors.ndim != 2:
        return False
    points = np.vstack(
        [side for own in files for side in (own.detectors, own.sources)[: 2 - own.plane_waves]]
    )
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    envelopes, distances, starts = sample.timed
    if len(distances) < 8 or not np.ptp(distances) or spread[-1] > FLAT * spread[0]:
        return False
    hertz, amplitude = sample.spectrum
    if np.any(sample.distances == 0) and hertz[amplitude.argmax()] > ULTRASOUND:
        return True
    pulse = _duration(sample)
    picks = starts + envelopes.argmax(axis=1) / sample.like.rate
    late = np.mean(picks > slowness * distances + 2 * pulse) > 0.9
    times, aligned = sample.aligned(slowness)
    direct = np.median(aligned[:, (times > -pulse) & (times < 2 * pulse)], axis=0).max(initial=0)
    level = np.polyfit(distances, picks, 1)[0] < MOVEOUT * slowness
    return bool(late and level and direct < QUIET)


def ring_down(sample: Sample, slowness: float) -> Pulse | None:
    """What the record holds around the direct wave's time, if anything, until it has faded."""
    _, distances, starts = sample.timed
    # Whatever a record that begins late holds first is an echo.
    if not len(distances) or np.median(starts - slowness * distances) > (
        pulse := _duration(sample)
    ):
        return None
    times, aligned = sample.aligned(slowness)
    stack, early = aligned.mean(axis=0), np.flatnonzero((times > -pulse) & (times < 3 * pulse))
    floor = 2 * np.percentile(sample.timed[0], 20)
    if stack[early].max(initial=0) < QUIET / 2 + floor:
        return None
    peak = early[np.argmax(stack[early])]
    rest = stack[peak:]
    if peak == early[-1]:
        return None
    # It ends once it has faded, or where the first echoes make the stack rise again.
    ended = (rest < FADED * stack[peak] + floor) | (rest > 1.5 * np.minimum.accumulate(rest))
    end = peak + int(np.argmin(rest[: np.argmax(ended) + 1]))
    return Pulse(slowness, float(times[peak]), pulse, float(times[end] - times[peak]) + pulse)


def echo_band(path: Path, sample: Sample, band: tuple[float, float] | None) -> Array:
    """The lowest and the highest frequency of the echoes, within the `band` if one is given.

    Summing many traces brings out echoes that no single one shows, so if nothing stands above the
    noise, all is kept.
    """
    (hertz, amplitude), allowed = sample.spectrum, sample.within(path, band)
    # Several echoes in one trace cancel at some frequencies, which must not end the band.
    power = ndimage.uniform_filter1d(amplitude**2, len(hertz) // 32 + 1)
    noise = np.percentile(power[1:], 15)
    excess = (power - noise) * allowed
    # The peak is sought in the octave with the most energy, since a slow drift of the baseline, or
    # the pulser's pick-up, has a high but narrow one.
    sums = np.cumsum(excess.clip(0))
    top = hertz[np.argmax(sums - sums[np.searchsorted(hertz, hertz / 2)])]
    peak = int(np.argmax(excess * hertz * (hertz >= top / 2) * (hertz <= top)))
    strong = excess > max(EDGE**2 * excess[peak], OVER_NOISE * noise)
    if strong[peak] and not band:
        runs, ratios = ndimage.label(strong)[0], hertz / hertz[peak]
        teeth = runs[strong & (excess > TOOTH * excess[peak]) & (ratios > 1 / 2) & (ratios < 2)]
        first, last = hertz[np.isin(runs, teeth)][[0, -1]]
        allowed &= (
            (hertz >= first) & (hertz <= last) & (ratios >= WIDEST[0]) & (ratios <= WIDEST[1])
        )
    return hertz[allowed][[0, -1]]


def close_frequencies(path: Path, band: Array, duration: float, echoes: bool, pairs: int) -> Array:
    """Across the `band`, 1/`duration` apart, so that no delay of the record aliases onto another.

    Transducers around a sample tell depths apart by themselves, and can do with fewer.
    """
    count = int(np.ceil(np.ptp(band) * duration)) + 1
    most = max(MOST if echoes else MOST_AROUND, min(MOST_ENTRIES // pairs, 4 * MOST))
    if echoes and count > most:
        middle, half = band.mean(), (most - 1) / duration / 2
        band = np.array([middle - half, middle + half])
        log.warning(
            "%s: the record is so long that only %.4g to %.4g Hz are kept, which blurs the depth; "
            "shorten the traces",
            path,
            *band,
        )
    hertz = np.linspace(band[0], band[-1], min(count, most))
    log.info("%s: chose %d frequencies from %.6g to %.6g Hz", path, len(hertz), hertz[0], hertz[-1])
    return hertz
