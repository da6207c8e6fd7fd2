"""From a model's real fields to χ at each frequency.

    χ(k) = Σ law(k)·field

The sum runs over the fields of a parametrisation, and k is the background's wavenumber. The laws
are also χ's derivatives by the fields.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dctmc_cli.model.constraints import Constraint
from dctmc_cli.numerics import Array

Fields: TypeAlias = Mapping[str, Array]


def parts_of(chi: Array) -> dict[str, Array]:
    """Re χ as the field `chi`, and Im χ as `absorption` if χ is complex."""
    return {"chi": chi.real, "absorption": chi.imag} if np.iscomplexobj(chi) else {"chi": chi}


@dataclass(frozen=True)
class Parametrisation:
    """One complex χ for all frequencies. A subclass gives other `names` or other `laws`."""

    @property
    def names(self) -> tuple[str, ...]:
        return "chi", "absorption"

    def laws(self, k: complex | None) -> Array:
        """What a unit of each field (names,) adds to χ at k; for None, at the highest frequency."""
        return np.array([1, 1j])

    def limits(self, constraint: Constraint) -> dict[str, tuple[float, float]]:
        """The least and the largest value of each field that may be an unknown."""
        limits = {"chi": (constraint.lower, constraint.upper)}
        least = float(constraint.least_absorption(constraint.upper))
        return limits if constraint.real else limits | {"absorption": (least, np.inf)}

    def holds_in(self, medium: "Parametrisation") -> bool:
        """Whether its laws are right in a medium that has that parametrisation."""
        return True

    def fitted(self, other: "Parametrisation", fields: Fields) -> dict[str, Array]:
        """Its fields that best stand for the `fields` of an `other` parametrisation."""
        return parts_of(other.chi(fields))

    def chi(self, fields: Fields, k: complex | None = None) -> Array:
        """χ at the wavenumber k, in the shape of a field. A missing field counts as zero."""
        laws = zip(self.names, self.laws(k).tolist(), strict=True)
        first, *others = (
            fields[name] if law == 1 else law * fields[name] for name, law in laws if name in fields
        )
        return sum(others, first)

    def transposed(self, names: Sequence[str], k: complex, by_chi: Array) -> list[Array]:
        """The gradient by each of the named fields, from the gradient by χ at k."""
        laws = dict(zip(self.names, self.laws(k).conj().tolist(), strict=True))
        return [(by_chi if laws[name] == 1 else laws[name] * by_chi).real for name in names]


CHI = Parametrisation()


@dataclass(frozen=True)
class Absorption(Parametrisation):
    """Im k² over the background's Re k² goes as the frequency to this `power`.

    That is 0 for a constant Q, y − 1 for an attenuation that goes as fʸ, and −1 for a conductivity.
    The fields are χ's parts at the `reference` wavenumber. With no `power`, the loss grows as the
    background's does.
    """

    power: float | None
    reference: complex

    def laws(self, k: complex | None) -> Array:
        if k is None:
            return super().laws(k)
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
        chi = self.laws(k) @ [lossless.real, lossless.imag]
        return float(-(k**2 * (1 + chi)).imag / (k**2).real)


@dataclass(frozen=True)
class Polynomial(Parametrisation):
    """χ(k) = Σ cₙ·lnⁿ(k/`highest`) up to that `degree`, with any complex cₙ: no law is assumed."""

    degree: int
    highest: float

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{part} c{n}" for n in range(self.degree + 1) for part in ("Re", "Im"))

    def laws(self, k: complex | None) -> Array:
        logarithm = 0.0 if k is None else np.log(k.real / self.highest)
        return np.outer(logarithm ** np.arange(self.degree + 1), [1, 1j]).ravel()

    def limits(self, constraint: Constraint) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.names, (-np.inf, np.inf))

    def fitted(self, other: Parametrisation, fields: Fields) -> dict[str, Array]:
        chi = other.chi(fields)
        return {"Re c0": chi.real, "Im c0": chi.imag}
