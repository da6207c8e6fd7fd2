"""The least-squares rule near an anchor α₀, with no forward solve and no inverse.

With the total fields ã and b̃ of the anchor,

    C(α) ≈ C(α₀) − known ⊙ (ã·diag(α − α₀)·b̃ᵀ)

and the rule takes its (I − ΓD)⁻¹ from the anchor too. There C is exact, so a step vanishes
where the literal one does: on an image that fits the known block.
"""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.linalg import column_energy, leading_svd
from dctmc_cli.tmatrix.known_block import KnownBlock

#: The residuals of the fields that give C, in single precision, and of those that give its slope.
TOLERANCE, SLOPE_TOLERANCE = 1e-4, 1e-2
#: PROBES random fields give each ‖X_i‖² to about 1/√PROBES. It only scales the step.
PROBES = 128
#: The far side's modes are kept down to FAINT·the strongest, and RANK of them are tried first.
FAINT, RANK = 1e-2, 140
#: For the terms of second order, they are kept down to FAINT_ECHO·the strongest.
FAINT_ECHO = 3e-2


def _few_modes(rows: Array, weights: Array, faint: float = FAINT) -> tuple[Array, Array]:
    """Q (r, m) and Qᴴ·rows (m, n), for the m modes that matter in the weighted columns."""
    rank, weighted = RANK, rows * weights.astype(rows.real.dtype)
    while True:
        basis, singular, _ = leading_svd(weighted, rank)
        kept = singular >= faint * singular[0]
        if not kept.all() or rank >= min(rows.shape):
            basis = basis[:, kept].astype(rows.dtype)
            return basis, basis.conj().T @ rows
        rank *= 2


class Sandwich:
    """left·diag(δ)·rightᵀ for rows (p, n) and (q, n), and its transpose as a map of δ.

    Most modes of a side die away within a few voxels of its transducers. So at the voxels nearer
    to one side, the other has few modes, and the products cost a fraction of p·q·n.
    """

    def __init__(self, left: Array, right: Array) -> None:
        self.shape, self.size = (len(left), len(right)), left.shape[1]
        energies = column_energy(left), column_energy(right)
        self.arms = []
        for flipped, (near, far) in enumerate(((left, right), (right, left))):
            voxels = np.flatnonzero((energies[0] < energies[1]) == flipped)
            if len(voxels):
                few = _few_modes(far[:, voxels], np.sqrt(energies[flipped][voxels]))
                self.arms.append((flipped, voxels, near[:, voxels], *few))

    def __call__(self, diagonal: Array) -> Array:
        total = np.zeros(self.shape, diagonal.dtype)
        for flipped, voxels, near, basis, few in self.arms:
            part = (near @ (few * diagonal[voxels]).T) @ basis.T
            total += part.T if flipped else part
        return total

    def diagonal(self, core: Array) -> Array:
        """diag(leftᵀ·core·right) (n,), for a core (p, q)."""
        values = np.zeros(self.size, complex)
        for flipped, voxels, near, basis, few in self.arms:
            mixed = ((core.T if flipped else core) @ basis).T @ near
            values[voxels] = np.einsum("mn,mn->n", mixed, few)
        return values


class Tangent:
    """For one frequency's `block`, around the voxels' polarizabilities `alpha`."""

    def __init__(self, block: KnownBlock, alpha: Array) -> None:
        self.block, alpha = block, block.by_component(alpha)
        scatterer = block.scatterer(alpha, TOLERANCE if block.dtype == np.complex64 else 0.0)
        model = block.model_from(alpha, scatterer.total(block.right), None)
        if not scatterer.direct:
            scatterer = block.scatterer(alpha, SLOPE_TOLERANCE)
        turns = np.random.default_rng(0).random((PROBES, len(alpha)))
        probes = scatterer.total(np.exp(2j * np.pi * turns).astype(block.dtype))
        # Only the solves are worth a device. The steps take a few small products each.
        fields, dressed = fetched(model.fields), fetched(block.dressed(alpha))
        self.alpha, self._mismatch, self._wave = alpha, model.mismatch, fields[0].copy()
        self._row_norms = column_energy(probes) / PROBES
        self._slope = Sandwich(fetched(scatterer.total(block.left)), fields)
        self._rule = Sandwich(dressed, fields.conj())
        self._dressed, self._fields = dressed, fields
        # Γ keeps only the long waves, so ΓΔT has few modes.
        self._radiated = _few_modes(fetched(block.radiated_left), np.ones(1), FAINT_ECHO)
        known = np.s_[: block.p, : block.q]
        self._known, self._weights = block.known[known], block.modes.scale * block.products[known]
        self._unknown = max(model.residual - self._energy(model.mismatch), 0)

    def _energy(self, mismatch: Array) -> float:
        return float(np.linalg.norm(self._weights * mismatch) ** 2)

    def _from_anchor(self, alpha: Array) -> Array:
        return np.repeat(alpha, self.block.modes.matrices.components) - self.alpha

    def drift(self, alpha: Array) -> float:
        """The relative change of the strongest mode's field, from the anchor to α (n,)."""
        moments = (self._from_anchor(alpha) * self._wave).astype(self._wave.dtype)
        change = self.block.modes.gamma(moments[None])
        return float(np.linalg.norm(change) / np.linalg.norm(self._wave))

    def mismatch(self, alpha: Array) -> tuple[Array, float]:
        """C (p, q) and ‖Φ − model‖², to first order."""
        change = self._slope(self._from_anchor(alpha).astype(self.block.dtype))
        mismatch = self._mismatch - self._known * change
        return mismatch, self._unknown + self._energy(mismatch)

    def step(self, alpha: Array, mismatch: Array) -> Array:
        """The change (n,) of α: `KnownBlock.next_alpha`'s, with Γ·aᴴ cut to its leading modes."""
        mismatch, (basis, few) = mismatch.astype(self.block.dtype), self._radiated
        seen = mismatch.T @ basis
        direct, echo, second = (
            np.einsum("mn,mn->n", few.conj(), rows)
            for rows in (
                seen.conj().T @ self._fields,
                (seen.conj().T @ seen) @ few,
                (mismatch @ seen.conj()).T @ self._dressed,
            )
        )
        # L is linear in α. Left at the anchor's, it would repeat a step where C is large.
        moved = self._from_anchor(alpha) * (direct + echo).conj()
        norms = self._row_norms + (2 * direct + echo).real
        change = self._rule.diagonal(mismatch) + second - moved
        return self.block.by_voxel(change) / self.block.by_voxel(norms)
