"""A shift of the camera against the sample's axis of rotation: a phase on each plane wave."""

from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Term
from dctmc_cli.instrument.camera_filter import CameraFilter
from dctmc_cli.numerics import Array


class CameraShift(CameraFilter):
    """θ holds the shifts along its `axes`, times the highest wavenumber.

    A sample that does not turn would simply move with it.
    """

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return isinstance(data.survey, CameraSurvey) and data.survey.turns

    @property
    def axes(self) -> list[int]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.axes)

    def deviation(self) -> float:
        return np.inf

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, CameraSurvey)
        shift = np.zeros(survey.ndim) + survey.camera.shift
        shift[self.axes] += self.unit * values
        camera = replace(survey.camera, shift=tuple(shift.tolist()))
        return replace(survey, camera=camera, whole=None), wavenumbers

    def exponents(self, k: float, shots: Array) -> list[Term]:
        waves, light = self.directions(k, shots)
        across = sum((wave + tilt) ** 2 for wave, tilt in zip(waves, light, strict=False))
        along = [*waves, np.sqrt(np.maximum(1 - across, 0)) - light[-1]]
        return [(n, 1j * float(k * self.unit) * along[axis]) for n, axis in enumerate(self.axes)]
