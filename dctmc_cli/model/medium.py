"""What a medium may have beyond a susceptibility in a uniform, unbounded background.

In 2D every such medium obeys ∇·(∇u/ρ) + k²b·u = −4πk²δ. Sound has b = ε/ρ, with ρ relative to the
background's. A TE wave is the magnetic field, with ρ = ε and b = 1.
"""

from dataclasses import dataclass, field

from dctmc_cli.model.background import Background
from dctmc_cli.model.parametrisation import CHI, Parametrisation


@dataclass(frozen=True)
class Medium:
    """`background.at(k)` is the background at each frequency. `dense` says that ρ varies."""

    background: Background = field(default_factory=Background)
    te: bool = False
    dense: bool = False
    parametrisation: Parametrisation = CHI
    #: Whether the field is the electric one, with its three components.
    vector: bool = False
    #: Whether each wave is scattered only once, as migration assumes.
    born: bool = False

    @property
    def diffuse(self) -> bool:
        """Whether light diffuses in it, as `model/tissue.py` describes."""
        return not self.background.travels

    @property
    def immersed(self) -> bool:
        """Whether the uniform background surrounds the grid, as a bath does."""
        return self.background.surface is None and not self.background.extend

    @property
    def scalar_outside(self) -> bool:
        """Whether the waves between the grid and the transducers are the scalar ones of a bath."""
        return self.immersed and not (self.vector or self.diffuse)

    @property
    def scalar(self) -> bool:
        """Whether Φ = A T B holds at each frequency, so that any forward path serves."""
        return self.immersed and not (self.te or self.dense or self.vector or self.born)

    @property
    def plain(self) -> bool:
        """Whether it holds with one χ for all of them, as the paper's methods and Newton's need."""
        return self.scalar and self.parametrisation == CHI
