"""The matrix-free solution of (I − ΓD)u = e for many incident fields e.

The operator is symmetric in the bilinear form ⟨x, y⟩ = xᵀDy, so conjugate orthogonal conjugate
gradients (COCG; van der Vorst and Melissen, 1990) need one product with Γ a step. SciPy's Krylov
solvers take one right-hand side at a time and have no complex symmetric method.
"""

import contextlib
import math

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.green import self_term
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Map, namespace
from dctmc_cli.numerics.arrays import dots, like
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.linalg import add_to_diagonal, divisor, row_solver, weighted_norms
from dctmc_cli.numerics.lookout import Lookout
from dctmc_cli.propagators.volume_integral.interaction import Coupled, Interaction

MAX_STEPS = 2000
#: A shot's arrays on a device take as much memory as HELD_BOXES of its padded box.
HELD_BOXES = 5


class CoarseScatterer:
    """The preconditioner I + P Q Pᵀ D: multiple scattering among blocks of voxels, solved densely.

    P (n, blocks) marks each block's voxels, D_c = PᵀDP, and Q = (I − Γ_c D_c)⁻¹ Γ_c.
    """

    def __init__(
        self, gamma: Interaction, alpha: Array, side: int, block: Array, device: Device
    ) -> None:
        inside, count, ndim = np.flatnonzero(block >= 0), block.max() + 1, len(gamma.box)
        corners = np.zeros((count, ndim), int)
        corners[block[inside]], offsets = np.divmod(gamma.indices[inside], side)
        # Each block lists its voxels. In a place that has none, voxel 0 stands with no weight.
        seats = block[inside], np.ravel_multi_index(tuple(offsets.T), (side,) * ndim)
        members, weights = (np.zeros((count, side**ndim), kind) for kind in (int, alpha.dtype))
        members[seats], weights[seats] = inside, alpha[inside]
        self._members, self._weights = device.put(members.T.ravel()), device.put(weights.T.copy())
        self._block = device.put(np.where(block < 0, count, block))
        xp, kh = device.xp, gamma.kh
        coarse = Interaction(kh * side, corners).matrix_like(self._weights) / side**ndim
        add_to_diagonal(coarse, (self_term(kh * side, ndim) - self_term(kh, ndim)) / side**ndim)
        system = -coarse * xp.sum(self._weights, axis=0)
        add_to_diagonal(system, 1.0)
        # Q is symmetric. Its extra column of zeros is for the voxels that are in no block.
        response = row_solver(system.mT)(coarse)
        self._response = xp.concat([response, xp.zeros_like(response[:, :1])], axis=1)

    def __call__(self, rows: Array) -> Array:
        xp = namespace(rows)
        members = xp.reshape(xp.take(rows, self._members, axis=1), (-1, *self._weights.shape))
        moments = xp.sum(members * self._weights, axis=1)
        return rows + xp.take(moments @ self._response, self._block, axis=1)


def coarse_scatterer(gamma: Coupled, alpha: Array, device: Device) -> CoarseScatterer | None:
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
            with contextlib.suppress(np.linalg.LinAlgError):
                return CoarseScatterer(gamma, alpha, side, block, device)
        side += 1
    return None


class KrylovSolver:
    """Total fields for the polarizabilities `alpha` (n,), to a relative residual `tolerance`."""

    def __init__(
        self, gamma: Coupled, alpha: Array, tolerance: float, device: Device = HOST
    ) -> None:
        self.gamma, self.tolerance, self.device = gamma, tolerance, device
        self.dtype = np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else np.complex128
        self.alpha = device.put(alpha, self.dtype)
        self.precondition = coarse_scatterer(gamma, alpha.astype(self.dtype), device)

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        """u (r, n) for the incident fields (r, n) and where those are, starting from `guess`."""
        gamma, device, xp = self.gamma, self.device, self.device.xp
        given, dtype = namespace(incident), np.dtype(self.dtype)
        total = given.empty(
            incident.shape, dtype=getattr(given, dtype.name), device=incident.device
        )

        def solve(rows: slice) -> None:
            # The scale is taken out first, because single precision may not hold it.
            right = device.put(incident[rows, :])
            scale = divisor(xp.max(xp.abs(right), axis=1, keepdims=True))
            right = device.put(right / scale, dtype)
            first = None if guess is None else device.put(device.put(guess[rows, :]) / scale, dtype)
            found = total_field(gamma, self.alpha, right, self.tolerance, first, self.precondition)
            total[rows, :] = like(scale * found, total)

        points = math.prod(gamma.padded)
        size = device.batch_size(points, HELD_BOXES * dtype.itemsize * points)
        device.map(solve, incident.shape[0], size)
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
        return dots(left[:, None, :], right)

    field = xp.asarray(incident if guess is None else guess, copy=True)
    goal, steps = float(tolerance) * weighted_norms(incident, weight), 0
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
        rho, going = dot(residual, alpha * direction), xp.ones_like(target, dtype=xp.bool)
        lookout = Lookout(tolerance)
        while True:
            moments, steps = alpha * direction, steps + 1
            image = direction - green(moments)
            length = xp.where(going[:, None], rho / dot(moments, image), 0)
            correction += length * direction
            residual = residual - length * image
            excess = weighted_norms(residual, weight) / target
            going &= (excess > 1) & (steps < MAX_STEPS)
            if lookout.sees_end(xp.where(going, excess, 0.0)) is not None and not xp.all(going):
                # The shots that have converged leave the batch.
                field[active] += correction
                active[xp.asarray(active, copy=True)] = going
                residual, direction, rho = residual[going], direction[going], rho[going]
                correction, target = xp.zeros_like(residual), target[going]
                going = going[going]
                if not target.shape[0]:
                    break
            smoothed = smooth(residual)
            previous, rho = rho, dot(residual, alpha * smoothed)
            direction = smoothed + rho / divisor(previous) * direction
