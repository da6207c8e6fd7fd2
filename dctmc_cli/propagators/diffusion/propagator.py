"""u = u₀ + G₀·P·u, solved for every fibre, whose fields then give the derivatives.

The incident light u₀ and the detectors' readings are exact, by images in the walls. Only what the
image scatters more than once goes through the lattice's finite differences.
"""

from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.errors import InputError
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.device import HOST
from dctmc_cli.numerics.products import PairProducts, Product
from dctmc_cli.numerics.threads import cached_shots
from dctmc_cli.propagators.backend import TIGHTEST_TOLERANCE
from dctmc_cli.propagators.base import Propagator, Setting
from dctmc_cli.propagators.diffusion.lattice import Lattice
from dctmc_cli.propagators.diffusion.potential import Potential
from dctmc_cli.propagators.spectral.gmres import total_field


class Light:
    """At the wavenumber k. Its fields are in units of h, and real if the light is steady."""

    def __init__(self, survey: FibreSurvey, k: complex, setting: Setting) -> None:
        self.survey, self.grid, self.background = survey, setting.grid, survey.background.at(k)
        self.lattice, self.unit = (
            Lattice(self.background, self.grid),
            survey.emitters.unit(self.grid),
        )
        self._waves: dict[bool, list[Array]] = {}

    @cached_property
    def direct(self) -> Array:
        return np.nan_to_num(self.survey.direct(self.background), nan=np.inf)

    def _incident(self, tolerance: float) -> list[Array]:
        """The detectors' fields and the sources' (count, *shape)."""
        if (single := tolerance >= SINGLE_PRECISION_TOLERANCE) not in self._waves:
            where = self.background, self.grid, np.arange(self.grid.size)
            waves = [self.survey.detector_rows(*where), self.survey.source_rows(*where) / self.unit]
            waves = [wave.astype(np.complex64) if single else wave for wave in waves]
            waves = waves if self.background.k.real else [wave.real.copy() for wave in waves]
            self._waves[single] = [wave.reshape(-1, *self.grid.shape) for wave in waves]
        return self._waves[single]

    def _total(self, potential: Potential, incident: Array, tolerance: float) -> Array:
        def scattered(fields: Array) -> Array:
            return self.lattice(potential(fields))

        def solve(waves: Array) -> Array:
            # The tolerance is that of the scattered light, which is a small part of the whole.
            goal, everywhere = max(tolerance, TIGHTEST_TOLERANCE), np.ones_like(waves[0].real)
            return waves + total_field(scattered, everywhere, scattered(waves), goal)

        size = cached_shots(4 * self.grid.size)
        return np.concatenate(HOST.map(lambda shots: solve(incident[shots]), len(incident), size))

    def solved(self, potential: Potential, tolerance: float, slopes: bool) -> PairProducts:
        """Φ, and only with `slopes` its derivatives, which take the detectors' fields too."""
        reading, sent = self._incident(tolerance)
        lit = self._total(potential, sent, tolerance)
        moments = potential(lit).reshape(len(lit), -1)
        value = self.unit * (reading.reshape(len(reading), -1) @ moments.T).astype(complex)
        if not slopes:
            return PairProducts(value, [], potential)
        seen = lit if self.survey.monostatic else self._total(potential, reading, tolerance)
        factor = np.full(value.shape, self.unit)
        return PairProducts(
            value, [Product(factor, *map(potential.at_sites, (seen, lit)))], potential
        )


class Diffusion(Propagator):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert isinstance(setting.survey, FibreSurvey)
        self._survey, self.has_matrices = setting.survey, not setting.survey.attenuators

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.diffuse

    @cached_property
    def _lights(self) -> list[Light]:
        """Its own, and behind attenuators the steady one too."""
        steady = [complex(self._survey.tissue.wavenumbers(np.zeros(())))] * self._survey.attenuators
        return [Light(self._survey, k, self.setting) for k in (self.setting.k, *steady)]

    def products(
        self, chi: Array, density: Array | None, tolerance: float, slopes: bool = True
    ) -> PairProducts:
        """Behind attenuators, E + Φ is divided by the steady light's R₀ = 1 + Φ₀/E₀."""
        if np.iscomplexobj(chi) and chi.imag.any():
            raise InputError("chi: is complex, but for diffuse light 1 + 4πχ is a ratio of μa")
        lights = self._lights
        potential = Potential(chi.real, density, self.setting.grid.shape, lights[0].lattice.scale)
        own, *steady = (light.solved(potential, tolerance, slopes) for light in lights)
        if not steady:
            return own
        with np.errstate(invalid="ignore"):
            shadow = 1 + np.nan_to_num(steady[0].value / lights[1].direct)
            ratio = np.nan_to_num(lights[0].direct / lights[1].direct)
        value = (own.value - ratio * steady[0].value) / shadow
        factors = 1 / shadow, -(ratio + np.nan_to_num(value / lights[1].direct)) / shadow
        terms = zip(own.terms + steady[0].terms, factors, strict=False)
        return PairProducts(value, [t._replace(factor=f * t.factor) for t, f in terms], potential)

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        return self.products(chi, density, tolerance, slopes=False).value

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        at = self.products(chi, density, tolerance)

        def vjp(residual: Array) -> Array:
            rows = at.vjp(residual).real
            return np.vstack([rows, np.zeros_like(rows)])[:2] + 0j

        return Derivatives(at.value, lambda step: at.jvp(step.real), vjp)
