"""Absorption as its users state it, to and from a complex wavenumber."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dctmc_cli.numerics import Array

Law = Literal["q", "db-per-cm-mhz", "conductivity"]
LAWS: tuple[Law, ...] = ("q", "db-per-cm-mhz", "conductivity")
#: In henries a metre.
PERMEABILITY = 4e-7 * np.pi


@dataclass(frozen=True)
class Attenuation:
    """A `law`, where the unit of length is `metres` long. Decibels go as f to the `exponent`.

    Q = Re k/(2 Im k). A conductivity σ, in siemens a metre, adds iωμ₀σ to k².
    """

    law: Law
    metres: float = 1.0
    exponent: float = 1.0

    @property
    def power(self) -> float:
        """As in `medium.Absorption`."""
        return {"q": 0.0, "db-per-cm-mhz": self.exponent - 1, "conductivity": -1.0}[self.law]

    def _unit(self, hertz: Array | float) -> Array | float:
        """What an amount of 1 adds to Im k² for a conductivity, and otherwise to Im k."""
        if self.law == "conductivity":
            return 2 * np.pi * hertz * PERMEABILITY * self.metres**2
        return np.log(10) / 20 * 100 * self.metres * (hertz / 1e6) ** self.exponent

    def applied(self, amount: float, k: Array, hertz: Array | float) -> Array:
        """The wavenumbers with that loss, from those `k` without it."""
        if self.law == "q":
            return k * (1 + 0.5j / amount)
        added = 1j * amount * self._unit(hertz)
        return np.sqrt(k**2 + added) if self.law == "conductivity" else k + added

    def amount(self, k: Array, hertz: float) -> Array:
        """The inverse of `applied`. Q is NaN where nothing is lost."""
        if self.law == "q":
            return k.real / np.where(k.imag > 0, 2 * k.imag, np.nan)
        return (k**2 if self.law == "conductivity" else k).imag / self._unit(hertz)
