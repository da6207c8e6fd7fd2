"""One iteration of T-matrix completion, in its low-rank form: T and V are never formed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import linalg

from dctmc_cli.data.modes import Modes
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.numerics.convolution import Convolution
from dctmc_cli.numerics.linalg import symmetric_inverse, thin_svd
from dctmc_cli.operator.matrices import Scatterer

Rule = Literal["least-squares", "diagonal", "weighted-sum"]

#: Pairs of modes that both sides see alike, s_i s_j → 1, are damped by this much.
RECIPROCITY_DAMPING = 0.1


@dataclass(frozen=True)
class Diagonalisation:
    """How T becomes a diagonal again.

    The weighted sum runs over a step of `radius` (in units of h), or over the inverse distance
    if that is None. With `symmetric_sum` it sums (V + Vᵀ)/2 instead of V.
    """

    rule: Rule = "least-squares"
    radius: float | None = None
    reciprocity: bool = False
    symmetric_sum: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """T[D] for polarizabilities `alpha` (n,), through the total fields that stand for it.

    `fields` (r, n) are those of `KnownBlock.right`, and `row_norms` (n,) the squared norms of
    the rows of (I − ΓD)⁻¹, which the least-squares rule alone needs. `residual` is ‖Φ − model‖².
    """

    alpha: Array
    fields: Array
    row_norms: Array | None
    mismatch: Array
    residual: float


class KnownBlock:
    """The entries of a T bᵀ that one frequency's data fix: those with σ_μσ_ν > cutoff·σ₁σ₁.

    The correction to T is ΔT = leftᴴ·C·conj(right), where left = a and right = b, or with
    reciprocity left = [a; b] and right = [b; a]. In these orthonormal bases nothing cancels, so
    the iteration can run in `single` precision until it gets close.

    With a vector field, n counts three components to a voxel, which share one α. Each rule then
    takes its sums over the three together.
    """

    def __init__(self, modes: Modes, cutoff: float, how: Diagonalisation, single: bool) -> None:
        self.dtype: Any = np.complex64 if single else np.complex128
        self.modes = modes
        self.how = how
        self.products = np.outer(modes.detector.sigma, modes.source.sigma)
        self.known = self.products > cutoff
        self.a = modes.detector.rows / modes.detector.sigma[:, None]
        self.b = modes.source.rows / modes.source.sigma[:, None]
        # Rows with no known entry take no part in the correction.
        self.p, self.q = int(self.known[:, 0].sum()), int(self.known[0].sum())
        a, b = self.a[: self.p].astype(self.dtype), self.b[: self.q].astype(self.dtype)
        self.left = np.concatenate([a, b]) if how.reciprocity else a
        self.right = np.concatenate([b, a]) if how.reciprocity else b

    def by_component(self, alpha: Array) -> Array:
        """V's diagonal (n,) in the block's precision, from each voxel's α."""
        return np.repeat(alpha.astype(self.dtype), self.modes.matrices.components)

    def by_voxel(self, values: Array) -> Array:
        """The mean of `values` (n,) over each voxel's components."""
        return values.reshape(-1, self.modes.matrices.components).mean(axis=1)

    def scatterer(self, alpha: Array, tolerance: float | None = None) -> Scatterer:
        if tolerance is None:
            tolerance = SINGLE_PRECISION_TOLERANCE if self.dtype == np.complex64 else 0.0
        return self.modes.matrices.scatterer(self.modes.gamma, alpha, len(self.right), tolerance)

    @cached_property
    def radiated_left(self) -> Array:
        """conj(left)·Γ, which no iteration changes."""
        return self.scatterer(np.zeros(len(self.modes.gamma))).radiate(self.left.conj())

    @cached_property
    def _radiated_right(self) -> Array:
        return self.scatterer(np.zeros(len(self.modes.gamma))).radiate(self.right.conj())

    def dressed(self, alpha: Array) -> Array:
        """The rows (r, n) of Lᵀ, with L = (I − DΓ)leftᴴ."""
        return self.left.conj() - alpha * self.radiated_left

    @cached_property
    def _right_gram(self) -> Array:
        return np.matmul(self.right.conj(), self.right.T)

    @cached_property
    def _overlap(self) -> tuple[Array, Array, Array]:
        return thin_svd(self.a[: self.p] @ self.b[: self.q].conj().T)

    @cached_property
    def _weights(self) -> Convolution:
        """ρ(ℓ_ik)."""
        radius = self.how.radius
        kernel = np.reciprocal if radius is None else lambda distance: 1.0 * (distance <= radius)
        return Convolution(kernel, 1.0, self.modes.gamma.indices)

    def _inverted(self, alpha: Array) -> tuple[Array, Array]:
        """The total fields and the row norms, from (I − ΓD)⁻¹ = S⁻¹(I − SΓS)⁻¹S with S² = D."""
        # A floor at round-off keeps S invertible.
        floor = np.finfo(self.dtype).eps * np.abs(alpha).max()
        root = np.sqrt(np.where(np.abs(alpha) < floor, floor, alpha))
        system = self.modes.gamma.matrix_like(alpha) * root
        system *= -root[:, None]
        system[np.diag_indices(len(system))] += 1
        inverse = symmetric_inverse(system)
        fields = (self.right * root) @ inverse / root
        parts, squares = inverse.view(root.real.dtype), np.abs(root) ** 2
        return fields, np.square(parts, out=parts) @ np.repeat(squares, 2) / squares

    def model(self, alpha: Array) -> Model:
        """Step 1: T[D], and C = known ⊙ (T̃exp − a T[D] bᵀ)."""
        alpha, row_norms = self.by_component(alpha), None
        if self.how.rule != "least-squares":
            fields = self.scatterer(alpha).total(self.right)
        elif alpha.any():
            fields, row_norms = self._inverted(alpha)
        else:
            fields, row_norms = self.right, np.ones(len(alpha))
        return self.model_from(alpha, fields, row_norms)

    def model_from(self, alpha: Array, fields: Array, row_norms: Array | None) -> Model:
        core = np.zeros_like(self.modes.core)
        core[:, : self.q] = self.a.astype(self.dtype, copy=False) @ (alpha * fields[: self.q]).T
        core[:, : self.q] *= self.products[:, : self.q]
        if self.modes.frequency.filled is None:
            difference = self.modes.project(self.modes.masked_residual(core))
        else:
            difference = self.modes.core - core
        mismatch = (self.known * difference / self.products)[: self.p, : self.q]
        return Model(alpha, fields, row_norms, mismatch, self.modes.residual_energy(core))

    def _correction(self, mismatch: Array) -> Array:
        """C, or with reciprocity blockdiag(C′, C′ᵀ): the least symmetric ΔT with a ΔT bᵀ = C.

        With a bᴴ = X diag(s) Yᴴ and ϱ = XᴴC conj(Y), the parts of ϱ that are even and odd under
        transposition are divided by 1 + s_i s_j and 1 − s_i s_j.
        """
        if not self.how.reciprocity:
            return mismatch
        x, s, yh = self._overlap
        rho = x.conj().T @ mismatch @ yh.T
        pairs = np.outer(s, s)
        odd = (
            (1 - pairs) * (1 + RECIPROCITY_DAMPING**2) / ((1 - pairs) ** 2 + RECIPROCITY_DAMPING**2)
        )
        solved = (rho + rho.T) / 2 / (1 + pairs) + (rho - rho.T) / 2 * odd
        corrected = mismatch + x @ (solved - rho) @ yh.conj()
        return linalg.block_diag(corrected, corrected.T)

    def next_alpha(self, model: Model) -> Array:
        """Steps 2 and 3: overwrite the known block of T, and make each voxel's α of it."""
        alpha, correction = model.alpha, self._correction(model.mismatch).astype(self.dtype)
        radiated_left, dressed = self.radiated_left, self.dressed(alpha)
        if model.row_norms is not None:
            # X = (I − ΓD)⁻¹ + Γ·leftᴴ·R with R = C·conj(right); row i of XRᴴ is `overlap`[:, i].
            direct = correction.conj() @ model.fields
            covariance = correction @ self._right_gram @ correction.conj().T
            overlap = direct + covariance.T @ radiated_left
            norms = model.row_norms + _columns(radiated_left.conj(), direct + overlap).real
            change = self.by_voxel(_columns(overlap.conj(), dressed)) / self.by_voxel(norms)
            return self.by_voxel(alpha) + change
        # V[T] = D + L (I + CH)⁻¹ C R, with R = conj(right)(I − ΓD) and H = conj(right)ΓL.
        radiated_right = self._radiated_right
        right = self.right.conj() - alpha * radiated_right
        feedback = np.eye(len(correction), dtype=self.dtype) + correction @ (
            radiated_right @ dressed.T
        )
        middle = np.linalg.solve(feedback, correction)
        if self.how.rule == "diagonal":
            return self.by_voxel(alpha + _columns(dressed, middle @ right))
        change = _columns(dressed, middle @ self._summed(right))
        if self.how.symmetric_sum:
            change = (change + _columns(self._summed(dressed), middle @ right)) / 2
        return self.by_voxel(alpha + change)

    def _summed(self, rows: Array) -> Array:
        """rows·ρ (r, n), in which each component is summed with its like."""
        apart = rows.reshape(len(rows), -1, self.modes.matrices.components).mT
        sums = self._weighted(apart.reshape(-1, apart.shape[2]))
        return sums.reshape(apart.shape).mT.reshape(rows.shape)

    def _weighted(self, rows: Array) -> Array:
        if rows.shape[1] > 3000:
            return np.concatenate([self._weights(rows[i : i + 8]) for i in range(0, len(rows), 8)])
        columns = np.ascontiguousarray(rows.T).view(rows.real.dtype)
        return (self._weights.matrix_like(rows) @ columns).view(rows.dtype).T


def _columns(first: Array, second: Array) -> Array:
    return np.einsum("rn,rn->n", first, second).astype(complex)
