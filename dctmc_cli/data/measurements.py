"""What a survey measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.noise import UNEVEN, unevenness
from dctmc_cli.model.background import ascending
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct


@dataclass(frozen=True, eq=False)
class Measurements:
    """Φ (frequencies, detectors, sources), NaN where not measured, at `wavenumbers`.

    `errors`, in Φ's shape, is the RMS of each entry's noise, where that is known.
    """

    survey: Survey
    wavenumbers: Array
    scattered: Array
    errors: Array | None = None
    #: Whether the errors are from an earlier fit's residual, so that their size is only a start.
    errors_fitted: bool = False

    def at(self, frequencies: Array) -> "Measurements":
        """Those of the numbered frequencies alone."""
        errors = None if self.errors is None else self.errors[frequencies]
        wavenumbers, field = self.wavenumbers[frequencies], self.scattered[frequencies]
        return replace(self, wavenumbers=wavenumbers, scattered=field, errors=errors)

    def as_cube(self, shots: Array | slice = slice(None)) -> "Measurements":
        """Those shots, with every receiver's position as a detector of its own, and gaps."""
        survey, field = self.survey.subset(shots), self.scattered[:, :, shots]
        errors = None if self.errors is None else self.errors[:, :, shots]
        if not survey.moving:
            return replace(self, survey=survey, scattered=field, errors=errors)
        detectors, numbers = distinct(survey.receivers.coordinates)

        def cube(values: Array, gap: complex) -> Array:
            whole = np.full((len(values), len(detectors), values.shape[2]), gap)
            whole[:, survey.per_pair(numbers), np.arange(values.shape[2])] = values
            return whole

        field = cube(field, complex(np.nan, np.nan))
        errors = None if errors is None else cube(errors, np.nan)
        still = survey.still(survey.sources, detectors)
        return replace(self, survey=still, scattered=field, errors=errors)

    @property
    def with_signal(self) -> list[int]:
        """The numbers of the frequencies that hold any signal, from low to high."""
        return [n for n in ascending(self.wavenumbers) if np.any(np.abs(self.scattered[n]) > 0)]

    @property
    def uneven(self) -> bool:
        """Whether the `errors` of some frequency differ enough to weight its entries by them."""
        if self.errors is None:
            return False
        measured = (self.errors[n][~np.isnan(self.scattered[n])] for n in self.with_signal)
        return max(map(unevenness, measured), default=1) > UNEVEN

    @cached_property
    def rms(self) -> float:
        known = (matrix[~np.isnan(matrix)].astype(complex, copy=False) for matrix in self.scattered)
        energy, count = np.sum([(np.vdot(own, own).real, len(own)) for own in known], axis=0)
        return float(np.sqrt(energy / count))
