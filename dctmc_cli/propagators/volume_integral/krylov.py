"""The matrix-free solution of (I − ΓD)u = e for many incident fields e.

The operator is symmetric in the bilinear form ⟨x, y⟩ = xᵀDy, so conjugate orthogonal conjugate
gradients (COCG; van der Vorst and Melissen, 1990) need one product with Γ a step. SciPy's Krylov
solvers take one right-hand side at a time and have no complex symmetric method.
"""

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.green import self_term
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.volume_integral.interaction import Coupled, Interaction

MAX_STEPS = 2000


class CoarseScatterer:
    """The preconditioner I + P Q Pᵀ D: multiple scattering among blocks of voxels, solved densely.

    P (n, blocks) marks each block's voxels, D_c = PᵀDP, and Q = (I − Γ_c D_c)⁻¹ Γ_c.
    """

    def __init__(self, gamma: Interaction, alpha: Array, side: int, block: Array) -> None:
        members = np.flatnonzero(block >= 0)
        ndim = len(gamma.box)
        corners = np.zeros((block.max() + 1, ndim), int)
        corners[block[members]] = gamma.indices[members] // side
        self.spread = sparse.csr_array(
            (np.ones(len(members), np.float32), (members, block[members])),
            shape=(len(alpha), len(corners)),
        )
        coarse = Interaction(gamma.kh * side, corners).matrix
        np.fill_diagonal(coarse, self_term(gamma.kh * side, ndim) - self_term(gamma.kh, ndim))
        coarse /= side**ndim
        system = np.eye(len(coarse)) - coarse * (self.spread.T @ alpha)
        self.gather = self.spread.T.multiply(alpha).tocsr().astype(alpha.dtype)
        factors = linalg.lu_factor(system.astype(alpha.dtype), check_finite=False)
        self.response = linalg.lu_solve(factors, coarse.astype(alpha.dtype), check_finite=False)

    def __call__(self, rows: Array) -> Array:
        return rows + (self.spread @ (self.response @ (self.gather @ rows.T))).T


def coarse_scatterer(gamma: Coupled, alpha: Array) -> CoarseScatterer | None:
    """The finest blocks that cost about as much as an FFT, if they resolve a scalar wave."""
    if not isinstance(gamma, Interaction):
        return None
    affordable = min(2500, 4 * np.sqrt(np.prod(gamma.padded)))
    side = 1
    while abs(gamma.kh) * side < 1.7:
        cell = np.ravel_multi_index(tuple((gamma.indices // side).T), gamma.box)
        strength = np.bincount(cell, np.abs(alpha))
        strong = strength > 0.03 * strength.max()
        if 0 < strong.sum() <= affordable:
            block = np.where(strong, np.cumsum(strong) - 1, -1)[cell]
            return CoarseScatterer(gamma, alpha, side, block)
        side += 1
    return None


class KrylovSolver:
    """Total fields for the polarizabilities `alpha` (n,), to a relative residual `tolerance`."""

    def __init__(self, gamma: Coupled, alpha: Array, tolerance: float) -> None:
        self.gamma = gamma
        self.tolerance = tolerance
        self.dtype = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.complex128
        self.alpha = alpha.astype(self.dtype)
        self.weight = np.abs(self.alpha) / (np.abs(self.alpha).max() or 1)
        self.precondition = coarse_scatterer(gamma, self.alpha) or np.copy

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        """u (r, n) for the incident fields (r, n), starting from `guess`."""
        total = np.array(incident if guess is None else guess, self.dtype)
        # Blocks that stay in the cache; their size must not depend on the thread count, or
        # results would.
        size = int(np.clip(2**18 // np.prod(self.gamma.padded), 1, 8))

        def solve(start: int) -> None:
            rows = slice(start, start + size)
            scale = np.abs(incident[rows]).max(axis=1, keepdims=True)
            scale[scale == 0] = 1
            right = (incident[rows] / scale).astype(self.dtype)
            total[rows] = scale * self._solve(right, (total[rows] / scale).astype(self.dtype))

        threaded_map(solve, range(0, len(total), size))
        return total

    def _norm(self, rows: Array) -> Array:
        """Squared norms that count a voxel by its |α|: elsewhere the field scatters nothing."""
        return np.vecdot(rows, rows * self.weight).real

    def _solve(self, right: Array, field: Array) -> Array:
        goal = self.tolerance**2 * self._norm(right)
        steps = 0
        while True:
            # The recurrence drifts from the true residual, so only the true one ends the solve.
            residual = right + self.gamma(self.alpha * field) - field
            error = self._norm(residual)
            if np.all(error <= goal):
                return field + residual * (self.weight < 0.03)
            if steps >= MAX_STEPS or not np.isfinite(error).all():
                raise ForwardSolveError(
                    f"the forward solve did not converge in {steps} steps: the target resonates "
                    "too strongly for the matrix-free path; allow the dense path more memory, "
                    "or use a smaller grid"
                )
            open_rows = error > goal
            correction, used = self._cocg(residual[open_rows], goal[open_rows] / 2, steps)
            field[open_rows] += correction
            steps += used

    def _cocg(self, residual: Array, goal: Array, spent: int) -> tuple[Array, int]:
        correction = np.zeros_like(residual)
        rows = np.arange(len(residual))
        direction = self.precondition(residual)
        rho = np.einsum("ij,ij->i", residual, self.alpha * direction)
        step = 0
        with np.errstate(all="ignore"):
            while len(rows) and spent + step < MAX_STEPS:
                step += 1
                moments = self.alpha * direction
                image = direction - self.gamma(moments)
                length = (rho / np.einsum("ij,ij->i", moments, image))[:, None]
                correction[rows] += length * direction
                residual -= length * image
                going = self._norm(residual) > goal
                if not going.all():
                    rows, goal, rho = rows[going], goal[going], rho[going]
                    residual, direction = residual[going], direction[going]
                smoothed = self.precondition(residual)
                previous, rho = rho, np.einsum("ij,ij->i", residual, self.alpha * smoothed)
                direction = smoothed + (rho / previous)[:, None] * direction
        return correction, max(step, 1)
