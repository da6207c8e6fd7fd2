"""The data as a solver gets them: calibrated, and without what cannot be right."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise_law import with_law
from dctmc_cli.data.screening import MOST_OUTLIERS, outliers
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.instrument.corrections import Calibration, Correction
from dctmc_cli.numerics import Array
from dctmc_cli.problem.plan import Plan
from dctmc_cli.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class UsedData:
    """`measurements` is NaN at what was `left_out`, of which `outliers` entries were outliers."""

    measurements: Measurements
    correction: Correction | None
    left_out: Array
    screening_notes: tuple[str, ...]
    outliers: int = 0
    #: That of `data/noise_law`, if a fit has given one.
    noise_law: Array | None = None

    @classmethod
    def of(cls, data: Dataset, plan: Plan, correction: Correction | None = None) -> "UsedData":
        """Screened as the plan says, before or after the `correction`."""
        first = plan.screens_first
        used = cls.unscreened(data, None if first else correction)
        if plan.screen:
            kept, notes = plan.screen(used.measurements)
            left_out = np.isnan(kept.scattered) & ~np.isnan(used.measurements.scattered)
            used = cls(kept, used.correction, left_out, (*data.notes, *notes))
        return used.corrected(correction) if first else used

    @classmethod
    def unscreened(cls, data: Dataset, correction: Correction | None = None) -> "UsedData":
        none = np.broadcast_to(False, data.scattered.shape)
        return cls(data.to_be_fitted, None, none, data.notes).corrected(correction)

    @classmethod
    def as_in(cls, result: StoredResult, data: Dataset) -> "UsedData":
        """As that result has used these same data."""
        return cls.unscreened(data, result.correction).going_on_from(result)

    def going_on_from(self, result: StoredResult) -> "UsedData":
        """With what that result has learnt from its residual."""
        used = self if result.left_out is None else self.without(result.left_out)
        return replace(used, noise_law=result.noise_law)

    def corrected(self, correction: Correction | None) -> "UsedData":
        """For data that were screened as they were recorded."""
        measurements = correction.applied(self.measurements) if correction else self.measurements
        return replace(self, measurements=measurements, correction=correction)

    def posed_in(self, problem: Problem) -> Problem:
        """That problem with these data."""
        gains = isinstance(self.correction, Calibration) and self.correction.has_channel_gains
        problem = problem.with_data(with_law(self.measurements, self.noise_law), gains_fitted=gains)
        uneven = self.noise_law is not None and self.noise_law[:, 1].any()
        return problem.weighted() if uneven else problem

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
        data = with_law(self.measurements, self.noise_law)
        # An entry that is missing has no error either.
        scale = 1.0 if data.errors is None else np.nan_to_num(data.errors, nan=1.0)
        found = outliers(data.scattered / scale, predicted / scale, data.survey, not self.outliers)
        spent = self.outliers > MOST_OUTLIERS * data.scattered.size
        return self.without(found) if found.any() and not spent else None
