"""The matrix-free solution of (I − ΓD)u = e for many incident fields e.

The operator is symmetric in the bilinear form ⟨x, y⟩ = xᵀDy, so conjugate orthogonal conjugate
gradients (COCG; van der Vorst and Melissen, 1990) need one product with Γ a step. SciPy's Krylov
solvers take one right-hand side at a time and have no complex symmetric method.
"""

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.green import self_term
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Map, namespace
from dctmc_cli.numerics.linalg import divisor, weighted_norms
from dctmc_cli.numerics.threads import in_batches, threaded_map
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
    # The compiled FFT is about three times as quick.
    affordable = min(2500, (1.5 if gamma.compiled else 4) * np.sqrt(np.prod(gamma.padded)))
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
        self.gamma, self.tolerance = gamma, tolerance
        self.dtype = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.complex128
        self.alpha = alpha.astype(self.dtype)
        self.precondition = coarse_scatterer(gamma, self.alpha)

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        """u (r, n) for the incident fields (r, n), starting from `guess`."""
        gamma, total = self.gamma, np.empty(incident.shape, self.dtype)

        def solve(rows: range) -> None:
            # The scale is taken out first, because single precision may not hold it.
            scale = divisor(np.abs(incident[rows]).max(axis=1, keepdims=True))
            right = (incident[rows] / scale).astype(self.dtype)
            first = None if guess is None else (guess[rows] / scale).astype(self.dtype)
            found = total_field(gamma, self.alpha, right, self.tolerance, first, self.precondition)
            total[rows] = scale * found

        threaded_map(solve, in_batches(range(len(total)), int(np.prod(gamma.padded))))
        return total


@np.errstate(all="ignore")
def total_field(
    green: Map,
    alpha: Array,
    incident: Array,
    tolerance: float,
    guess: Array | None = None,
    precondition: Map | None = None,
) -> Array:
    """u (shots, n) for `incident` (shots, n) and `alpha` (n,), each shot to that relative residual.

    The residual counts a voxel by its |α|: elsewhere the field scatters nothing.
    """
    xp, smooth = namespace(incident), precondition or (lambda rows: rows)
    weight = xp.abs(alpha) / divisor(xp.max(xp.abs(alpha), keepdims=True))

    def dot(left: Array, right: Array) -> Array:
        return (left[:, None, :] @ right[:, :, None])[:, 0, :]

    field = xp.asarray(incident if guess is None else guess, copy=True)
    goal, steps = tolerance * weighted_norms(incident, weight), 0
    while True:
        # The recurrence drifts from the true residual, so only the true one ends the solve.
        residual = incident + green(alpha * field) - field
        error = weighted_norms(residual, weight)
        if xp.all(error <= goal):
            return xp.where(weight < 0.03, field + residual, field)
        if steps >= MAX_STEPS or not xp.all(xp.isfinite(error)):
            raise ForwardSolveError(
                f"the forward solve did not converge in {steps} steps: the target resonates "
                "too strongly for the matrix-free path; allow the dense path more memory, "
                "or use a smaller grid"
            )
        active = error > goal
        residual, target = residual[active], goal[active] / 2**0.5
        correction, direction = xp.zeros_like(residual), smooth(residual)
        rho = dot(residual, alpha * direction)
        while True:
            moments, steps = alpha * direction, steps + 1
            image = direction - green(moments)
            length = rho / dot(moments, image)
            correction += length * direction
            residual = residual - length * image
            going = (weighted_norms(residual, weight) > target) & (steps < MAX_STEPS)
            if not xp.all(going):
                # The shots that have converged leave the batch.
                field[active] += correction
                active[xp.asarray(active, copy=True)] = going
                residual, direction, rho = residual[going], direction[going], rho[going]
                correction, target = xp.zeros_like(residual), target[going]
                if not target.shape[0]:
                    break
            smoothed = smooth(residual)
            previous, rho = rho, dot(residual, alpha * smoothed)
            direction = smoothed + rho / previous * direction
