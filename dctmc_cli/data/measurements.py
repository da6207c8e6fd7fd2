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
        survey = self.survey.subset(shots)
        arrays = [own[:, :, shots] for own in (self.scattered, self.errors) if own is not None]
        if not survey.moving:
            return Measurements(survey, self.wavenumbers, *arrays)
        detectors, numbers = distinct(survey.receivers.coordinates)
        count, _, sources = arrays[0].shape
        gaps = complex(np.nan, np.nan), np.nan
        cubes = [np.full((count, len(detectors), sources), gap) for gap in gaps[: len(arrays)]]
        for cube, values in zip(cubes, arrays, strict=True):
            cube[:, survey.per_pair(numbers), np.arange(sources)] = values
        return Measurements(survey.still(survey.sources, detectors), self.wavenumbers, *cubes)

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
        return float(np.sqrt(np.nanmean(np.abs(self.scattered) ** 2)))
