"""Traces that saturated the digitiser: their flat tops are filled in again from the spectrum."""

import numpy as np
from scipy import fft, linalg, ndimage

from dctmc_cli.numerics import Array

#: A repair is kept if its expected squared error is under TOLERABLE·the trace's energy.
TOLERABLE = 2e-5
#: A trace with more than MOST_SAMPLES clipped samples is not repaired.
MOST_SAMPLES = 200
#: The spectrum of echoes is held over FAINTEST·its mean, which bounds what a gap is filled with.
FAINTEST = 1e-4


def _parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def rails(raw: Array) -> tuple[float, float]:
    """The least and the largest value that the digitiser gives, or ∓∞ if no trace reached it.

    A wave comes to its peak gently, and a rail is hit at speed and held for three samples or more.
    """
    values, found = _parts(raw).astype(float), [-np.inf, np.inf]
    for side, level in enumerate((values.min(initial=0), values.max(initial=0))):
        on = values == level
        entered = on[:, 1:-2] & on[:, 2:-1] & on[:, 3:]
        steep = np.abs(values[:, :-3] - level) > 0.02 * np.ptp(values)
        limit = (
            raw.dtype.kind in "iu"
            and level == (np.iinfo(raw.dtype).min, np.iinfo(raw.dtype).max)[side]
        )
        if level and (
            np.any(entered & steep) or limit or (on.sum(axis=1) > 1).sum() > 0.05 * len(on) + 2
        ):
            found[side] = level
    return found[0], found[1]


def _precision(traces: Array, floor: float) -> Array:
    """A row (samples,) of the inverse covariance of traces like these. Their power spectrum is
    held over `floor`·its mean."""
    power = np.sum(np.abs(fft.rfft(traces - traces.mean(axis=1, keepdims=True))) ** 2, axis=0)
    power = ndimage.maximum_filter1d(power, 3) / (power.mean() or 1)
    return fft.irfft(1 / np.maximum(power, floor), traces.shape[1])


class Declipper:
    """Gaussian-process interpolation, with the spectrum of the sample's unclipped traces."""

    def __init__(self, raw: Array) -> None:
        self._rails, self._kernel = rails(raw), None
        self.repaired = self.lost = 0
        whole = raw[~self._clipped(raw).any(axis=1)]
        if np.isfinite(self._rails).any() and len(whole) >= 4 and np.isrealobj(raw):
            self._kernel = _precision(whole, 1e-12)

    def _clipped(self, values: Array) -> Array:
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        return np.any([np.isin(part, self._rails) for part in parts], axis=0)

    def __call__(self, values: Array) -> Array:
        """With NaN for the traces that are beyond repair."""
        if not np.isfinite(self._rails).any():
            return values
        clipped, values = self._clipped(values), values.astype(np.result_type(values, float))
        for row in np.flatnonzero(clipped.any(axis=1)):
            if self._repair(values[row], np.flatnonzero(clipped[row])):
                self.repaired += 1
            else:
                values[row], self.lost = np.nan, self.lost + 1
        return values

    def _can_fill(self, trace: Array, gaps: Array) -> bool:
        known = self._kernel is not None and len(self._kernel) == len(trace)
        return known and len(gaps) <= MOST_SAMPLES

    def _rows(self, gaps: Array) -> Array:
        """Those rows (gaps, samples) of the inverse covariance."""
        assert self._kernel is not None
        return self._kernel[gaps[:, None] - np.arange(len(self._kernel))]

    def _repair(self, trace: Array, gaps: Array) -> bool:
        if not self._can_fill(trace, gaps):
            return False
        rows, level = self._rows(gaps), np.median(trace)
        covariance = linalg.pinvh(rows[:, gaps])
        trace[gaps] -= covariance @ (rows @ (trace - level))
        return bool(np.trace(covariance) < TOLERABLE * len(trace))

    def note(self, traces: str) -> list[str]:
        """What was done to the `traces`, as they are to be called."""
        counts = {"repaired": self.repaired, "left out": self.lost}
        done = " and ".join(f"{count:,} were {word}" for word, count in counts.items() if count)
        return [f"some {traces} are clipped; {done}"] * bool(done)


class EchoDeclipper(Declipper):
    """The gain for echoes suits the faintest, so the strongest clip in every trace, and no trace is
    given up for that. A saturated sample is left out, and interpolated with the spectrum of the
    `echoes` (n, samples), but never to less than the rail that it has reached."""

    def __init__(self, raw: Array, echoes: Array) -> None:
        self._rails, self._samples, self._filled = rails(raw), 0, 0
        self._kernel = _precision(echoes, FAINTEST) if np.isrealobj(raw) else None
        self.repaired = self.lost = 0

    def _repair(self, trace: Array, gaps: Array) -> bool:
        # The pulser saturates for longest, and comes first. So the last gaps are those to fill.
        late = gaps[-MOST_SAMPLES:]
        if self._can_fill(trace, late):
            rows, known = self._rows(late), trace[late]
            filled = known - np.linalg.solve(rows[:, late], rows @ (trace - np.median(trace)))
            beyond = np.where(known == self._rails[1], filled > known, filled < known)
            trace[late] = np.where(beyond, filled, known)
            self._filled += len(late)
        self._samples += len(gaps)
        return True

    def note(self, traces: str) -> list[str]:
        counts = {
            "were left out, and filled in from those around them": self._filled,
            "stay as they were recorded": self._samples - self._filled,
        }
        done = "; ".join(f"{n:,} saturated samples {how}" for how, n in counts.items() if n)
        return [f"{self.repaired:,} {traces} are clipped, and are kept; {done}"] * bool(done)
