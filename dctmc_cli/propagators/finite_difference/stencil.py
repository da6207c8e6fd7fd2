"""The Helmholtz operator on a 2D lattice, as nine points.

With X and Y the second differences along the axes (symbol 4 sin²(K/2), in units of h),

    S = X + Y − 2aXY − μ(z),        μ(z) = z/(1 + β₁z + β₂z²),        z = εk²

The symbol should vanish on the circle |K|² = z. With a = β₁ = 1/12 and β₂ = 1/240 it does so to
high order at any speed. They are moved from there so that the background's wavenumber is exact,
and so is its change with ε. The medium enters only the diagonal, and c·S⁻¹ is G₀ in the far field.
"""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.numerics import Array

#: The absorbing layer is at least LAYER cells thick, and starts MARGIN cells beyond the voxels.
LAYER, MARGIN = 8, 2
#: A wave that crosses the layer head-on, and back, is weakened by e to this power.
DAMPING = 14.0
#: The symbol's error goes as cos 4θ and cos 8θ. These angles cancel the first and halve the other.
_ANGLES = np.array([1, 3]) * np.pi / 16


def _on_circle(square: complex) -> tuple[Array, Array]:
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
    """For a background with z = `square`: a, β₁ and β₂."""

    square: complex
    cross: complex = 1 / 12
    first: complex = 1 / 12
    second: complex = 1 / 240

    @classmethod
    def at(cls, kh: complex) -> "Stencil":
        z = kh**2
        # For long waves the fit is all round-off, and its limit is exact enough.
        if abs(kh) < 0.1:
            return cls(z)
        total, product = _on_circle(z)
        cross, step = np.diff(total)[0] / np.diff(product)[0], 1e-2 * abs(z)
        below, mass, above = (
            np.mean(np.dot([1, -cross], _on_circle(z + n * step))) for n in (-1, 0, 1)
        )
        second = (1 - (above - below) / (2 * step) * (z / mass) ** 2) / z**2
        return cls(z, cross, (z / mass - 1) / z - second * z, second)

    def _denominator(self, permittivity: Array | float) -> Array:
        z = np.asarray(self.square * permittivity)
        return 1 + z * (self.first + self.second * z)

    def mass(self, permittivity: Array | float) -> Array:
        """μ."""
        return self.square * permittivity / self._denominator(permittivity)

    def chord(self, first: Array | float, second: Array | float) -> Array:
        """The change of μ over that of z, between two permittivities: dμ/dz where they are one."""
        above = 1 - self.second * self.square**2 * first * second
        return above / (self._denominator(first) * self._denominator(second))

    @property
    def coupling(self) -> complex:
        """c = 4πk²·dμ/dz in the background."""
        return complex(4 * np.pi * self.square * self.chord(1, 1))
