"""What a medium may have beyond a susceptibility in a uniform, unbounded background.

In 2D every such medium obeys ∇·(∇u/ρ) + k²b·u = −4πk²δ. Sound has b = ε/ρ, with ρ relative to the
background's. A TE wave is the magnetic field, with ρ = ε and b = 1.
"""

from dataclasses import dataclass

from dctmc_cli.model.grid import Grid
from dctmc_cli.model.parametrisation import CHI, Parametrisation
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
class Medium:
    """With `extend`, the grid's edge values go on outwards. `dense` says that ρ varies."""

    surface: Surface | None = None
    extend: bool = False
    te: bool = False
    dense: bool = False
    parametrisation: Parametrisation = CHI
    #: Whether the field is the electric one, with its three components.
    vector: bool = False
    #: Whether each wave is scattered only once, as migration assumes.
    born: bool = False

    @property
    def immersed(self) -> bool:
        """Whether the uniform background surrounds the grid, as a bath does."""
        return self.surface is None and not self.extend

    @property
    def scalar(self) -> bool:
        """Whether Φ = A T B holds at each frequency, so that any forward path serves."""
        return self.immersed and not (self.te or self.dense or self.vector or self.born)

    @property
    def plain(self) -> bool:
        """Whether it holds with one χ for all of them, as the paper's methods and Newton's need."""
        return self.scalar and self.parametrisation == CHI
