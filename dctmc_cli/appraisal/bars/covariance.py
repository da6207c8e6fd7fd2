"""The error of a sum over voxels, whose errors are correlated."""

import numpy as np

from dctmc_cli.appraisal.bars.spectrum import Bands, transformed
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import along_axes

#: A result that stores no spectrum has its fine errors correlated over FINE_LENGTH voxels.
FINE_LENGTH = 0.5


def _exponential(terms: Array, length: float) -> float:
    lags = (np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in terms.shape)
    return float(np.vdot(terms, along_axes([np.exp(-lag / length) for lag in lags], terms)))


def variance_of_sum(
    deviations: Array, broad_share: Array | None, length: float, spectrum: Array | None
) -> float:
    """Of a sum over voxels whose terms have those signed `deviations`.

    The broad part is correlated over that `length` in voxels; with no share given, all of it is.
    The rest has that `spectrum` over `Bands`.
    """
    share = 1.0 if broad_share is None else broad_share
    broad, fine = (deviations * np.sqrt(np.maximum(part, 0)) for part in (share, 1 - share))
    if spectrum is None:
        return _exponential(broad, length) + _exponential(fine, FINE_LENGTH)
    bands = Bands(fine.shape)
    power = bands.means(np.abs(transformed(fine, fine.ndim)) ** 2)
    return _exponential(broad, length) + float(fine.size * spectrum @ power)
