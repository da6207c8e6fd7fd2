"""The error of a sum over voxels, whose errors are correlated."""

import numpy as np
from scipy import fft

from dctmc_cli.appraisal.bars.spectrum import Bands
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import along_axes

#: A result that stores no spectrum has its fine errors correlated over FINE_LENGTH voxels.
FINE_LENGTH = 0.5


def _exponential(terms: Array, length: float) -> float:
    lags = (np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in terms.shape)
    return float(np.vdot(terms, along_axes([np.exp(-lag / length) for lag in lags], terms)))


class Correlation:
    """Of the errors on a grid of that `shape`. Their broad part is correlated over a `length` in
    voxels, and the rest has the `spectrum` over `Bands`."""

    def __init__(self, shape: tuple[int, ...], length: float, spectrum: Array | None) -> None:
        self._length, self._by_lag = length, None
        if spectrum is not None:
            bands = Bands(shape)
            self._by_lag = fft.irfftn(
                (spectrum / np.maximum(bands.shares, 1e-300))[bands.numbers], shape
            )

    def _fine(self, terms: Array) -> float:
        """Σᵢⱼ termᵢ·termⱼ·c(i − j), which takes only the lags within the terms' own box."""
        if self._by_lag is None:
            return _exponential(terms, FINE_LENGTH)
        pairs = zip(terms.shape, self._by_lag.shape, strict=True)
        padded = [min(fft.next_fast_len(2 * n - 1, real=True), whole) for n, whole in pairs]
        lags = np.ix_(*(np.rint(n * fft.fftfreq(n)).astype(int) for n in padded))
        products = fft.irfftn(np.abs(fft.rfftn(terms, padded)) ** 2, padded)
        return float(np.vdot(products, self._by_lag[lags]))

    def variance_of_sum(self, deviations: Array, broad_share: Array | float) -> float:
        """Of a sum over a box of voxels, whose terms have those signed `deviations`."""
        shares = broad_share, 1 - broad_share
        broad, fine = (deviations * np.sqrt(np.maximum(share, 0)) for share in shares)
        return _exponential(broad, self._length) + self._fine(fine)
