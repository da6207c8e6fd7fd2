"""Estimates of white noise that need no image. Each gives σ, the RMS noise of one entry."""

from functools import lru_cache

import numpy as np
from scipy import linalg

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: Fewer singular values than this say too little about their distribution.
SMALLEST_SAMPLE = 16
#: The entries are weighted by their errors if their `unevenness` is over UNEVEN. Below that the
#: image would gain under a fifth, and lose the steps that need a plain matrix of the data.
UNEVEN = 1.5


@lru_cache(maxsize=256)
def _white_spectrum(short: int, long: int) -> Array:
    """The expected singular values, descending, of a matrix of unit noise (Marchenko-Pastur)."""
    low, high = np.sqrt(long) - np.sqrt(short), np.sqrt(long) + np.sqrt(short)
    s = np.linspace(low, high, 513)[1:]
    share = np.cumsum(np.sqrt(np.maximum((high**2 - s**2) * (s**2 - low**2), 0)) / s)
    return np.interp((np.arange(short, 0, -1) - 0.5) / short, share / share[-1], s)


def noise_edge(shape: tuple[int, ...]) -> float:
    """The largest singular value that unit noise gives a matrix of this shape."""
    return float(np.sqrt(shape[0]) + np.sqrt(shape[1]))


def spectral_noise(singular: Array, shape: tuple[int, ...]) -> float | None:
    """σ from the tail of a matrix's singular values, or None if no tail is shaped like noise.

    The test of shape matters: the slowly falling spectrum of a large target is no noise, and
    calling it so would let a poor image pass.
    """
    short, long = sorted(shape)
    for rank in range(short - max(SMALLEST_SAMPLE // 2, short // 5) + 1):
        tail = singular[rank:]
        sigma = np.sqrt(np.sum(tail**2) / (len(tail) * (long - rank)))
        if sigma == 0:
            return 0.0
        # A short tail passes the test too easily to be believed, unless it is very faint.
        if len(tail) < SMALLEST_SAMPLE and sigma**2 * short * long > 1e-4 * np.sum(singular**2):
            break
        if tail[0] > 1.03 * sigma * noise_edge((len(tail), long - rank)):
            continue
        ratio = (tail / _white_spectrum(len(tail), long - rank))[: 3 * len(tail) // 4]
        if ratio.max() < (1.15 + 2 / len(tail)) * ratio.min():
            return float(sigma)
    return None


def _thinned(matrix: Array) -> Array:
    """To at most 600 rows and columns."""
    return matrix[np.ix_(*(evenly(n, min(n, 600)) for n in matrix.shape))]


def matrix_noise(data: Array) -> float | None:
    """σ from the singular values of a complete Φ."""
    sample = _thinned(data)
    singular = linalg.svdvals(sample, check_finite=False)
    # Round-off is not white, but it leaves the rank deficient whatever its colour.
    if np.sum(singular < 1e-14 * singular[0]) >= SMALLEST_SAMPLE // 2:
        return 0.0
    sigma = spectral_noise(singular, sample.shape)
    return sigma if sigma is None or could_be_noise(sample, sigma) else None


def could_be_noise(values: Array, sigma: float) -> bool:
    """Whether so few entries are faint that noise of that RMS may have been added to them all.

    Sources that are too far apart have fields that are nearly orthogonal, and so singular values as
    flat as those of noise. But the fields are faint in most directions, which noise is not.
    """
    # Of pure noise, this is the share that has less than a tenth of the mean power.
    expected = 1 - np.exp(-0.1)
    return bool(
        np.mean(np.abs(values) ** 2 < 0.1 * sigma**2) < 2 * expected + 2 / np.sqrt(values.size)
    )


def noise_ceiling(data: Array) -> float:
    """An upper bound on σ for a complete Φ: more noise would lift its last singular values."""
    last = slice(-max(1, min(4, min(data.shape) // 4)), None)
    white = _white_spectrum(*sorted(data.shape))[last]
    return float(2 * np.linalg.norm(linalg.svdvals(data)[last]) / np.linalg.norm(white))


def white_share(errors: Array, shape: tuple[int, ...]) -> float:
    """The share of a matrix's norm that could be white noise, if its rank is that of `shape`.

    Whatever a model misses is a field too, with a few strong singular values. Noise lifts them all.
    """
    errors = _thinned(errors)
    short, long = sorted(map(min, shape, errors.shape))
    if short < SMALLEST_SAMPLE // 2 or not errors.any():
        return 1.0
    singular, white = linalg.svdvals(errors)[:short], _white_spectrum(short, long)
    tail = slice(-max(short // 3, 4), None)
    shares = [np.linalg.norm(s[tail]) / np.linalg.norm(s) for s in (singular, white)]
    return float(min(1, (1.1 + 4 / short) * shares[0] / shares[1]))


def reciprocity_noise(data: Array, mask: Array) -> float | None:
    """σ from Φ − Φᵀ, where each transducer both sends and receives.

    None if Φ is symmetric to round-off: it may have been symmetrised, noise and all.
    """
    pairs = np.triu(mask & mask.T, 1)
    if pairs.sum() < 2 * SMALLEST_SAMPLE:
        return None
    sigma = np.sqrt(np.mean(np.abs(data - data.T)[pairs] ** 2) / 2)
    if sigma <= 1e-9 * np.abs(data).max():
        return None
    return float(sigma) * white_share((pairs | pairs.T) * (data - data.T), data.shape)


def out_of_range_noise(data: Array, mask: Array, basis: Array) -> float | None:
    """σ from the part of each column of Φ that no current near the grid can radiate.

    `basis` (detectors, r) spans the range of A. None if too few detectors are left over.
    """
    columns = evenly(data.shape[1], 32)
    outside, spare = np.zeros((len(data), len(columns)), complex), 0
    for index, column in enumerate(columns):
        measured = mask[:, column]
        q, r, _ = linalg.qr(basis[measured], mode="economic", pivoting=True)
        q = q[:, np.abs(np.diagonal(r)) > 1e-7 * abs(r[0, 0])]
        values = data[measured, column]
        if q.shape[1] < len(values):
            outside[measured, index] = values - q @ (q.conj().T @ values)
            spare += len(values) - q.shape[1]
    if spare < 2 * SMALLEST_SAMPLE:
        return None
    share = white_share(outside, (spare // len(columns), len(columns)))
    return float(share * np.linalg.norm(outside) / np.sqrt(spare))


def shadow_noise(model: Array, residual: Array) -> float | None:
    """σ from the residual (pairs,) where the `model` is faint, and so errs little.

    Its power is extrapolated to where the model vanishes. None if that changes it much.
    """
    if len(model) < 8 * SMALLEST_SAMPLE:
        return None
    faintest, second, *_ = np.array_split(np.argsort(np.abs(model)), 4)
    powers = [np.median(np.abs(residual[own]) ** 2) / np.log(2) for own in (faintest, second)]
    signals = [np.median(np.abs(model[own]) ** 2) for own in (faintest, second)]
    slope = max(powers[1] - powers[0], 0) / (signals[1] - signals[0] or 1)
    white = powers[0] - slope * signals[0]
    return float(np.sqrt(white)) if white > 0.7 * powers[0] else None


def unevenness(errors: Array) -> float:
    """mean(σ²)·mean(1/σ²) of the entries' `errors` σ (n,).

    A mean of the entries has that many times the variance of one that is weighted by 1/σ².
    """
    return float(np.mean(errors**2) * np.mean(errors**-2.0))


def split_residual(residual: Array, count: int, sigma: float | None) -> tuple[float, float]:
    """A residual's white part σ², and the energy of the structure that stands above it.

    `count` of its entries are measured and the rest zero; `sigma` is the data's noise, if known.
    """
    energy = float(np.linalg.norm(residual) ** 2)
    if sigma == 0:
        return 0.0, energy
    if min(residual.shape) >= SMALLEST_SAMPLE:
        singular = linalg.svdvals(residual, check_finite=False)
        white = spectral_noise(singular, residual.shape)
        filled = np.sqrt(count / residual.size)
        if white is not None and (sigma is None or white < 1.2 * sigma * filled):
            above = singular**2 - (1.03 * white * noise_edge(residual.shape)) ** 2
            return float(white / filled) ** 2, float(above[above > 0].sum())
    variance = min((sigma or 0.0) ** 2, energy / count)
    return variance, max(0.0, energy - count * variance)
