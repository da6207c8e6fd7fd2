"""Permittivities relative to the vacuum's, and the few real fields that stand for a body's.

For exp(−iωt):  ε(ω) = ε∞ + Σ Δε/(1 + (−iωτ)^(1 − α)) + iσ/ωε₀
"""

import itertools
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dctmc_cli.model.constraints import Constraint
from dctmc_cli.model.parametrisation import Fields, Parametrisation
from dctmc_cli.numerics import Array

LIGHT, VACUUM = 299_792_458.0, 8.8541878128e-12
#: The relaxation time of water in tissue, in seconds (Gabriel, Lau and Gabriel, 1996).
WATER = 10e-12
#: Each round of f ← kc/(2π·Re√ε(f)) at least halves its error, so 60 reach round-off.
ROUNDS = 60
#: `maps_for` adds RIDGE²·‖maps‖², which picks the smallest of the maps that fit alike.
RIDGE = 1e-4


@dataclass(frozen=True)
class Pole:
    """Δε, τ in seconds, and Cole and Cole's α, which is 0 for Debye's law."""

    step: float
    time: float
    alpha: float = 0.0


@dataclass(frozen=True)
class Material:
    """The `conductivity` is in siemens a metre, and `loss` is a constant Im ε."""

    infinite: float = 1.0
    poles: tuple[Pole, ...] = ()
    conductivity: float = 0.0
    loss: float = 0.0

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Material":
        """The inverse of `plain`."""
        poles = tuple(Pole(**pole) for pole in values["poles"])
        return cls(values["infinite"], poles, values["conductivity"], values["loss"])

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def lossless(self) -> bool:
        return not (self.conductivity or self.loss or any(pole.step for pole in self.poles))

    def at(self, hertz: Array | float) -> Array:
        """ε, in the shape of `hertz`."""
        omega = 2 * np.pi * np.asarray(hertz, float)
        relaxing = sum(p.step / (1 + (-1j * omega * p.time) ** (1 - p.alpha)) for p in self.poles)
        return self.infinite + relaxing + 1j * (self.loss + self.conductivity / (omega * VACUUM))

    def wavenumbers(self, hertz: Array, metres: float = 1.0) -> Array:
        """k = 2π·hertz·√ε/c, in radians for each unit of length, which is `metres` long."""
        k = 2 * np.pi * hertz * metres / LIGHT * np.sqrt(self.at(hertz))
        return k.real if self.lossless else k

    def hertz(self, k: Array | complex, metres: float = 1.0) -> Array:
        """The inverse of `wavenumbers`."""
        found = in_vacuum = np.asarray(np.real(k)) * LIGHT / (2 * np.pi * metres)
        for _ in range(ROUNDS):
            found = in_vacuum / np.sqrt(self.at(found)).real
        return np.asarray(found)


@dataclass(frozen=True)
class Dispersion(Parametrisation):
    """A body in the `background`, as real maps that are never negative, so that it is passive:

        ε(ω) = (1 − f)·ε_b(ω) + f + a + d/(1 − iωτ) + iσ/ωε₀

    f, which is at most 1, is the share of the background that the body displaces, and τ is water's.
    Each map is scaled so that a value of 1 changes ε by the background's own at the frequency
    `hertz`. The unit of length is `metres` long.
    """

    background: Material
    hertz: float
    metres: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return "displaced", "constant", "relaxation", "conductivity"

    def _changes(self, hertz: Array | float) -> Array:
        omega = 2 * np.pi * np.asarray(hertz, float)
        laws = (
            1 - self.background.at(hertz),
            1 + 0 * omega,
            1 / (1 - 1j * omega * WATER),
            1j / omega,
        )
        return np.array(laws)

    @property
    def _scales(self) -> Array:
        sizes = np.abs(self._changes(self.hertz))
        return np.abs(self.background.at(self.hertz)) / np.where(sizes > 0, sizes, 1)

    @property
    def upper(self) -> Array:
        """The largest value of each map (maps,). A vacuum has nothing to be displaced."""
        displaces = self._changes(self.hertz)[0] != 0
        return np.array([displaces / self._scales[0], np.inf, np.inf, np.inf])

    def laws_at(self, hertz: float) -> Array:
        """What a unit of each map (maps,) adds to χ = (ε − ε_b)/4πε_b at that frequency."""
        return self._scales * self._changes(hertz) / (4 * np.pi * self.background.at(hertz))

    def laws(self, k: complex | None) -> Array:
        hertz = self.hertz if k is None else float(self.background.hertz(k, self.metres))
        return self.laws_at(hertz)

    def limits(self, constraint: Constraint) -> dict[str, tuple[float, float]]:
        return {name: (0, end) for name, end in zip(self.names, self.upper, strict=True)}

    def holds_in(self, medium: Parametrisation) -> bool:
        return isinstance(medium, Dispersion) and replace(medium, hertz=self.hertz) == self

    def fitted(self, other: Parametrisation, fields: Fields) -> dict[str, Array]:
        """They are matched at the highest frequency alone."""
        maps = self.maps_for(np.array([self.hertz]), np.array([other.chi(fields)]))
        return dict(zip(self.names, maps, strict=True))

    def maps_for(self, hertz: Array, chi: Array) -> Array:
        """The maps (maps, n) within their bounds whose χ is nearest to `chi` (frequencies, n).

        Each map is at a bound or free, and there are few enough such cases to try them all.
        """
        laws, upper = np.array([self.laws_at(own) for own in hertz]), self.upper
        matrix = np.vstack([laws.real, laws.imag, RIDGE * np.eye(len(upper))])
        wanted = np.vstack([chi.real, chi.imag, np.zeros((len(upper), chi.shape[1]))])
        best, least = np.zeros((len(upper), chi.shape[1])), np.full(chi.shape[1], np.inf)
        choices = [(np.nan, 0.0, *[end] * bool(np.isfinite(end))) for end in upper]
        for case in map(np.array, itertools.product(*choices)):
            free, maps = np.isnan(case), np.nan_to_num(case)[:, None] + 0 * best
            maps[free] = np.linalg.pinv(matrix[:, free]) @ (wanted - matrix @ maps)
            maps = np.clip(maps, 0, upper[:, None])
            left = np.sum((wanted - matrix @ maps) ** 2, axis=0)
            best, least = np.where(left < least, maps, best), np.minimum(left, least)
        return best
