"""A scan of echoes as a list of traces, and the stretch of time that was recorded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.outlook import Outlook
from dctmc_cli.acquisition.pairs import Pairs
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.waves import phasor

#: Fewer frequencies than this, or steps that differ by over UNEVEN·their mean, make no trace.
FEWEST_FREQUENCIES, UNEVEN = 12, 0.25
#: Whatever is smooth from pair to pair is read from SAMPLED pairs, and so to 1/√SAMPLED, or 4%.
SAMPLED = 512
#: An echo reaches REACH pulse lengths from its middle, where a Gaussian has fallen to 2%.
REACH = 2


@dataclass(frozen=True)
class Record:
    """The paths that the traces hold: from `first` to `last`, but none that is less than `mute`
    behind the direct wave's."""

    first: float = -np.inf
    last: float = np.inf
    mute: float = -np.inf


@dataclass(frozen=True, eq=False)
class Profile:
    """The traces where a mirror at each of the `depths` (n,) would echo: the `mean` and the
    `median` of their power over the pairs, and the power of their mean, which is the `stack`."""

    depths: Array
    mean: Array
    median: Array
    stack: Array


def sampled(numbers: Array, count: int = SAMPLED) -> Array:
    """That many of them at random, or all. Even steps could fall in with the array's own."""
    return np.sort(np.random.default_rng(0).permutation(numbers)[:count])


@dataclass(frozen=True, eq=False)
class EchoTraces:
    """`field` (pairs, frequencies) is Φ/`scale`, and is zero where it was not `measured`.

    A pair and its reciprocal are one, with the mean of their fields. The pairs are in the survey's
    own order, and `places` (detectors, sources) has each entry's number among them, or −1. The
    frequencies are the scan's numbered `bands`, from low to high, at the wavenumbers `k`.
    """

    pairs: Pairs
    places: Array
    bands: Array
    k: Array
    field: Array
    measured: Array
    scale: float
    record: Record

    @classmethod
    def of(cls, data: Measurements, record: Record) -> "EchoTraces":
        (rows, columns), bands = data.survey.order, np.array(data.with_signal, int)
        survey, known = data.survey.subset(columns, rows), ~np.isnan(data.scattered)
        live, shared = np.asarray(known.any(axis=0))[np.ix_(rows, columns)], survey.monostatic
        d, s = np.nonzero(np.triu(live | live.T) if shared else live)
        places, entries = np.full(live.shape, -1), [(d, s), (s, d)][: 1 + shared]
        field = np.zeros((len(bands), len(d)), np.complex64)
        counts = np.zeros(field.shape, np.float32)
        for detectors, sources in entries:
            places[rows[detectors], columns[sources]] = np.arange(len(d))
            flat = rows[detectors] * len(columns) + columns[sources]
            for total, count, band in zip(field, counts, bands, strict=True):
                count += (there := known[band].take(flat))
                total += np.where(there, data.scattered[band].take(flat), 0) / data.rms
        field /= np.maximum(counts, 1)
        receivers = survey.per_pair(np.arange(len(survey.receivers)))
        pairs = Pairs(survey, np.broadcast_to(receivers, live.shape)[d, s], s)
        arrays = np.ascontiguousarray(field.T), np.ascontiguousarray(counts.T > 0)
        return cls(pairs, places, bands, data.wavenumbers[bands], *arrays, data.rms, record)

    def as_scan(self, field: Array, frequencies: int) -> Array:
        """Φ (frequencies, detectors, sources) from a field like `field`; NaN where it has none."""
        table = np.full((frequencies, len(field) + 1), np.nan, complex)
        table[self.bands, :-1] = field.T
        table *= self.scale
        return table.take(self.places, axis=1)

    def as_field(self, scan: Array) -> Array:
        """The inverse of `as_scan`, with zero for NaN."""
        field, known = np.zeros_like(self.field), self.places >= 0
        field[self.places[known]] = np.nan_to_num(scan[self.bands][:, known].T) / self.scale
        return field

    @cached_property
    def some(self) -> Array:
        """The numbers of the pairs that stand for all."""
        return sampled(np.arange(len(self.pairs)))

    @cached_property
    def outlook(self) -> Outlook | None:
        return Outlook.of(self.pairs.survey)

    @cached_property
    def period(self) -> float | None:
        """The path after which the traces repeat, if their frequencies make traces at all."""
        steps = np.diff(self.k.real)
        if len(self.k) < FEWEST_FREQUENCIES or np.ptp(steps) > UNEVEN * steps.mean():
            return None
        return float(2 * np.pi / steps.mean())

    @cached_property
    def pulse_length(self) -> float:
        """1/σ_k of the power spectrum: the path in which a Gaussian pulse falls by e."""
        k, power = self.k.real, energies(self.field)
        spread = np.average((k - np.average(k, weights=power)) ** 2, weights=power)
        return float(1 / max(np.sqrt(spread), k.mean() / 100))

    @cached_property
    def recorded(self) -> tuple[Array, float]:
        """Each pair's first path (pairs,), and the last one.

        A sweep in frequency has no record of its own. A flat array has only the sweep to tell the
        depth by, and so its record is the first period.
        """
        record = self.record
        if record.last == np.inf and self.period and self.outlook:
            record = replace(record, last=self.period + self.pairs.direct.min())
        return np.maximum(record.first, self.pairs.direct + record.mute), record.last

    def demodulation(self, paths: Array) -> Array:
        """exp(−i·(k_f − mean k)·path) (frequencies, paths), which turns fields into traces."""
        k = self.k.real
        return phasor(np.outer(k.mean() - k, paths).astype(np.float32))

    def profile(self, outlook: Outlook) -> Profile:
        """For a record that has an end."""
        (first, last), k = self.recorded, self.k.real
        some, step = self.some, self.pulse_length / 4
        depths = np.arange(0, max(last - self.pairs.direct.min(), 0) / 2 + step, step)
        paths, middle = self.pairs[some].by_walls(outlook, depths), k.mean()
        even = np.arange(paths.min(), paths.max() + step, step)
        traces = self.field[some] @ self.demodulation(even)
        found = np.array(
            [np.interp(own, even, row) for own, row in zip(paths, traces, strict=True)]
        )
        found *= np.exp(-1j * middle * paths) * ((paths >= first[some, None]) & (paths <= last))
        power = np.abs(found) ** 2
        return Profile(depths, power.mean(0), np.median(power, 0), np.abs(found.mean(0)) ** 2)

    def gated(self, first: Array, weights: Callable[[Array], Array]) -> Array:
        """The field, with each trace times its `weights` at the paths (pairs, n), which are one
        period from its `first` (pairs,) on."""
        assert self.period
        # Padding keeps one end of the band from leaking into the other.
        count = fft.next_fast_len(3 * len(self.k) // 2)
        lags = (np.arange(count) / count - first[:, None] / self.period).astype(np.float32)
        paths = first[:, None].astype(np.float32) + self.period * (lags - np.floor(lags))
        traces = fft.fft(self.field, count) * weights(paths)
        return fft.ifft(traces, overwrite_x=True)[:, : len(self.k)] * self.measured


def energies(field: Array) -> Array:
    """‖field‖² (frequencies,) of a field (pairs, frequencies)."""
    parts = np.ascontiguousarray(field).view(field.real.dtype)
    return np.einsum("pf,pf->f", parts, parts).reshape(-1, 2).sum(axis=1, dtype=float)
