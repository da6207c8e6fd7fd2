"""Traces that saturated the digitiser: their flat tops are filled in again from the spectrum."""

import numpy as np
from scipy import fft, linalg, ndimage

from dctmc_cli.numerics import Array

#: A repair is kept if its expected squared error is under TOLERABLE·the trace's energy.
TOLERABLE = 2e-5
#: A trace with more than MOST_SAMPLES clipped samples is not repaired.
MOST_SAMPLES = 200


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


class Declipper:
    """Gaussian-process interpolation, with the spectrum of the sample's unclipped traces."""

    def __init__(self, raw: Array) -> None:
        self._rails, self._kernel = rails(raw), None
        self.repaired = self.lost = 0
        whole = raw[~self._clipped(raw).any(axis=1)]
        if np.isfinite(self._rails).any() and len(whole) >= 4 and np.isrealobj(raw):
            power = np.abs(fft.rfft(whole - whole.mean(axis=1, keepdims=True))) ** 2
            power = np.sum(power, axis=0)
            power = ndimage.maximum_filter1d(power, 3) / (power.mean() or 1)
            self._kernel = fft.irfft(1 / np.maximum(power, 1e-12), raw.shape[1])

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

    def _repair(self, trace: Array, gaps: Array) -> bool:
        if (
            (kernel := self._kernel) is None
            or len(kernel) != len(trace)
            or len(gaps) > MOST_SAMPLES
        ):
            return False
        rows, level = kernel[gaps[:, None] - np.arange(len(trace))], np.median(trace)
        covariance = linalg.pinvh(rows[:, gaps])
        trace[gaps] -= covariance @ (rows @ (trace - level))
        return bool(np.trace(covariance) < TOLERABLE * len(trace))
