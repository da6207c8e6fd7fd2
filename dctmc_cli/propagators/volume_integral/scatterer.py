"""Total fields inside a target, by whichever solver is quickest."""

import math
from collections.abc import Callable

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import beside, fetched, like
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.linalg import add_to_diagonal, row_solver
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE, Backend
from dctmc_cli.propagators.finite_difference.solver import SparseSolver
from dctmc_cli.propagators.volume_integral.interaction import Coupled, Interaction
from dctmc_cli.propagators.volume_integral.krylov import HELD_BOXES, KrylovSolver


class DenseSolver:
    """Total fields u = (I − ΓD)⁻¹e from one LU factorization, in the precision of α."""

    def __init__(self, gamma: Coupled, alpha: Array, device: Device = HOST) -> None:
        self._alpha = alpha = device.put(alpha)
        system = -alpha[:, None] * gamma.matrix_like(alpha)
        add_to_diagonal(system, 1.0)
        try:
            self._solve = row_solver(system)
        except np.linalg.LinAlgError:
            raise ForwardSolveError("the target sits on a resonance: I − ΓD is singular") from None

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        return beside(self._solve(like(incident, self._alpha)), incident)


class Scatterer:
    """Voxels with interaction `gamma` and polarizabilities `alpha` (n,), ready for incident fields.

    `fields` is the number of incident fields to expect, on which the quickest path depends.
    Fields may be on the host or on the backend's device, and are answered in the same place.
    """

    def __init__(
        self, gamma: Coupled, alpha: Array, fields: int, tolerance: float, backend: Backend
    ) -> None:
        self.gamma = gamma
        self.alpha = alpha
        self.backend = backend
        self.path = backend.path(gamma.kh, gamma.box, alpha, fields, tolerance)
        self._solver: Callable[[Array, Array | None], Array] | None = None
        if not alpha.any():
            return
        if self.path == "dense":
            self._solver = DenseSolver(gamma, alpha, backend.device)
        elif self.path == "sparse":
            self._solver = SparseSolver(gamma.kh, gamma.box, gamma.indices, alpha)
        else:
            self._solver = KrylovSolver(
                gamma, alpha, max(tolerance, TIGHTEST_TOLERANCE), backend.device
            )

    @property
    def direct(self) -> bool:
        """Whether it solves by a factorization, which has no tolerance."""
        return self.path != "fft"

    def total(self, incident: Array, guess: Array | None = None) -> Array:
        """The rows (r, n) of e(I − DΓ)⁻¹: the total fields of the incident fields e (r, n)."""
        if self._solver is None:
            return incident
        try:
            return self._solver(incident, guess)
        except ForwardSolveError:
            if len(self.gamma) > self.backend.dense_limit:
                raise
        self._solver, self.path = DenseSolver(self.gamma, self.alpha, self.backend.device), "dense"
        return self._solver(incident, None)

    def radiate(self, moments: Array) -> Array:
        """moments·Γ (r, n): the fields that the moments (r, n) cause at the other voxels."""
        if self.path == "sparse" and isinstance(self.gamma, Interaction):
            return beside(self.gamma.stencil.radiate(fetched(moments)), moments)
        device, points = self.backend.device, math.prod(self.gamma.padded)
        there = device.put(moments)
        if self.path == "dense":
            return beside(there @ self.gamma.matrix_like(there), moments)
        size = device.batch_size(points, HELD_BOXES * 16 * points)
        parts = device.map(lambda rows: self.gamma(there[rows, :]), there.shape[0], size)
        return beside(device.xp.concat(parts), moments)
