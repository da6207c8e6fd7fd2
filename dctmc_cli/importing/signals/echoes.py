"""Traces that hold only echoes: recognising them, their ringing, and the frequencies they need."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.importing.signals.pulse import Pulse, Sample
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: An array looks one way if its thickness is at most FLAT·its width.
FLAT = 0.15
#: The strongest arrival is an echo if its d(time)/d(distance) < MOVEOUT·the medium's slowness.
MOVEOUT = 0.7
#: Where the direct wave would be, the envelope of echoes is under QUIET·its peak.
QUIET = 0.1
#: Echoes get at most MOST frequencies, and a difference of scans around a sample MOST_AROUND.
MOST, MOST_AROUND = 600, 32


def hold_echoes(files: list[Traces], sample: Sample, slowness: float) -> bool:
    """Whether they come from a flat array that sends and receives, and lack its direct wave.

    A seismic survey may have a weak direct wave too, but is inverted with a starting model.
    """
    if files[0].section or files[0].detectors.ndim != 2:
        return False
    points = np.vstack([side for own in files for side in (own.sources, own.detectors)])
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    envelopes, distances, starts = sample.timed
    if len(distances) < 8 or not np.ptp(distances) or spread[-1] > FLAT * spread[0]:
        return False
    pulse = sample.width / sample.like.rate
    picks = starts + envelopes.argmax(axis=1) / sample.like.rate
    late = np.mean(picks > slowness * distances + 2 * pulse) > 0.9
    times, aligned = sample.aligned(slowness)
    direct = np.median(aligned[:, (times > -pulse) & (times < 2 * pulse)], axis=0).max(initial=0)
    level = np.polyfit(distances, picks, 1)[0] < MOVEOUT * slowness
    return bool(late and level and direct < QUIET)


def ring_down(sample: Sample, slowness: float) -> Pulse | None:
    """What the record holds around the direct wave's time, if anything, until it has died away."""
    if not len(sample.timed[1]):
        return None
    times, aligned = sample.aligned(slowness)
    pulse, stack = sample.width / sample.like.rate, aligned.mean(axis=0)
    early = np.flatnonzero((times > -pulse) & (times < 3 * pulse))
    floor = 2 * np.percentile(sample.timed[0], 20)
    if stack[early].max(initial=0) < QUIET / 2 + floor:
        return None
    peak = early[np.argmax(stack[early])]
    rest = stack[peak:]
    # It ends in the noise, or where the first echoes make the stack rise again.
    ended = (rest < QUIET / 5 * stack[peak] + floor) | (rest > 2 * np.minimum.accumulate(rest))
    end = peak + int(np.argmin(rest[: np.argmax(ended) + 1]))
    return Pulse(slowness, float(times[peak]), pulse, float(times[end] - times[peak]) + pulse)


def close_frequencies(path: Path, band: Array, duration: float, echoes: bool) -> Array:
    """Across the `band`, 1/`duration` apart, so that no delay of the record aliases onto another.

    Transducers around a sample tell depths apart by themselves, and need fewer.
    """
    count = int(np.ceil(np.ptp(band) * duration)) + 1
    if echoes and count > MOST:
        middle, half = band.mean(), (MOST - 1) / duration / 2
        band = np.array([middle - half, middle + half])
        log.warning(
            "%s: the record is so long that only %.4g to %.4g Hz are kept, which blurs the depth; "
            "shorten the traces",
            path,
            *band,
        )
    hertz = np.linspace(band[0], band[-1], min(count, MOST if echoes else MOST_AROUND))
    log.info("%s: chose %d frequencies from %.6g to %.6g Hz", path, len(hertz), hertz[0], hertz[-1])
    return hertz
