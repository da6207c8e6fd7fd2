"""The background's wave speed, as at another temperature than was stated."""

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.direct_wave import clear_pairs, searched_speed
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term
from dctmc_cli.instrument.paths import has_paths, paths
from dctmc_cli.numerics import Array

#: The prior's standard deviation of Δc/c.
DEVIATION = 0.1


class WaveSpeed(Block):
    """θ is the logarithm of the true wavenumbers over the stated ones."""

    setting, moves, size = "wave-speed", True, 1

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return has_paths(data, immersed)

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        # Far from a point source, G₀ goes as k to this power, times exp(ikr).
        power = 0 if survey.plane_waves else (survey.ndim + 1) / 2
        return [(0, power + 1j * wavenumbers[self.f] * paths(survey)[0])]

    def deviation(self) -> float:
        return DEVIATION

    def estimate(self) -> Array | None:
        if self.data.survey.phaseless:
            return None
        clear = clear_pairs(
            np.asarray(np.isfinite(self.data.scattered).any(axis=0)), self.data.survey
        )
        return -np.log([searched_speed(self.data, clear)])

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        return survey, wavenumbers * np.exp(values[0])
