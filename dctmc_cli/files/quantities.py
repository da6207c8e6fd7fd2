"""χ as the quantities that users measure, from ε = 1 + 4πχ = n² = (c₀/c)²."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.physics import Array


@dataclass(frozen=True)
class Quantity:
    """`name` is chi, permittivity, refractive-index or wave-speed."""

    name: str = "chi"
    background_speed: float | None = None
    length_unit: str | None = None

    @classmethod
    def of(cls, name: str, data: Dataset, background_speed: float | None = None) -> "Quantity":
        speed = background_speed or data.wave_speed
        if name == "wave-speed" and speed is None:
            raise InputError(
                f"{data.source}: does not hold the background's wave speed; add --wave-speed"
            )
        return cls(name, speed, data.length_unit)

    @property
    def label(self) -> str:
        if self.name == "wave-speed":
            return f"wave speed ({self.length_unit}/s)" if self.length_unit else "wave speed"
        return {
            "chi": "χ",
            "permittivity": "relative permittivity ε",
            "refractive-index": "refractive index n",
        }[self.name]

    def uncertainty(self, chi: Array, deviation: Array) -> Array:
        """The standard deviation of the quantity's real part, to first order in that of Re χ."""
        return np.abs(np.real(self(chi + 1e-7) - self(chi - 1e-7))) / 2e-7 * deviation

    def __call__(self, chi: Array) -> Array:
        """The quantity in each voxel. Where ε ≤ 0 no wave travels, and its speed is NaN."""
        if self.name == "chi":
            return chi
        permittivity = 1 + 4 * np.pi * chi
        if self.name == "permittivity":
            return permittivity
        index = np.emath.sqrt(permittivity)
        if self.name == "refractive-index":
            return index
        return self.background_speed / np.where(index.real > 0, index.real, np.nan)
