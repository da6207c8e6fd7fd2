"""Errors that show in the data themselves, because no target near the grid could cause them."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.gains import best_gains
from dctmc_cli.model.background import Background
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import truncated_svd

SAMPLE_POINTS = 600
#: FOCUSING transducers of each side are enough to show where the data focus.
FOCUSING = 200


def sampled_rows(grid: Grid, survey: Survey, background: Background) -> tuple[Array, Array]:
    """A and Bᵀ at seeded points in a ball around the grid, each with norm 1.

    The ball is a fifth wider than the grid's diagonal, so that a target which sticks out of the
    grid is not mistaken for an error in the data.
    """
    random = np.random.default_rng(0)
    points = random.standard_normal((SAMPLE_POINTS, grid.ndim))
    radii = 0.6 * grid.spacing * np.linalg.norm(grid.shape) * random.random(SAMPLE_POINTS) ** 0.2
    points = grid.center + points * (radii / np.linalg.norm(points, axis=1))[:, None]
    a, b = (np.nan_to_num(s.field(background, points)) for s in (survey.receivers, survey.emitters))
    return a / np.linalg.norm(a), b / np.linalg.norm(b)


def leading_span(rows: Array, cut: float) -> Array | None:
    """An orthonormal basis of the columns, down to σ/σ₁ = `cut`; None if too few were sampled."""
    basis = truncated_svd(rows, cut, low_rank=True)[0]
    return basis if basis.shape[1] < SAMPLE_POINTS // 3 else None


def unreachable_part(data: Array, mask: Array, detector: Array, source: Array) -> Array | None:
    """What is left of Φ after fitting A T B with *any* symmetric T: no image can explain it."""
    basis = leading_span(np.concatenate([detector, source]), 1e-3)
    if basis is None:
        return None
    (a, b), rank = np.split(basis, [len(detector)]), basis.shape[1]

    def forward(entries: Array) -> Array:
        t = entries.reshape(rank, rank)
        return (mask * (a @ (t + t.T) @ b.T)).ravel()

    def adjoint(field: Array) -> Array:
        t = a.conj().T @ (mask * field.reshape(mask.shape)) @ b.conj()
        return (t + t.T).ravel()

    operator = LinearOperator((data.size, rank**2), forward, adjoint, dtype=complex)
    return data - forward(lsqr(operator, data.ravel(), iter_lim=200)[0]).reshape(data.shape)


def neighbours(positions: Array) -> Array:
    """The number (n,) of the nearest other one of the `positions` (n, ndim)."""
    distance = cdist(positions, positions)
    np.fill_diagonal(distance, np.inf)
    return distance.argmin(axis=1)


def likeness(field: Array, mask: Array, nearest: Array) -> float:
    """The correlation of each row of `field` with the `nearest` transducer's: 0 for noise."""
    both = mask & mask[nearest]
    own, beside = field * both, field[nearest] * both
    return float(np.vdot(own, beside).real / (np.linalg.norm(own) * np.linalg.norm(beside) or 1))


def without_gains(data: Array, model: Array) -> Array:
    """The residual once each source and each detector has a gain."""
    return data - model * np.outer(*best_gains(data, model))


def focus(field: Array, survey: Survey, k: complex, points: Array, far: bool = False) -> Array:
    """How strongly Φ, sent back into the background, adds up at the points (n, ndim): up to 1.

    With `far`, the transducers' far fields stand in for their exact ones, at a third of the cost.
    """
    random = np.random.default_rng(0)
    detectors, sources = (random.permutation(n)[:FOCUSING] for n in field.shape)
    sides = survey.receivers[detectors], survey.emitters[sources]
    seen, lit = (
        side.quick_field(complex(k), points)
        if far
        else np.nan_to_num(side.field(complex(k), points))
        for side in sides
    )
    sent = np.nan_to_num(field[np.ix_(detectors, sources)]).conj() @ lit
    total = np.abs(np.sum(seen * sent, axis=0))
    total /= np.maximum(np.linalg.norm(seen, axis=0) * np.linalg.norm(lit, axis=0), 1e-300)
    return total / (total.max() or 1)
