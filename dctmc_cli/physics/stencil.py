"""The Helmholtz operator on a 2D lattice, as nine points that stand in for Γ.

With X and Y the second differences along the axes (symbol 4 sin²(K/2), in units of h),

    S = X + Y − 2aXY − κ

where a and κ make the symbol vanish on the circle |K| = k. Then Γ ≈ c·S⁻¹ − shift·I: the factor c
gives the far field its amplitude, and the shift gives a uniform medium its exact wavenumber, to
second order in χ. So total fields come from one sparse matrix, S − c·diag(β), β = α/(1 + shift·α).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dctmc_cli.physics import Array
from dctmc_cli.physics.green import self_term

#: The absorbing layer is at least this many cells thick, and starts so many beyond the voxels.
LAYER, MARGIN = 8, 2
#: A wave that crosses the layer head-on, and back, is weakened by e to this power.
DAMPING = 14.0
#: The symbol's error goes as cos 4θ and cos 8θ. These angles cancel the first and halve the other.
_ANGLES = np.array([1, 3]) * np.pi / 16


def on_circle(square: complex) -> tuple[Array, Array]:
    """The symbols of X + Y and of 2XY at two points of the circle |K|² = `square`."""
    x, y = (4 * np.sin(np.sqrt(square + 0j) * f(_ANGLES) / 2) ** 2 for f in (np.cos, np.sin))
    return x + y, 2 * x * y


def stretch(kh: float, cells: int, first: int, count: int) -> tuple[Array, Array]:
    """The complex length of each node and cell of an axis, with voxels on `count` nodes.

    It is 1 among the voxels, which start at node `first`: a perfectly matched layer.
    """
    places = np.arange(2 * cells + 1) / 2
    low, high = first - MARGIN, first + count - 1 + MARGIN
    thickness = np.where(places < low, low, cells - high)
    depth = np.maximum(np.maximum(low - places, places - high), 0) / thickness
    # The real part pushes the wall away from the near field of a target under a wavelength.
    turn = 1j + max(0.0, 1 - 1.5 * kh)
    lengths = 1 + turn * 2 * DAMPING * depth**3 / (thickness * kh)
    return lengths[::2], lengths[1::2]


@dataclass(frozen=True)
class Stencil:
    kh: complex
    cross: complex
    mass: complex
    coupling: complex
    shift: complex

    @classmethod
    def at(cls, kh: complex) -> "Stencil":
        total, product = on_circle(kh**2)
        # For long waves the fit is all round-off, and its limit is exact enough.
        cross = 1 / 12 if abs(kh) < 0.01 else np.diff(total)[0] / np.diff(product)[0]
        step = 1e-2 * max(abs(kh) ** 2, 0.01)
        below, mass, above = (
            np.mean(np.dot([1, -cross], on_circle(kh**2 + n * step))) for n in (-1, 0, 1)
        )
        slope, bend = (above - below) / (2 * step), (above + below - 2 * mass) / (2 * step**2)
        strength = 4 * np.pi * kh**2
        shift = self_term(kh, 2) - strength * bend / slope
        return cls(kh, cross, complex(mass), strength * slope, shift)

    def beta(self, alpha: Array) -> Array:
        return alpha / (1 + self.shift * alpha)

    def terms(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> list[tuple[Array, Array]]:
        """S as a sum of Kronecker products, from each axis's second difference and its lengths."""
        return [(x[0], y[1] - 2 * self.cross * y[0]), (x[1], y[0] - self.mass * y[1])]

    def matrix(self, shape: tuple[int, ...]) -> sparse.csr_array:
        """S on nodes of that shape, with no absorbing layer."""

        def axis(n: int) -> tuple[Array, Array]:
            bands = [-1 + 0j, 2, -1]
            second = sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), format="csr")
            return second, sparse.eye_array(n, format="csr")

        x, y = map(axis, shape)
        return sum(sparse.kron(*term, format="csr") for term in self.terms(x, y))
