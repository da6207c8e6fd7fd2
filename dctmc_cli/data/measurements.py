"""What a survey measured."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.numerics import Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Φ (frequencies, detectors, sources), NaN where not measured, at `wavenumbers`."""

    survey: Survey
    wavenumbers: Array
    scattered: Array

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.abs(self.scattered) ** 2)))
