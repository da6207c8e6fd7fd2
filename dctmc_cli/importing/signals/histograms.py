"""Photon counts n(t) as fields at a few frequencies, with their Poisson errors.

    F(ω) = Σ (n(t) − dark)·exp(iωt)

The instrument's response is a factor on F, which cancels against a reference or is fitted.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.importing.traces import Traces
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array

#: The frequencies are 0 and HARMONICS even steps up to the highest. That is at most FASTEST Hz,
#: whose period still holds many scatterings, and the usual pair keeps FADED of its strength there.
HARMONICS, FASTEST, FADED = 3, 1e9, 0.1
#: The light has arrived where the sum of all pairs stands ONSET times its peak above the floor.
ONSET = 1e-3
#: The dark counts are the mean over the first QUIET of the time before that, if it has FEWEST_BINS.
QUIET, FEWEST_BINS = 0.8, 5
#: A histogram of tissue's light spans under LONGEST seconds.
LONGEST = 1e-6


@dataclass(frozen=True, eq=False)
class Histograms:
    """The `counts` (detectors, sources, bins) of a file's `traces`, at the `times` (bins,)."""

    traces: Traces
    counts: Array
    times: Array

    @classmethod
    def of(cls, files: list[Traces]) -> "Histograms":
        """A pair that is listed several times gets the sum."""
        own, *others = files
        if others or own.detectors.ndim != 2 or own.carrier:
            raise InputError(
                f"{own.path}: histograms come in one file, from fibres that stay in place"
            )
        if own.samples / own.rate > LONGEST:
            raise InputError(
                f"{own.path}: the histograms would be {own.samples / own.rate:.3g} s long, where "
                "light crosses tissue in nanoseconds; give their times in seconds"
            )
        check_declared_size(f"{own.path}: the histograms", own.samples * int(np.prod(own.shape)))
        counts = np.zeros((*own.shape, own.samples))
        for numbers, values in own.blocks():
            np.add.at(counts, tuple(own.pairs[:, numbers]), values)
        counts[~np.isfinite(counts).all(axis=2)] = 0
        if not counts.sum() > 0:
            raise InputError(f"{own.path}: the histograms hold no counts; check --histograms")
        return cls(own, counts, own.starts[0] + own.times)

    def windows(self) -> tuple[slice, slice]:
        """The bins that hold dark counts alone, and those that hold the light."""
        whole = self.counts.sum(axis=(0, 1))
        # A timer counts nothing at the ends of its range.
        live, peak = np.flatnonzero(whole), int(np.argmax(whole))
        smooth = ndimage.median_filter(whole, 2 * FEWEST_BINS + 1, mode="nearest")
        floor = np.percentile(smooth[live[0] : peak + 1], 25)
        faint = np.flatnonzero(
            smooth <= floor + max(ONSET * (whole[peak] - floor), 3 * abs(floor) ** 0.5)
        )
        first = int(faint[faint < peak].max(initial=0))
        quiet = int(live[0] + QUIET * (first - live[0]))
        if quiet - live[0] < FEWEST_BINS:
            return slice(0), slice(live[0], live[-1] + 1)
        # What follows the light's fading is noise, and perhaps the next pulse.
        last = faint[faint > peak].min(initial=live[-1])
        return slice(live[0], quiet), slice(quiet, last + 1)

    def transform(
        self, hertz: Array, windows: tuple[slice, slice], shapes: bool = False
    ) -> tuple[Array, Array]:
        """F (frequencies, detectors, sources) and its RMS error; with `shapes`, those of F/F(0)."""
        quiet, lit = (self.counts[..., own] for own in windows)
        bins = max(quiet.shape[2], 1)
        dark = quiet.sum(axis=2, keepdims=True) / bins
        kernel = np.exp(2j * np.pi * np.outer(self.times[windows[1]], hertz))
        field, scale = (lit - dark) @ kernel, np.ones(dark.shape)
        offset = np.zeros(field.shape)
        if shapes:
            scale = np.sum(lit - dark, axis=2, keepdims=True)
            scale = np.where(scale > 0, scale, np.nan)
            offset = field = field * (1 / scale)
        # Each bin's variance is its count, and it enters with the factor exp(iωt) − offset.
        variances = np.maximum(lit, 0)
        variance = variances.sum(axis=2, keepdims=True) * (1 + np.abs(offset) ** 2)
        variance -= 2 * np.real(offset.conj() * (variances @ kernel))
        variance += np.abs(dark) / bins * np.abs(kernel.sum(axis=0) - len(kernel) * offset) ** 2
        field = np.where(variance > 0, field, np.nan)
        return np.moveaxis(field, 2, 0), np.moveaxis(np.sqrt(np.abs(variance)) / scale, 2, 0)

    def raw(self, hertz: Array, windows: tuple[slice, slice], shapes: bool = False) -> RawData:
        own, fields = (
            self.traces,
            dict(zip(("total", "errors"), self.transform(hertz, windows, shapes), strict=True)),
        )
        return RawData(own.format, fields, own.sources, own.detectors, hertz, True, own.unit, "hz")

    def frequencies(self, path: Path, options: ImportOptions) -> Array:
        """0, and those of `--at` or else the usual ones, in Hz."""
        nyquist = self.traces.rate / 2
        if options.band or max(options.at, default=0) * options.hertz > nyquist:
            raise InputError(
                f"{path}: give histograms' frequencies with --at, up to {nyquist:.3g} Hz"
            )
        if options.at:
            return np.append(0, options.hertz * np.unique(options.at))
        trials = np.linspace(0, min(FASTEST, nyquist / 2), 31)
        sizes = np.abs(self.transform(trials, self.windows())[0])
        kept = np.nanmedian(sizes / sizes[0], axis=(1, 2)) > FADED
        return np.linspace(
            0, trials[max(int(np.argmin(np.append(kept, False))) - 1, 1)], HARMONICS + 1
        )
