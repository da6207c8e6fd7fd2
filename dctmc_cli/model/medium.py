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
    An image holds χ at the `reference` wavenumber. With no `power`, its loss grows as the
    background's does.
    """

    power: float | None
    reference: complex

    def laws_for(self, k: complex) -> Array:
        """What a unit of Re χ and of Im χ (2,) at the reference adds to χ at the wavenumber k."""
        squares = k**2, self.reference**2
        own, held = (square / square.real for square in squares)
        if self.power is None:
            growth = own.imag / held.imag
        else:
            growth = (squares[0].real / squares[1].real) ** (self.power / 2)
        added = np.array([held, 1j * held])
        return (added.real + 1j * growth * added.imag) / own

    def gain(self, k: complex) -> float:
        """−Im k²/Re k² at k, of a body that is as the background but has no loss at the reference.

        The law acts on the difference from the background. Where the background's own loss falls
        short of the law, a body that absorbs less than it therefore amplifies the wave.
        """
        lossless = (self.reference**2).real / self.reference**2 - 1
        chi = self.laws_for(k) @ [lossless.real, lossless.imag]
        return float(-(k**2 * (1 + chi)).imag / (k**2).real)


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

    def laws(self, k: complex) -> Array:
        """χ at the wavenumber k is the sum of these (maps,), each times a real map.

        The maps are a material's, or else the real and the imaginary part of the image's χ.
        """
        return (self.dispersion or self).laws_for(k)

    def laws_for(self, k: complex) -> Array:
        """Those of Re χ and of Im χ (2,)."""
        return self.absorption.laws_for(k) if self.absorption else np.array([1, 1j])

    def at(self, k: complex, chi: Array, adjoint: bool = False) -> Array:
        """χ at the wavenumber k, from an image's or from maps (maps, N); or the adjoint of the
        former."""
        if self.dispersion and chi.ndim == 2:
            return self.laws(k) @ chi
        if self.absorption is None:
            return chi
        real, imaginary = self.laws_for(k)
        if adjoint:
            return (real.conj() * chi).real + 1j * (imaginary.conj() * chi).real
        return real * chi.real + imaginary * chi.imag
