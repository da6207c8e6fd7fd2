"""How far the sample has moved across the image in each view."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.instrument.block import Term
from dctmc_cli.instrument.camera_filter import CameraFilter
from dctmc_cli.numerics import Array


class Shifts(CameraFilter):
    """θ holds the shifts (views, ndim − 1), times the highest wavenumber."""

    per_shot = flexible = True

    @property
    def size(self) -> int:
        return self.s.size * (self.survey.ndim - 1)

    def deviation(self) -> float:
        """Two wavelengths."""
        return 4 * np.pi

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        """The shadows of a sample that lies elsewhere, and the mean shift, which is the axis's."""
        survey, across = self.survey, self.survey.ndim - 1
        shadows = survey.rotations[:, :-1]
        if survey.turns:
            means = np.tile(np.eye(across), (self.s.size, 1, 1))
            shadows = np.concatenate([shadows, means], axis=2)
        else:
            shadows = np.concatenate(
                [shadows, survey.illumination[:, :-1, None] / survey.illumination[:, -1:, None]],
                axis=2,
            )
        return sparse.csc_array(linalg.orth(shadows.reshape(self.size, -1), 1e-3))

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, CameraSurvey)
        shifts = self.unit * values.reshape(self.s.size, -1)
        return replace(survey, shifts=shifts, whole=None), wavenumbers

    def exponents(self, k: float, shots: Array) -> list[Term]:
        waves = self.directions(k, shots)[0]
        return [
            (shots * len(waves) + axis, -1j * float(k * self.unit) * wave)
            for axis, wave in enumerate(waves)
        ]
