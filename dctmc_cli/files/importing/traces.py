"""Time traces to fields, a block at a time: Φ(ω) = ∫ p(t)·w(t)·exp(+iωt) dt, for exp(−iωt)."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import InputError
from dctmc_cli.files.importing.raw import ImportOptions
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: A stretch (n, samples) of traces, with their detectors (n,), sources (n,) and first sample.
Block = tuple[Array, Array, Array, int]

#: The taper falls over this share of the trace, at its end only: a wave may arrive at the start.
TAPER = 0.1
#: The spectrum is read from about so many samples of the traces.
SAMPLE = 2**21
#: A frequency is in the band with this share of the peak amplitude, and that many times the noise.
BAND, ABOVE_NOISE = 0.2, 5.0
#: The chosen frequencies are at most this factor apart, and at most so many.
STEP, MOST = 1.6, 6


@dataclass(frozen=True, eq=False)
class Traces:
    """Of (detectors, sources) pairs. `start` is the time of the first sample, of each or all."""

    shape: tuple[int, int]
    samples: int
    rate: float
    start: Array | float
    blocks: Callable[[], Iterator[Block]]

    @property
    def taper(self) -> Array:
        left = (self.samples - np.arange(self.samples)) / (TAPER * self.samples)
        return np.sin(np.pi / 2 * np.minimum(left, 1)) ** 2

    def spectrum(self) -> tuple[Array, Array]:
        """The frequencies of an FFT, and the RMS amplitude there of a sample of the traces."""
        count = min(max(SAMPLE // self.samples, 4), self.shape[0] * self.shape[1])
        place, sample = np.full(self.shape, -1), np.zeros((count, self.samples))
        place.flat[np.random.default_rng(0).choice(place.size, count, replace=False)] = range(count)
        for values, detectors, sources, first in self.blocks():
            rows = place[detectors, sources]
            sample[rows[rows >= 0], first : first + values.shape[1]] = values[rows >= 0]
        sample = sample[np.isfinite(sample).all(axis=1)]
        power = np.abs(np.fft.rfft((sample - sample.mean(axis=1, keepdims=True)) * self.taper)) ** 2
        # Each trace counts alike, or a transducer's own ringing would choose the band.
        power = np.sum(power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300), axis=0)
        return np.fft.rfftfreq(self.samples, 1 / self.rate), np.sqrt(
            ndimage.uniform_filter1d(power, 3).clip(0)
        )

    def transform(self, hertz: Array) -> Array:
        """The field (frequencies, detectors, sources), NaN for a pair with no trace."""
        taper, time = self.taper[:, None], np.arange(self.samples)[:, None] / self.rate
        kernel = taper * np.exp(2j * np.pi * hertz * time) / self.rate
        # This removes each trace's constant offset, which would leak into the band.
        kernel -= taper * kernel.sum(axis=0) / taper.sum()
        field, seen = np.zeros((*self.shape, len(hertz)), complex), np.zeros(self.shape, bool)
        for values, detectors, sources, first in self.blocks():
            with np.errstate(invalid="ignore"):
                part = values.astype(float) @ kernel[first : first + values.shape[1]].view(float)
                field[detectors, sources] += part.view(complex)
            seen[detectors, sources] = True
        field[~(seen & np.isfinite(field).all(axis=2))] = np.nan
        field *= np.exp(2j * np.pi * np.multiply.outer(self.start, hertz))
        return np.moveaxis(field, 2, 0)


def _chosen(path: Path, traces: Traces, band: tuple[float, float] | None) -> Array:
    hertz, amplitude = traces.spectrum()
    low, high = band or (0, np.inf)
    allowed = (hertz > 0) & (hertz >= low) & (hertz <= high)
    if not (amplitude * allowed).any():
        raise InputError(
            f"{path}: the traces hold no signal{' in --band' * bool(band)}; check them"
        )
    peak, noise = int(np.argmax(amplitude * allowed)), np.percentile(amplitude[1:], 15)
    strong = allowed & (
        amplitude >= max(0 if band else BAND * amplitude[peak], ABOVE_NOISE * noise)
    )
    if not strong[peak]:
        raise InputError(f"{path}: no frequency stands above the noise; name some with --at")
    runs = ndimage.label(ndimage.binary_closing(strong, np.ones(3)) | strong)[0]
    inside = np.flatnonzero((runs == runs[peak]) & strong)
    ends = hertz[inside[[0, -1]]]
    count = int(np.clip(np.ceil(np.log(ends[1] / ends[0]) / np.log(STEP)) + 1, 3, MOST))
    wanted = np.geomspace(ends[0], ends[1], count)
    chosen = np.unique(hertz[inside][np.abs(hertz[inside] - wanted[:, None]).argmin(axis=1)])
    listed = ", ".join(f"{value:.6g}" for value in chosen)
    log.info(
        "%s: chose the frequencies %s Hz, which span the signal; --at names others", path, listed
    )
    return chosen


def transformed(path: Path, traces: Traces, options: ImportOptions) -> tuple[Array, Array]:
    """The frequencies in Hz, and the field at them."""
    if traces.samples < 8:
        raise InputError(f"{path}: a trace has only {traces.samples} samples; check --axes")
    if options.time_convention == "plus":
        raise InputError(f"{path}: traces have no time convention; drop --time-convention")
    band = options.band and (options.band[0] * options.hertz, options.band[1] * options.hertz)
    hertz = options.hertz * np.array(options.at) if options.at else _chosen(path, traces, band)
    if hertz.max() > traces.rate / 2:
        raise InputError(
            f"{path}: {hertz.max():g} Hz is over half of the sample rate, {traces.rate:g} Hz; "
            "check --at and --sample-rate"
        )
    check_declared_size(f"{path}: Φ", len(hertz) * traces.shape[0] * traces.shape[1])
    return hertz, traces.transform(hertz)
