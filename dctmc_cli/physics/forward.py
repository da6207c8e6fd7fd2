"""The forward problem: total fields inside a target, and Φ = A T[D] B outside it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.green import self_term
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.interaction import Interaction
from dctmc_cli.physics.krylov import KrylovSolver
from dctmc_cli.physics.polarizability import polarizability
from dctmc_cli.physics.survey import Survey, voxel_blocks

#: The tightest relative residual that the matrix-free path is asked for.
TIGHTEST_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Backend:
    """Dense factorizations are used on at most `dense_limit` voxels, and only where they win."""

    dense_limit: int = 6000
    always_dense: bool = False

    def dense(self, gamma: Interaction, fields: int, tolerance: float) -> bool:
        """Whether LU is quicker than Krylov steps for that many incident fields."""
        n = len(gamma)
        if self.always_dense or n > self.dense_limit:
            return self.always_dense
        points = np.prod(gamma.padded)
        steps = 2 + 2.5 * -np.log10(max(tolerance, TIGHTEST_TOLERANCE))
        # A Krylov step costs about as long as this many multiply-adds inside BLAS.
        step_cost = (120 if tolerance >= 1e-5 else 200) * points
        return bool(n**3 / 3 + fields * n**2 < fields * steps * step_cost)


class DenseSolver:
    """Total fields u = (I − ΓD)⁻¹e from one LU factorization, in the precision of α."""

    def __init__(self, gamma: Interaction, alpha: Array) -> None:
        # The transpose of the C-ordered I − DΓ is I − ΓD in LAPACK's order, with no copy.
        system = -alpha[:, None] * gamma.matrix_like(alpha)
        np.fill_diagonal(system, 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", linalg.LinAlgWarning)
            self.factors = linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        pivots = np.abs(np.diagonal(self.factors[0]))
        if not (np.isfinite(pivots).all() and pivots.min() > 0):
            raise ForwardSolveError("the target sits on a resonance: I − ΓD is singular")

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        return linalg.lu_solve(self.factors, incident.T, check_finite=False).T


class Scatterer:
    """Voxels with interaction `gamma` and polarizabilities `alpha` (n,), ready to be lit.

    `fields` is the number of incident fields to expect, which decides between LU and Krylov.
    """

    def __init__(
        self, gamma: Interaction, alpha: Array, fields: int, tolerance: float, backend: Backend
    ) -> None:
        tolerance = max(tolerance, TIGHTEST_TOLERANCE)
        self.gamma = gamma
        self.alpha = alpha
        self.backend = backend
        self.dense = backend.dense(gamma, fields, tolerance)
        self._solver: Callable[[Array, Array | None], Array] | None = None
        if alpha.any():
            self._solver = (
                DenseSolver(gamma, alpha) if self.dense else KrylovSolver(gamma, alpha, tolerance)
            )

    def total(self, incident: Array, guess: Array | None = None) -> Array:
        """The rows (r, n) of e(I − DΓ)⁻¹: the total fields of the incident fields e (r, n)."""
        if self._solver is None:
            return incident
        try:
            return self._solver(incident, guess)
        except ForwardSolveError:
            if len(self.gamma) > self.backend.dense_limit:
                raise
        self._solver, self.dense = DenseSolver(self.gamma, self.alpha), True
        return self._solver(incident, None)

    def radiate(self, moments: Array) -> Array:
        """moments·Γ (r, n): the fields that the moments (r, n) cause at the other voxels."""
        if self.dense:
            return moments @ self.gamma.matrix_like(moments)
        return np.concatenate([self.gamma(moments[i : i + 4]) for i in range(0, len(moments), 4)])


def scattered_field(
    grid: Grid,
    chi: Array,
    survey: Survey,
    k: complex,
    backend: Backend,
    tolerance: float = TIGHTEST_TOLERANCE,
) -> Array:
    """Φ (detectors, sources) = A (I − DΓ)⁻¹ D B for the susceptibility `chi` on the grid."""
    field = np.zeros((len(survey.detectors), len(survey.sources)), complex)
    voxels = np.flatnonzero(chi)
    if not len(voxels):
        return field
    kh = k * grid.spacing
    alpha = polarizability(chi.ravel()[voxels], self_term(kh, grid.ndim))
    gamma = Interaction(kh, grid.indices(voxels))
    scatterer = Scatterer(gamma, alpha, len(survey.sources), tolerance, backend)
    batch = max(8, 2**25 // len(voxels))
    for start in range(0, len(survey.sources), batch):
        lit = slice(start, start + batch)
        part = Survey(survey.sources[lit], survey.detectors, survey.plane_waves)
        moments = alpha * scatterer.total(part.source_rows(k, grid, voxels))
        for block in voxel_blocks(np.arange(len(voxels)), len(survey.detectors)):
            field[:, lit] += survey.detector_rows(k, grid, voxels[block]) @ moments[:, block].T
    return field
