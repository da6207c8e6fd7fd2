"""Missing entries of Φ from its low rank, by alternating least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dctmc_cli.data.noise import SMALLEST_SAMPLE, noise_edge
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly, leading_svd

MAX_RANK = 96


@dataclass(frozen=True, eq=False)
class Filled:
    """Φ with its gaps filled, and the RMS `error` of its entries, measured or filled.

    `noise` is that of the measured entries, or None if the fit did not get down to it.
    """

    data: Array
    error: float
    noise: float | None


def _solve_normal(basis: Array, mask: Array, ridge: Array, right: Array) -> Array:
    """(BᴴB + ridge)⁻¹·right (columns, r, m). B is each column's rows of an orthonormal `basis`."""
    rank, gaps = basis.shape[1], int(np.sum(~mask, axis=0).max())
    if 2 * gaps > rank:
        products = np.multiply(basis.conj()[:, :, None], basis[:, None, :], order="C")
        sums = mask.T.astype(float) @ products.reshape(len(basis), -1).view(float)
        return np.linalg.solve(sums.view(complex).reshape(-1, rank, rank) + np.diag(ridge), right)
    # With few gaps, as on a ring's diagonal, BᴴB is I less their rows: Woodbury's formula.
    rows = np.argsort(mask.T, axis=1, kind="stable")[:, :gaps]
    lacking = basis[rows] * ~np.take_along_axis(mask.T, rows, 1)[:, :, None]
    whole, spread = (part / (1 + ridge)[:, None] for part in (right, lacking.conj().mT))
    inner = (1 + 1e-14) * np.eye(gaps) - lacking @ spread
    return whole + spread @ np.linalg.solve(inner, lacking @ whole)


def _fit_columns(basis: Array, data: Array, mask: Array, ridge: Array) -> Array:
    """Each column's coefficients (r, columns) in `basis`."""
    return _solve_normal(basis, mask, ridge, (basis.conj().T @ data).T[:, :, None])[:, :, 0].T


def fill_missing(data: Array, mask: Array) -> Filled | None:
    """Raise the rank until the residual is white. None if the gaps cannot be bridged.

    `data` (detectors, sources) is zero where `mask` is False.
    """
    thinnest = min(np.median(mask.sum(axis=0)), np.median(mask.sum(axis=1)))
    limit = int(min(MAX_RANK, 0.4 * thinnest))
    if thinnest < 2 * SMALLEST_SAMPLE:
        return None
    count, fraction = mask.sum(), mask.mean()
    model, rank, white = np.zeros_like(data), 0, False
    sigma = float(np.linalg.norm(data) / np.sqrt(count))
    for _ in range(40):
        residual = mask * (data - model)
        edge = noise_edge(data.shape) * np.linalg.norm(residual) / np.sqrt(data.size)
        signal = int(np.sum(leading_svd(residual, limit)[1] > 1.1 * edge))
        white = rank > 0 and signal == 0
        if white or (rank == limit and sigma < 1e-12 * np.abs(data).max()):
            break
        stalled = rank == limit
        rank = min(limit, rank + min(signal, 2 + rank // 2))
        if rank == 0:
            return None
        left, singular, _ = leading_svd(model + residual / fraction, rank)
        singular = np.maximum(singular, 1e-15 * singular[0])
        previous = sigma
        for _ in range(2):
            # The ridge is the noise over each mode's own variance, and tames the weakest modes.
            ridge = (sigma / singular) ** 2
            right = _fit_columns(left, data, mask, ridge * data.shape[1])
            right = linalg.svd(right.T, full_matrices=False)[0]
            weights = _fit_columns(right, data.T, mask.T, ridge * data.shape[0])
            left, singular, _ = linalg.svd(weights.T, full_matrices=False)
            singular = np.maximum(singular, 1e-15 * singular[0])
            model = weights.T @ right.T
            free = count - rank * (sum(data.shape) - rank)
            sigma = float(np.linalg.norm(mask * (data - model)) / np.sqrt(max(free, 1)))
        if stalled and sigma > 0.7 * previous:
            break
    # A gap far from any measurement has a high leverage: its filled value is an extrapolation.
    rows = evenly(len(data), 64)
    solved = _solve_normal(right, mask[rows].T, ridge * len(data), right.conj().T)
    leverage = np.einsum("jm,imj->ij", right, solved).real
    error = sigma * np.sqrt(1 + 2 * np.mean(leverage * ~mask[rows]))
    if error > 0.2 * np.linalg.norm(data) / np.sqrt(count):
        return None
    return Filled(np.where(mask, data, model), float(error), sigma if white else None)
