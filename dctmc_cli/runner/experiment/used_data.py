"""The data as a solver gets them: calibrated, and without what cannot be right."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.data.alignment import Alignment
from dctmc_cli.data.calibration import Calibration
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.screening import MOST_OUTLIERS, outliers, screened
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.numerics import Array


@dataclass(frozen=True, eq=False)
class UsedData:
    """`measurements` is NaN at what was `left_out`, of which so many entries are `outliers`."""

    measurements: Measurements
    calibration: Calibration | None
    left_out: Array
    screening_notes: tuple[str, ...]
    outliers: int = 0
    alignment: Alignment | None = None

    @classmethod
    def of(cls, data: Dataset, screen: bool, calibration: Calibration | None = None) -> "UsedData":
        given = calibration.applied(data.measurements) if calibration else data.measurements
        kept, notes = screened(given) if screen else (given, [])
        left_out = np.isnan(kept.scattered) & ~np.isnan(given.scattered)
        return cls(kept, calibration, left_out, (*data.notes, *notes))

    @classmethod
    def aligned(cls, data: Dataset, alignment: Alignment) -> "UsedData":
        nothing = np.broadcast_to(False, data.scattered.shape)
        return cls(alignment.applied(data.measurements), None, nothing, data.notes, 0, alignment)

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
