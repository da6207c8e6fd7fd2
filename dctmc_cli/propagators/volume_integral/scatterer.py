"""Total fields inside a target, by whichever solver is quickest."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE, Backend
from dctmc_cli.propagators.finite_difference.solver import SparseSolver
from dctmc_cli.propagators.volume_integral.interaction import Coupled, Interaction
from dctmc_cli.propagators.volume_integral.krylov import KrylovSolver


class DenseSolver:
    """Total fields u = (I − ΓD)⁻¹e from one LU factorization, in the precision of α."""

    def __init__(self, gamma: Coupled, alpha: Array) -> None:
        # The transpose of the C-ordered I − DΓ is I − ΓD in LAPACK's order, with no copy.
        system = -alpha[:, None] * gamma.matrix_like(alpha)
        system[np.diag_indices(len(system))] += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linalg.LinAlgWarning)
            self.factors = linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        pivots = np.abs(np.diagonal(self.factors[0]))
        if not (np.isfinite(pivots).all() and pivots.min() > 0):
            raise ForwardSolveError("the target sits on a resonance: I − ΓD is singular")

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        return linalg.lu_solve(self.factors, incident.T, check_finite=False).T


class Scatterer:
    """Voxels with interaction `gamma` and polarizabilities `alpha` (n,), ready for incident fields.

    `fields` is the number of incident fields to expect, on which the quickest path depends.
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
            self._solver = DenseSolver(gamma, alpha)
        elif self.path == "sparse":
            self._solver = SparseSolver(gamma.kh, gamma.box, gamma.indices, alpha)
        else:
            self._solver = KrylovSolver(gamma, alpha, max(tolerance, TIGHTEST_TOLERANCE))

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
        self._solver, self.path = DenseSolver(self.gamma, self.alpha), "dense"
        return self._solver(incident, None)

    def radiate(self, moments: Array) -> Array:
        """moments·Γ (r, n): the fields that the moments (r, n) cause at the other voxels."""
        if self.path == "dense":
            return moments @ self.gamma.matrix_like(moments)
        if self.path == "sparse" and isinstance(self.gamma, Interaction):
            return self.gamma.stencil.radiate(moments)
        return np.concatenate([self.gamma(moments[i : i + 4]) for i in range(0, len(moments), 4)])
