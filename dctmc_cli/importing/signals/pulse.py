"""What a sample of the traces shows: the band, the pulse, and how it moves out with distance."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.errors import InputError
from dctmc_cli.files import arrays
from dctmc_cli.files.gather import Fault
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

log = logging.getLogger(__name__)

#: The sample is half a block, from at most FILES files. At most TIMED of its traces are timed.
FILES, TIMED = 24, 300
#: A frequency is in the band if its amplitude reaches max(BAND·peak, ABOVE_NOISE·noise).
BAND, ABOVE_NOISE = 0.2, 5.0
#: Enough frequencies are chosen for neighbours to be within the factor STEP, but at most MOST.
STEP, MOST = 1.6, 6
#: The pulse ends where its envelope falls below FOOT·its peak.
FOOT = 0.01
#: The traces follow a moveout if their envelopes stack to at least COHERENT·their peaks.
COHERENT = 0.7
#: In any medium, 1/GROSS < the first arrivals' speed/the stated speed < GROSS.
GROSS = 6.0
#: A record lasts at least FEWEST_PERIODS of any frequency that is asked for.
FEWEST_PERIODS = 0.1


@dataclass(frozen=True)
class Pulse:
    """It peaks `delay` after distance × `slowness`, and lasts so long `before` and `after` that."""

    slowness: float
    delay: float
    before: float
    after: float

    def arrival(self, distances: Array) -> Array:
        return self.delay + self.slowness * distances


class Sample:
    """Some traces of the `files`: `raw` (n, samples) as recorded, and `values` levelled."""

    def __init__(self, files: list[Traces]) -> None:
        self.like = like = files[0]
        files = [own for own in files if own.samples == like.samples]
        files, random = [files[n] for n in evenly(len(files), FILES)], np.random.default_rng(0)
        parts = []
        for own in files:
            count = min(
                max(arrays.BLOCK_ENTRIES // 2 // like.samples // len(files), 4), own.pairs.shape[1]
            )
            wanted = random.choice(own.pairs.shape[1], count, replace=False)
            for numbers, values in own.blocks():
                kept = np.isin(numbers, wanted) & np.isfinite(values).all(axis=1)
                parts.append(
                    (values[kept], own.distances[numbers[kept]], own.starts[numbers[kept]])
                )
        self.raw, self.distances, self.starts = map(np.concatenate, zip(*parts, strict=True))
        self.values = like.levelled(self.raw)

    def keep(self, chosen: Array) -> None:
        """Only the traces of a mask (n,), if it has any: the others must not choose the band."""
        if chosen.any():
            self.raw, self.values = self.raw[chosen], self.values[chosen]
            self.distances, self.starts = self.distances[chosen], self.starts[chosen]
            vars(self).pop("spectrum", None)

    def gated(self, window: Callable[[Array, Array], Array]) -> None:
        """What a gate shuts out must not choose the band."""
        self.values = self.values * window(self.distances, self.starts[:, None] + self.like.times)
        vars(self).pop("spectrum", None)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Frequencies, rising, and the RMS amplitude there."""
        like = self.like
        if like.carrier:
            hertz = like.carrier + fft.fftshift(fft.fftfreq(like.samples, 1 / like.rate))
            power = np.abs(fft.fftshift(fft.fft(self.values), 1)) ** 2
        else:
            hertz = fft.rfftfreq(like.samples, 1 / like.rate)
            power = np.abs(fft.rfft(self.values)) ** 2
        # Each trace counts alike, or a transducer's own ringing would choose the band.
        power = np.sum(power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300), axis=0)
        return hertz, np.sqrt(ndimage.uniform_filter1d(power, 3).clip(0))

    def within(self, path: Path, band: tuple[float, float] | None) -> Array:
        """A mask of the `spectrum`'s frequencies in that band, which must not be silent."""
        (hertz, amplitude), (low, high) = self.spectrum, band or (0, np.inf)
        allowed = (hertz > 0) & (hertz >= low) & (hertz <= high)
        if not (amplitude * allowed).any():
            raise InputError(
                f"{path}: the traces hold no signal{' in --band' * bool(band)}; check them"
            )
        return allowed

    def band(self, path: Path, band: tuple[float, float] | None) -> Array:
        """The frequencies of the `spectrum` that hold the signal."""
        (hertz, amplitude), allowed = self.spectrum, self.within(path, band)
        peak, noise = int(np.argmax(amplitude * allowed)), np.percentile(amplitude[1:], 15)
        # A demodulated signal may fill its whole band.
        noise = min(noise, BAND * amplitude[peak] / ABOVE_NOISE) if self.like.carrier else noise
        least = max(0 if band else BAND * amplitude[peak], ABOVE_NOISE * noise)
        strong = allowed & (amplitude >= least)
        if not strong[peak]:
            raise InputError(f"{path}: no frequency stands above the noise; name some with --at")
        runs = ndimage.label(ndimage.binary_closing(strong, np.ones(3)) | strong)[0]
        return hertz[(runs == runs[peak]) & strong]

    def check_chosen(self, path: Path, hertz: Array) -> None:
        """Frequencies far under any that the record shows are in another unit."""
        periods = hertz.min() * self.like.samples / self.like.rate
        if periods < FEWEST_PERIODS and not self.like.carrier:
            raise InputError(
                f"{path}: --at: the record lasts only {periods:.2g} periods of {hertz.min():g} Hz; "
                "give --at in Hz or add --frequency-unit, and check --sample-rate"
            )

    def frequencies(self, path: Path, band: tuple[float, float] | None) -> Array:
        """A few that span the signal."""
        inside = self.band(path, band)
        count = int(np.clip(np.ceil(np.log(inside[-1] / inside[0]) / np.log(STEP)) + 1, 3, MOST))
        wanted = np.geomspace(inside[0], inside[-1], count)
        chosen = np.unique(inside[np.abs(inside - wanted[:, None]).argmin(axis=1)])
        listed = ", ".join(f"{value:.6g}" for value in chosen)
        log.info(
            "%s: chose the frequencies %s Hz, which span the signal; --at names others",
            path,
            listed,
        )
        return chosen

    @cached_property
    def timed(self) -> tuple[Array, Array, Array]:
        """Envelopes (n, samples) that peak at 1, with their distances and first times."""
        # A transducer's own trace is no guide to the others, but it may be all that there is.
        apart = (self.distances != 0) | (not self.distances.any())
        live = np.flatnonzero(apart & self.values.any(axis=1))
        some = live[evenly(len(live), TIMED)] if len(live) else live
        sizes, samples = np.abs(self.values[some]).astype(np.float32), self.like.samples
        # One trace at a time: the padded analytic signals of all would be eight times the sample.
        for envelope, number in zip(sizes, [] if self.like.carrier else some, strict=False):
            spectrum = fft.rfft(self.values[number], 2 * samples)
            envelope[:] = np.abs(fft.ifft(spectrum, 2 * samples)[:samples])
        return (
            sizes / sizes.max(axis=1, keepdims=True, initial=0),
            self.distances[some],
            self.starts[some],
        )

    def aligned(self, slowness: float, stride: int = 1) -> tuple[Array, Array]:
        """Reduced times, and the envelopes (n, times) at them; NaN beyond the record."""
        (sizes, distances, starts), like = self.timed, self.like
        shifts = starts - slowness * distances
        places = np.rint((shifts - np.median(shifts)) * like.rate).clip(
            -2 * like.samples, 2 * like.samples
        )
        steps = np.arange(-like.samples // 2, like.samples, stride)
        index = steps - places.astype(int)[:, None]
        taken = np.take_along_axis(sizes, index.clip(0, like.samples - 1), axis=1)
        outside = (index < 0) | (index >= like.samples)
        return np.median(shifts) + steps / like.rate, np.where(outside, 0, taken)

    @cached_property
    def width(self) -> float:
        """The samples that a pulse spends over half its height."""
        return float(max(1, np.median(np.sum(self.timed[0] > 0.5, axis=1))))

    def _coherence(self, slowness: float) -> float:
        stride = max(1, int(self.width / 4))
        return float(np.median(self.aligned(slowness, stride)[1], axis=0).max())

    def moves_out(self, slowness: float) -> bool:
        """Whether the arrivals should spread over more than the pulse's own width."""
        return bool(np.ptp(self.timed[1]) * slowness * self.like.rate > self.width / 2)

    def pulse(self, slowness: float) -> Pulse | None:
        """None unless the strongest arrival is a direct wave of about that slowness."""
        if len(self.timed[1]) < 8 or self._coherence(slowness) < COHERENT:
            return None
        times, envelopes = self.aligned(slowness)
        stack = np.median(envelopes, axis=0)
        peak, floor = int(np.argmax(stack)), 3 * np.percentile(self.timed[0], 20)
        quiet = np.flatnonzero(stack < max(FOOT * stack[peak], floor))
        first, last = quiet[quiet < peak], quiet[quiet > peak]
        if not (len(first) and len(last)):
            return None
        return Pulse(
            slowness, times[peak], times[peak] - times[first[-1]], times[last[0]] - times[peak]
        )

    def faults(self, slowness: float) -> list[Fault]:
        sizes, distances, starts = self.timed
        if len(distances) < 20 or not np.ptp(distances):
            return []
        found, peaks = [], np.abs(self.raw[self.distances > 0]).max(axis=1)
        tops = np.sum(np.abs(self.raw[self.distances > 0]) == peaks[:, None], axis=1)
        if (
            np.ptp(peaks) < 1e-3 * peaks.max()
            and np.median(tops) == 1
            and np.ptp(distances) > distances.min()
        ):
            sentence = (
                "Each trace has been scaled to its own peak, and the amplitudes are lost: import "
                "the traces as they were before that normalisation"
            )
            found.append(Fault(sentence, True))
        picks = starts + sizes.argmax(axis=1) / self.like.rate
        clear = self.width < self.like.samples / 4 and np.ptp(picks) * self.like.rate > self.width
        if not clear:
            return found
        # A trace of noise has no arrival to pick.
        loud = np.median(sizes, axis=1) < 0.1
        picks, distances = picks[loud], distances[loud]
        if len(picks) < 20 or not (np.ptp(picks) and np.ptp(distances)):
            return found
        slope = np.polyfit(distances, picks, 1)[0]
        follows = np.corrcoef(distances, picks)[0, 1]
        if follows > 0.8 and not 1 / GROSS < (factor := slope / slowness) < GROSS:
            sentence = (
                f"The direct wave comes {float(f'{max(factor, 1 / factor):.1g}'):,.10g} times "
                f"{'later' if factor > 1 else 'sooner'} than the positions imply: check "
                "--length-unit, and then --sample-rate or --time-step, and --wave-speed"
            )
            found.append(Fault(sentence, True))
        alike = 0.7 < np.std(picks) / np.std(slowness * distances) < 1.4
        if (
            abs(follows) < 0.5
            and alike
            and self.moves_out(slowness)
            and self._coherence(slowness) < 0.9
        ):
            sentence = (
                "The arrival times do not follow the distances, so the order of the channels is "
                "not that of the positions: sort them alike, or check --axes. `dctmc plot data` "
                "shows it"
            )
            found.append(Fault(sentence, True))
        return found
