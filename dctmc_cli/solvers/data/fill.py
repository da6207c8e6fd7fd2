"""Missing entries of Φ from its low rank, by alternating least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dctmc_cli.physics import Array
from dctmc_cli.solvers.data.noise import SMALLEST_SAMPLE, noise_edge
from dctmc_cli.solvers.linalg import leading_svd

MAX_RANK = 96


@dataclass(frozen=True, eq=False)
class Filled:
    """Φ with its gaps filled, and the RMS `error` of its entries, measured or filled.

    `noise` is that of the measured entries, or None if the fit did not get down to it.
    """

    data: Array
    error: float
    noise: float | None


def _fit_columns(basis: Array, data: Array, mask: Array, ridge: Array) -> tuple[Array, Array]:
    """Each column's coefficients (r, columns) in `basis`, and their normal matrices."""
    rank = basis.shape[1]
    products = np.multiply(basis.conj()[:, :, None], basis[:, None, :], order="C").reshape(
        len(basis), -1
    )
    normal = (mask.T.astype(float) @ products.view(float)).view(complex).reshape(-1, rank, rank)
    normal += np.diag(ridge)
    right = (basis.conj().T @ data).T[:, :, None]
    return np.linalg.solve(normal, right)[:, :, 0].T, normal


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
            right, _ = _fit_columns(left, data, mask, ridge * data.shape[1])
            right = linalg.svd(right.T, full_matrices=False)[0]
            weights, normal = _fit_columns(right, data.T, mask.T, ridge * data.shape[0])
            left, singular, _ = linalg.svd(weights.T, full_matrices=False)
            singular = np.maximum(singular, 1e-15 * singular[0])
            model = weights.T @ right.T
            free = count - rank * (sum(data.shape) - rank)
            sigma = float(np.linalg.norm(mask * (data - model)) / np.sqrt(max(free, 1)))
        if stalled and sigma > 0.7 * previous:
            break
    # A gap far from any measurement has a high leverage: its filled value is an extrapolation.
    rows = np.unique(np.linspace(0, len(data) - 1, 64).astype(int))
    leverage = np.einsum("jm,imj->ij", right, np.linalg.solve(normal[rows], right.conj().T)).real
    error = sigma * np.sqrt(1 + 2 * np.mean(leverage * ~mask[rows]))
    if error > 0.2 * np.linalg.norm(data) / np.sqrt(count):
        return None
    return Filled(np.where(mask, data, model), float(error), sigma if white else None)
