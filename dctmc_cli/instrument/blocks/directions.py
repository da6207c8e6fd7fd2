"""The direction of each view's light, where it tilts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Term, means
from dctmc_cli.instrument.camera_filter import CameraFilter
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array

#: A direction cosine has a prior of σ = EXPECTED, and is changed by STEP for a derivative.
EXPECTED, STEP = 0.03, 0.004


class Directions(CameraFilter):
    """θ holds the changes (views, ndim − 1) of the light's direction cosines along x (and y).

    Each depth of the sample moves by its own amount, which no filter does. So the derivatives come
    from simulations, one for each axis, with all the views changed at once. Two changes are
    held, since the image can do the same: their mean shears the sample, and a common factor on the
    tilts stretches it along the axis.
    """

    per_shot = flexible = True
    _known: tuple[Array, list[Array]] | None = None

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return isinstance(data.survey, CameraSurvey) and data.survey.tilts

    @property
    def size(self) -> int:
        return self.s.size * (self.survey.ndim - 1)

    def deviation(self) -> float:
        return EXPECTED

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        shears = sparse.kron(means([self.s.size]), sparse.eye_array(self.survey.ndim - 1))
        tilts = self.survey.illumination[:, :-1]
        stretch = (tilts - tilts.mean(axis=0)).reshape(-1, 1)
        return sparse.hstack([shears, sparse.csc_array(stretch / np.linalg.norm(stretch))], "csc")

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, CameraSurvey)
        across = survey.illumination[:, :-1] + values.reshape(self.s.size, -1)
        steepest = np.linalg.norm(self.survey.illumination[:, :-1], axis=1).max()
        # Light beyond the lens's rim would give a dark field.
        limit = max(steepest, min(survey.camera.sine, steepest + 3 * EXPECTED, 0.95))
        across *= limit / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), limit)
        return survey.lit_along(np.c_[across, np.sqrt(1 - np.sum(across**2, axis=1))]), wavenumbers

    def slopes(self, sample: Sample, field: Array) -> list[Term]:
        survey, across = sample.survey, self.survey.ndim - 1
        assert isinstance(survey, CameraSurvey) and sample.simulate is not None
        if self._known is None or self._known[0] is not sample.ideal:
            # Each step goes towards the axis, so that it stays inside the lens.
            steps, slopes = np.where(survey.illumination[:, :-1] > 0, -STEP, STEP), []
            for axis, unit in enumerate(np.eye(across)):
                moved = self.moved((steps * unit).ravel(), survey, sample.wavenumbers)[0]
                assert isinstance(moved, CameraSurvey)
                # The same planes keep their truncation out of the difference.
                change = (
                    sample.simulate(replace(moved, whole=survey.whole or survey)) - sample.ideal
                )
                slopes.append(change / steps[sample.shots, axis].astype(np.float32))
            self._known = sample.ideal, slopes
        return [(sample.shots * across + axis, slope) for axis, slope in enumerate(self._known[1])]

    def filtered(self, change: Array, sample: Sample, field: Array) -> Array:
        steps = change.astype(np.float32)
        return field + sum(steps[numbers] * slope for numbers, slope in self.slopes(sample, field))
