"""χ as the quantities that users measure, from ε = 1 + 4πχ = n² = (c₀/c)²."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.model.attenuation import LAWS, Attenuation
from dctmc_cli.numerics import Array
from dctmc_cli.text import suggestion
from dctmc_cli.units import metres_in

NAMES = (
    "chi",
    "permittivity",
    "refractive-index",
    "wave-speed",
    *LAWS,
    "density",
    "dry-mass",
    "reflectivity",
)
#: The rise of the refractive index with the concentration of protein, in mL/g (Barer, 1952; Zhao,
#: Brown and Schuck, 2011).
INCREMENT = 0.19


@dataclass(frozen=True)
class Quantity:
    """`name` is one of `NAMES`.

    The laws of absorption take the background's wavenumber `k` at the highest frequency, and the
    `loss`. The index and ε are relative to the background, unless its own `index` is known.
    """

    name: str = "chi"
    background_speed: float | None = None
    length_unit: str | None = None
    k: complex = 1
    loss: Attenuation | None = None
    index: float = 1.0
    increment: float = INCREMENT
    #: Whether its values are those of a difference between two scans.
    is_change: bool = False

    @classmethod
    def of(
        cls,
        name: str | None,
        data: Dataset,
        background_speed: float | None = None,
        config: dict[str, Any] | None = None,
        increment: float | None = None,
    ) -> "Quantity":
        usual = (
            "reflectivity" if data.relative else "refractive-index" if data.medium_index else "chi"
        )
        name = name or usual
        name = str(name).lower().replace("_", "-")
        if name not in NAMES:
            raise InputError(f"quantity: {name!r} is unknown; {suggestion(name, NAMES)}")
        if data.relative and name not in ("reflectivity", "chi"):
            raise InputError(
                f"{data.source}: the image's scale is relative, so it has no {name}; use "
                "--quantity reflectivity"
            )
        speed, wavenumbers = background_speed or data.wave_speed, data.measurements.wavenumbers
        if name in ("wave-speed", "db-per-cm-mhz", "conductivity") and speed is None:
            raise InputError(
                f"{data.source}: does not hold the background's wave speed; add --wave-speed"
            )
        if increment is not None and (name != "dry-mass" or not increment > 0):
            raise InputError("--increment: is a positive number for --quantity dry-mass; add that")
        if name == "dry-mass" and not data.medium_index:
            raise InputError(
                f"{data.source}: dry-mass needs a microscope's images, with their --medium-index; "
                "choose another quantity"
            )
        if name not in LAWS:
            index = data.medium_index or 1.0
            return cls(name, speed, data.length_unit, index=index, increment=increment or INCREMENT)
        exponent = (config or data.config).get("medium", {}).get("absorption_exponent", 1.0)
        try:
            loss = Attenuation(name, 1.0 if name == "q" else metres_in(data.length_unit), exponent)
        except ValueError as error:
            raise InputError(f"{data.source}: is in {data.length_unit}, but {error}") from None
        return cls(
            name, speed, data.length_unit, complex(wavenumbers[wavenumbers.real.argmax()]), loss
        )

    @property
    def label(self) -> str:
        return "change in " * self.is_change + self._name_with_unit

    @property
    def _name_with_unit(self) -> str:
        if self.name == "wave-speed":
            return f"wave speed ({self.length_unit}/s)" if self.length_unit else "wave speed"
        return {
            "chi": "χ",
            "density": "relative density ρ",
            "dry-mass": "dry mass (g/mL)",
            "permittivity": "relative permittivity ε",
            "refractive-index": "refractive index n",
            "reflectivity": "reflectivity (relative)",
            "q": "quality factor Q",
            "db-per-cm-mhz": "attenuation at 1 MHz (dB/cm)",
            "conductivity": "conductivity (S/m)",
        }[self.name]

    def of_matter(self, chi: Array, density: Array | None) -> Array:
        """For any quantity, from χ and from ρ, which is None where it is the background's."""
        if self.name != "density":
            return self(chi)
        return np.ones(chi.shape) if density is None else density

    def slopes(self, chi: Array) -> list[Array]:
        """Of the quantity's real part, by Re χ and by Im χ."""
        return [np.real(self(chi + step) - self(chi - step)) / 2e-7 for step in (1e-7, 1e-7j)]

    def __call__(self, chi: Array) -> Array:
        """A quantity other than the density. Where ε ≤ 0 no wave travels, and its speed is NaN."""
        if self.name == "chi":
            return chi
        if self.name == "reflectivity":
            return np.abs(chi)
        permittivity = 1 + 4 * np.pi * chi
        if self.name == "permittivity":
            return self.index**2 * permittivity
        index = np.emath.sqrt(permittivity)
        if self.loss:
            return self.loss.amount(
                self.k * index, self.loss.hertz(self.k, self.background_speed or 1)
            )
        if self.name == "dry-mass":
            return self.index * (index.real - 1) / self.increment
        if self.name == "refractive-index":
            return self.index * index
        return self.background_speed / np.where(index.real > 0, index.real, np.nan)
