"""Priors as steps on matrices take them: through a quadratic that touches each from above.

Minimising those in turn is iteratively reweighted least squares. A penalty is made for one step,
on the voxels of a support, and is scaled to the image at the start of that step.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from dctmc_cli.numerics import Array

#: The total variation's corner, relative to the largest |χ|, falls from the first to the last.
FIRST_CORNER, LAST_CORNER = 0.05, 1e-3
#: Below this, the corner makes no more difference to the image.
SHARP_CORNER = 4e-3
#: The evidence rule would weight γσ² by 0.5, but real targets are far sparser than it assumes.
SPARSE_NOISE_WEIGHT = 8.0
#: A uniform image has no variation to be measured against, so that of one voxel's faces is added.
ONE_VOXEL = 6
#: What a value of the wrong sign costs, and one above the plateau, beside a jump of that size.
WRONG_SIGN, OVERSHOOT = 30.0, 6.0


class Penalty(Protocol):
    """`size` is what the penalty is measured against, and `noise_weight` its weight on noise."""

    size: float
    noise_weight: float

    def value(self, chi: Array) -> float: ...

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        """L (n, n) and o (n,): χᴴLχ − 2 Re oᴴχ + constant touches the penalty from above."""


class Quadratic:
    """χᴴQχ."""

    noise_weight = 0.5

    def __init__(self, form: sparse.csr_array, anchor: Array) -> None:
        self.form = form
        self.size = self.value(anchor)

    def value(self, chi: Array) -> float:
        return float(np.vdot(chi, self.form @ chi).real)

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        return self.form, np.zeros_like(chi)


class Variation:
    """Σ φ(√(ℓ² + corner²) − corner), where ℓ is the length of one of the `groups` of `jumps`.

    φ(t) = t is the total variation. With a `saturation` d, φ(t) = d·log(1 + t/d), which stops
    shrinking the large jumps. `plateau` (n,) adds a steep φ where Re χ is not between 0 and it.
    """

    noise_weight = SPARSE_NOISE_WEIGHT

    def __init__(
        self,
        jumps: sparse.csr_array,
        groups: Array,
        anchor: Array,
        corner: float,
        saturation: float | None = None,
        plateau: Array | None = None,
    ) -> None:
        self.jumps = jumps
        self.groups = groups
        self.corner = corner
        self.saturation = saturation
        self.plateau = plateau
        self.size = float(
            np.sum(self._phi(self._lengths(anchor))) + ONE_VOXEL * np.abs(anchor).max()
        )

    def _lengths(self, chi: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, np.abs(self.jumps @ chi) ** 2))

    def _phi(self, lengths: Array) -> Array:
        t = np.hypot(lengths, self.corner) - self.corner
        return t if self.saturation is None else self.saturation * np.log1p(t / self.saturation)

    def _weights(self, lengths: Array) -> Array:
        rounded = np.hypot(lengths, self.corner)
        slope = (
            1 if self.saturation is None else 1 / (1 + (rounded - self.corner) / self.saturation)
        )
        return slope / (2 * rounded)

    def _strays(self, chi: Array, plateau: Array) -> tuple[Array, Array]:
        """The nearest values (n,) between 0 and the plateau, and the price of not being there."""
        nearest = np.clip(chi, np.minimum(plateau, 0), np.maximum(plateau, 0))
        return nearest, np.where(nearest == 0, WRONG_SIGN, OVERSHOOT) * (nearest != chi)

    def value(self, chi: Array) -> float:
        edges = float(np.sum(self._phi(self._lengths(chi))))
        if self.plateau is None:
            return edges
        nearest, price = self._strays(chi, self.plateau)
        return edges + float(price @ self._phi(chi - nearest))

    def bound(self, chi: Array) -> tuple[sparse.csr_array, Array]:
        weights = sparse.diags_array(self._weights(self._lengths(chi))[self.groups])
        edges = self.jumps.T @ weights @ self.jumps
        if self.plateau is None:
            return edges.tocsr(), np.zeros_like(chi)
        nearest, price = self._strays(chi, self.plateau)
        held = price * self._weights(chi - nearest)
        return (edges + sparse.diags_array(held)).tocsr(), held * nearest
