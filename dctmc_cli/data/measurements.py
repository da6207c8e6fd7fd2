"""What a survey measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.background import ascending
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct


@dataclass(frozen=True, eq=False)
class Measurements:
    """Φ (frequencies, detectors, sources), NaN where not measured, at `wavenumbers`."""

    survey: Survey
    wavenumbers: Array
    scattered: Array

    def as_cube(self, shots: Array | slice = slice(None)) -> "Measurements":
        """Those shots, with every receiver's position as a detector of its own, and gaps."""
        survey, field = self.survey.subset(shots), self.scattered[:, :, shots]
        if not survey.moving:
            return Measurements(survey, self.wavenumbers, field)
        detectors, numbers = distinct(survey.receivers.coordinates)
        cube = np.full((len(field), len(detectors), field.shape[2]), complex(np.nan, np.nan))
        cube[:, survey.per_pair(numbers), np.arange(field.shape[2])] = field
        return Measurements(survey.still(survey.sources, detectors), self.wavenumbers, cube)

    @property
    def with_signal(self) -> list[int]:
        """The numbers of the frequencies that hold any signal, from low to high."""
        return [n for n in ascending(self.wavenumbers) if np.any(np.abs(self.scattered[n]) > 0)]

    @cached_property
    def rms(self) -> float:
        return float(np.sqrt(np.nanmean(np.abs(self.scattered) ** 2)))
