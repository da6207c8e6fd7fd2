"""The data as a solver gets them: calibrated, and without what cannot be right."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.pixels import screened_images
from dctmc_cli.data.screening import MOST_OUTLIERS, outliers, screened
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.instrument.corrections import Calibration, Correction
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class UsedData:
    """`measurements` is NaN at what was `left_out`, of which so many entries are `outliers`."""

    measurements: Measurements
    correction: Correction | None
    left_out: Array
    screening_notes: tuple[str, ...]
    outliers: int = 0

    @classmethod
    def of(cls, data: Dataset, screen: bool, correction: Correction | None = None) -> "UsedData":
        if screen and data.measurements.survey.imaging:
            kept, notes = screened_images(data.measurements)
            left_out = np.isnan(kept.scattered) & ~np.isnan(data.scattered)
            return cls(kept, None, left_out, (*data.notes, *notes)).corrected(correction)
        given = correction.applied(data.measurements) if correction else data.measurements
        if not screen:
            return cls(given, correction, np.broadcast_to(False, data.scattered.shape), data.notes)
        kept, notes = screened(given, pooled=bool(data.relative))
        left_out = np.isnan(kept.scattered) & ~np.isnan(given.scattered)
        return cls(kept, correction, left_out, (*data.notes, *notes))

    def corrected(self, correction: Correction | None) -> "UsedData":
        """For data that were screened as they were recorded."""
        measurements = correction.applied(self.measurements) if correction else self.measurements
        return replace(self, measurements=measurements, correction=correction)

    def posed_in(self, problem: Problem) -> Problem:
        """That problem with these data."""
        gains = isinstance(self.correction, Calibration) and self.correction.has_channel_gains
        return problem.with_data(self.measurements, gains_fitted=gains)

    @property
    def notes(self) -> list[str]:
        return [*self.screening_notes, *[f"{self.outliers:,} outliers"] * bool(self.outliers)]

    def without(self, entries: Array) -> "UsedData":
        field = np.where(entries, np.nan, self.measurements.scattered)
        return replace(
            self,
            measurements=replace(self.measurements, scattered=field),
            left_out=self.left_out | entries,
            outliers=self.outliers + int(np.sum(entries & ~self.left_out)),
        )

    def without_outliers(self, predicted: Array) -> "UsedData | None":
        """None if no entry steered the fit that `predicted` that Φ."""
        data = self.measurements
        found = outliers(data.scattered, predicted, data.survey, not self.outliers)
        spent = self.outliers > MOST_OUTLIERS * data.scattered.size
        return self.without(found) if found.any() and not spent else None
