"""Dense linear algebra that SciPy lacks, or offers only at a fraction of BLAS speed."""

import threading
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg

from dctmc_cli.numerics import Array, Map, is_tensor, namespace
from dctmc_cli.numerics.arrays import beside, fetched, like, on_host

#: Threads may factorize several matrices side by side if each has at most SMALL_SVD entries.
SMALL_SVD = 500_000
#: A basis of a matrix's columns grows by RANGE_BLOCK at a time, until its last SPARE add nothing.
RANGE_BLOCK, SPARE = 96, 10
#: Cholesky's factor serves while each unit row is INDEPENDENT or more from the earlier ones' span.
INDEPENDENT = 1e-3
#: `symmetric_inverse` splits a matrix down to this side on the host, and on a device.
LEAVES = 192, 2048

#: PyTorch loads CUDA's solvers in its first factorization, and fails if two threads do that at once
#: (its issue 90613).
_FACTORIZING = threading.Lock()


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


def truncated_svd(matrix: Array, cut: float, low_rank: bool = False) -> tuple[Array, Array, Array]:
    """U, σ and Vᴴ down to σ/σ₁ = `cut`.

    For a matrix that is large or of `low_rank`, seeded random combinations of its columns are added
    to a basis until they hold nothing new (Halko, Martinsson and Tropp, 2011, §4.4). Only its part
    there is factorized.
    """
    if matrix.size <= SMALL_SVD and not (low_rank and min(matrix.shape) > 2 * RANGE_BLOCK):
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
    if on_host(rows):
        return np.sqrt(np.vecdot(rows, rows * weight).real)
    # PyTorch's vecdot is a batched matrix product, which `arrays.dots` avoids too.
    return xp.sqrt(xp.sum(xp.abs(rows) ** 2 * xp.real(weight), axis=-1))


def divisor(sizes: Array) -> Array:
    """The `sizes` with 1 in place of 0, so that dividing by them leaves an empty row empty."""
    return namespace(sizes).where(sizes == 0, 1.0, sizes)


def gram(rows: Array) -> Array:
    """The upper triangle of rowsᴴ·rows (n, n), at half the cost of a product; the rest is zero."""
    if not on_host(rows):
        return namespace(rows).triu(namespace(rows).conj(rows).mT @ rows)
    rows = np.ascontiguousarray(rows)
    herk = linalg.get_blas_funcs("herk", (rows,))
    return herk(1.0, rows.T, lower=1).T


def row_gram(rows: Array) -> Array:
    """The upper triangle of rows·rowsᴴ (r, r), likewise."""
    rows = np.ascontiguousarray(rows)
    return linalg.get_blas_funcs("herk", (rows,))(1.0, rows.T, trans=2, lower=1).T


def add_to_diagonal(matrix: Array, values: Array | float) -> None:
    """In place, for a square matrix in C order."""
    namespace(matrix).reshape(matrix, (-1,))[:: matrix.shape[0] + 1] += values


def row_solver(matrix: Array) -> Map:
    """From rows (r, n) to rows·matrix⁻¹, by one LU factorization, which may overwrite the matrix.

    Raises LinAlgError if the matrix is singular.
    """
    xp = namespace(matrix)
    if on_host(matrix):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linalg.LinAlgWarning)
            # The transpose of a matrix in C order is in LAPACK's order, with no copy.
            factors = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        solve = partial(linalg.lu_solve, factors, check_finite=False)
    elif is_tensor(matrix):
        with _FACTORIZING:
            factors = xp.linalg.lu_factor_ex(matrix.mT)[:2]
        solve = partial(xp.linalg.lu_solve, *factors)
    else:
        return lambda rows: xp.linalg.solve(matrix.mT, rows.mT).mT
    pivots = xp.abs(xp.linalg.diagonal(factors[0]))
    if not xp.all(xp.isfinite(pivots) & (pivots > 0)):
        raise linalg.LinAlgError("the matrix is singular")
    return lambda rows: solve(rows.mT).mT


def symmetric_product(upper: Array, vector: Array) -> Array:
    """For a real symmetric matrix, of which `upper` holds that triangle and zeros."""
    if on_host(upper):
        return linalg.blas.dsymv(1.0, upper.T, vector, lower=1)
    own = beside(vector, upper)
    return fetched(upper @ own + own @ upper - namespace(upper).linalg.diagonal(upper) * own)


class Cholesky:
    """Of a real positive matrix, on the host or as a tensor, which its `upper` triangle gives and
    which it may overwrite. Vectors are on the host. Raises LinAlgError if it is not positive."""

    def __init__(self, upper: Array) -> None:
        self._xp = xp = namespace(upper)
        if on_host(upper):
            self._lower = linalg.cho_factor(upper.T, True, True, check_finite=False)[0]
        else:
            with _FACTORIZING:
                self._lower, failed = xp.linalg.cholesky_ex(upper.mT)
            if failed:
                raise linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Array) -> Array:
        if on_host(self._lower):
            return linalg.cho_solve((self._lower, True), right, check_finite=False)
        return fetched(self._xp.cholesky_solve(beside(right[:, None], self._lower), self._lower))[
            :, 0
        ]

    def inverse_at(self, rows: Array, columns: Array) -> Array:
        """Those entries of the inverse's lower triangle. This uses up the factor."""
        if on_host(self._lower):
            return linalg.lapack.dpotri(self._lower, lower=1, overwrite_c=1)[0][rows, columns]
        inverse = self._xp.cholesky_inverse(self._lower)
        return fetched(inverse[beside(rows, inverse), beside(columns, inverse)])


def symmetric_inverse(matrix: Array) -> Array:
    """Invert a complex symmetric matrix in place, by Schur complements.

    Nearly all the work is matrix products, which makes this over twice as quick as LAPACK's
    general inverse and far quicker than its symmetric one. Pivoting stays inside the smallest
    blocks. That is safe here: each leading block is itself a radiating scatterer, and so has no
    real resonance.
    """
    size, half = matrix.shape[0], matrix.shape[0] // 2
    if size <= LEAVES[not on_host(matrix)]:
        identity = namespace(matrix).eye(size, dtype=matrix.dtype, device=matrix.device)
        matrix[...] = row_solver(matrix)(identity)
        return matrix
    first, coupling, second = matrix[:half, :half], matrix[:half, half:], matrix[half:, half:]
    solved = symmetric_inverse(first) @ coupling
    _add_symmetric(second, coupling, solved, -1)
    symmetric_inverse(second)
    coupling[...] = -solved @ second
    matrix[half:, :half] = coupling.T
    _add_symmetric(first, matrix[half:, :half], solved.T, -1)
    return matrix


def _add_symmetric(target: Array, left: Array, right: Array, sign: int) -> None:
    """target += sign·leftᵀ·right for a product known to be symmetric, skipping a quarter."""
    half = target.shape[0] // 2
    target[:half, :] += sign * (left[:, :half].T @ right)
    target[half:, half:] += sign * (left[:, half:].T @ right[:, half:])
    target[half:, :half] = target[:half, half:].T


def evenly(count: int, most: int) -> Array:
    """At most `most` evenly spaced numbers below `count`."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def along_axes(matrices: Sequence[Array], image: Array) -> Array:
    """The image with each real matrix (new, old) applied along its own axis.

    With fewer matrices than axes, the axes that are left come first in the result.
    """
    for matrix in matrices:
        # Each product takes the first axis to the end, so that they finish in order.
        image = namespace(image).tensordot(image, like(matrix, image), axes=([0], [1]))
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
