"""What a medium may have beyond a susceptibility in a uniform, unbounded background.

In 2D every such medium obeys ∇·(∇u/ρ) + k²b·u = −4πk²δ. Sound has b = ε/ρ, with ρ relative to the
background's. A TE wave is the magnetic field, with ρ = ε and b = 1.
"""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.numerics import Array


@dataclass(frozen=True)
class Surface:
    """u = 0 where the coordinate `axis` is `level`. The medium lies on the `side` +1 or −1."""

    axis: int
    level: float
    side: int

    @classmethod
    def beside(cls, grid: Grid, stated: dict[str, float] | None) -> "Surface | None":
        """From the config's {axis: level}. The medium is on the grid's side."""
        if not stated:
            return None
        ((name, level),) = stated.items()
        axis = "xy".index(name)
        return cls(axis, level, 1 if grid.center[axis] > level else -1)

    @property
    def downwards(self) -> bool:
        """Whether y is a depth."""
        return (self.axis, self.side) == (1, 1)

    def depth(self, coordinate: Array) -> Array:
        return self.side * (coordinate - self.level)

    def mirrored(self, points: Array) -> Array:
        images = points.copy()
        images[:, self.axis] = 2 * self.level - points[:, self.axis]
        return images


@dataclass(frozen=True)
class Absorption:
    """Im k² over the background's Re k² goes as the frequency to this `power`.

    That is 0 for a constant Q, y − 1 for an attenuation that goes as fʸ, and −1 for a conductivity.
    An image holds χ at the `reference` wavenumber.
    """

    power: float
    reference: complex

    def factors(self, k: complex) -> tuple[complex, complex]:
        """p and q, with χ(k) = p·χ + q·conj(χ)."""
        squares = k**2, self.reference**2
        growth = (squares[0].real / squares[1].real) ** (self.power / 2)
        own, held = (square / square.real for square in squares)
        return (1 + growth) / 2 * held / own, (1 - growth) / 2 * np.conj(held) / own


@dataclass(frozen=True)
class Medium:
    """With `extend`, the grid's edge values go on outwards. `dense` says that ρ varies."""

    surface: Surface | None = None
    extend: bool = False
    te: bool = False
    dense: bool = False
    absorption: Absorption | None = None
    #: Whether the field is the electric one, with its three components.
    vector: bool = False
    #: Given this, a model may be its maps in place of χ.
    dispersion: Dispersion | None = None

    @property
    def immersed(self) -> bool:
        """Whether the uniform background surrounds the grid, as a bath does."""
        return self.surface is None and not self.extend

    @property
    def scalar(self) -> bool:
        """Whether Φ = A T B holds at each frequency, so that any forward path serves."""
        return self.immersed and not (self.te or self.dense or self.vector)

    @property
    def plain(self) -> bool:
        """Whether it holds with one χ for all of them, as the paper's methods and Newton's need."""
        return self.scalar and self.absorption is None and self.dispersion is None

    def at(self, k: complex, chi: Array, adjoint: bool = False) -> Array:
        """χ at the wavenumber k, from an image's or from maps (maps, N); or the adjoint of the
        former."""
        if self.dispersion and chi.ndim == 2:
            return self.dispersion.laws_for(k) @ chi
        if self.absorption is None:
            return chi
        p, q = self.absorption.factors(k)
        return (np.conj(p) if adjoint else p) * chi + q * chi.conj()
