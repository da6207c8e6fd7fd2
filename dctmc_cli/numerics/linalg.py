"""Dense linear algebra that SciPy lacks, or offers only at a fraction of BLAS speed."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dctmc_cli.numerics import Array, namespace

#: Threads may factorize several matrices side by side if each has at most SMALL_SVD entries.
SMALL_SVD = 500_000
#: A basis of a matrix's columns grows by RANGE_BLOCK at a time, until its last SPARE add nothing.
RANGE_BLOCK, SPARE = 96, 10
#: Cholesky's factor serves while each unit row is INDEPENDENT or more from the earlier ones' span.
INDEPENDENT = 1e-3


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ, Vᴴ, falling back on the slower driver in the rare case that the quick one fails."""
    try:
        if matrix.size <= SMALL_SVD:
            # Unlike SciPy's, NumPy's lets other threads run meanwhile.
            left, singular, right = np.linalg.svd(matrix, full_matrices=False)
            return left, singular, right
        return linalg.svd(matrix, full_matrices=False, check_finite=False)
    except linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def leading_svd(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """The first `rank` singular triplets, by a seeded randomised range finder."""
    width = rank + 10
    if 2 * width >= min(matrix.shape):
        left, singular, right = thin_svd(matrix)
    else:
        sketch = np.random.default_rng(0).standard_normal((matrix.shape[1], width))
        basis = linalg.qr(matrix @ sketch.astype(matrix.real.dtype), mode="economic")[0]
        across = linalg.qr((basis.conj().T @ matrix).conj().T, mode="economic")[0]
        basis = linalg.qr(matrix @ across, mode="economic")[0]
        left, singular, right = thin_svd(basis.conj().T @ matrix)
        left = basis @ left
    return left[:, :rank], singular[:rank], right[:rank]


def truncated_svd(matrix: Array, cut: float) -> tuple[Array, Array, Array]:
    """U, σ and Vᴴ down to σ/σ₁ = `cut`.

    For a large matrix, seeded random combinations of its columns are added to a basis until they
    hold nothing new (Halko, Martinsson and Tropp, 2011, §4.4). Only its part there is factorized.
    """
    if matrix.size <= SMALL_SVD:
        left, singular, right = thin_svd(matrix)
    else:
        basis = _column_space(matrix, cut)
        left, singular, right = np.linalg.svd(matrix.T @ basis.conj(), full_matrices=False)
        left, right = basis @ right.T, left.T
    rank = int(np.sum(singular > cut * singular[0]))
    return left[:, :rank], singular[:rank], right[:rank]


def _column_space(matrix: Array, cut: float) -> Array:
    random, most = np.random.default_rng(0), min(matrix.shape)
    basis, least = matrix[:, :0], cut * np.linalg.norm(matrix, axis=0).max()
    while (width := min(RANGE_BLOCK, most - basis.shape[1])) > 0:
        block = matrix @ random.standard_normal((matrix.shape[1], width)).astype(matrix.dtype)
        # Most of a late block cancels, so what is left has to be made orthogonal a second time.
        block, sizes = np.linalg.qr(block - basis @ (block.conj().T @ basis).conj().T)
        block = np.linalg.qr(block - basis @ (block.conj().T @ basis).conj().T)[0]
        basis = np.hstack([basis, block])
        if np.abs(np.diagonal(sizes)[-SPARE:]).max() < least * np.sqrt(most):
            break
    return basis


def orthonormal_rows(rows: Array) -> Array:
    """Gram and Schmidt's, for real `rows` (r, n): by Cholesky's factor where that is accurate."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    factor, failed = linalg.lapack.dpotrf(rows @ rows.T, lower=1)
    if failed or np.diagonal(factor).min() < INDEPENDENT:
        return np.linalg.qr(rows.T)[0].T
    return linalg.blas.dtrsm(1, factor, rows.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def column_energy(rows: Array) -> Array:
    """Σ|entry|² (n,) down each column, in double precision."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    return np.einsum("rn,rn->n", parts, parts, dtype=float).reshape(rows.shape[1], -1).sum(axis=1)


def weighted_norms(rows: Array, weight: Array) -> Array:
    """√Σ weight·|entry|² (r,) along each of the `rows` (r, n)."""
    xp = namespace(rows)
    return xp.sqrt(xp.real(xp.vecdot(rows, rows * weight)))


def divisor(sizes: Array) -> Array:
    """The `sizes` with 1 in place of 0, so that dividing by them leaves an empty row empty."""
    return namespace(sizes).where(sizes == 0, 1.0, sizes)


def gram(rows: Array) -> Array:
    """The upper triangle of rowsᴴ·rows (n, n), at half the cost of a product; the rest is zero."""
    rows = np.ascontiguousarray(rows)
    herk = linalg.get_blas_funcs("herk", (rows,))
    return herk(1.0, rows.T, lower=1).T


def row_gram(rows: Array) -> Array:
    """The upper triangle of rows·rowsᴴ (r, r), likewise."""
    rows = np.ascontiguousarray(rows)
    return linalg.get_blas_funcs("herk", (rows,))(1.0, rows.T, trans=2, lower=1).T


def symmetric_inverse(matrix: Array) -> Array:
    """Invert a complex symmetric matrix in place, by Schur complements.

    Nearly all the work is matrix products, which makes this over twice as quick as LAPACK's
    general inverse and far quicker than its symmetric one. Pivoting stays inside the smallest
    blocks. That is safe here: each leading block is itself a radiating scatterer, and so has no
    real resonance.
    """
    if len(matrix) <= 192:
        matrix[...] = np.linalg.inv(matrix)
        return matrix
    half = len(matrix) // 2
    first, coupling, second = matrix[:half, :half], matrix[:half, half:], matrix[half:, half:]
    solved = symmetric_inverse(first) @ coupling
    _add_symmetric(second, coupling, solved, -1)
    np.matmul(solved, -symmetric_inverse(second), out=coupling)
    matrix[half:, :half] = coupling.T
    _add_symmetric(first, matrix[half:, :half], solved.T, -1)
    return matrix


def _add_symmetric(target: Array, left: Array, right: Array, sign: int) -> None:
    """target += sign·leftᵀ·right for a product known to be symmetric, skipping a quarter."""
    half = len(target) // 2
    target[:half] += sign * (left[:, :half].T @ right)
    target[half:, half:] += sign * (left[:, half:].T @ right[:, half:])
    target[half:, :half] = target[:half, half:].T


def evenly(count: int, most: int) -> Array:
    """At most `most` evenly spaced numbers below `count`."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def along_axes(matrices: Sequence[Array], image: Array) -> Array:
    """The image with each real matrix (new, old) applied along its own axis."""
    for matrix in matrices:
        # Each product takes the first axis to the end, so that they finish in order.
        image = np.tensordot(image, matrix.astype(image.dtype), (0, 1))
    return image


def distinct(values: Array) -> tuple[Array, Array]:
    """The different rows of `values`, in order of appearance, and each row's number among them."""
    group = np.zeros(len(values), np.int64)
    # Rounding joins positions that differ only in the last digits written. It goes by their spread
    # as well as their size, which for map coordinates is far larger.
    step = max(1e-9 * np.ptp(values, axis=0).max(), 1e-13 * np.abs(values).max()) or 1
    for column in values.T:
        levels, level = np.unique(np.rint((column - column[0]) / step), return_inverse=True)
        _, first, group = np.unique(group * len(levels) + level, True, True)
    return values[np.sort(first)], np.argsort(np.argsort(first))[group]
