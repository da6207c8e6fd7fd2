"""A shift of the camera against the sample's axis of rotation: a phase on each plane wave."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array


class CameraShift(Block):
    """θ holds the shifts along its `axes`, times the highest wavenumber.

    A sample that does not turn would simply move with it.
    """

    setting, moves, filters = "alignment", True, True

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return isinstance(data.survey, CameraSurvey) and data.survey.turns

    @property
    def axes(self) -> list[int]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.axes)

    @property
    def survey(self) -> CameraSurvey:
        assert isinstance(self.data.survey, CameraSurvey)
        return self.data.survey

    @property
    def unit(self) -> float:
        return float(1 / self.data.wavenumbers.real.max())

    def deviation(self) -> float:
        return np.inf

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, CameraSurvey)
        shift = np.zeros(survey.ndim) + survey.camera.shift
        shift[self.axes] += self.unit * values
        camera = replace(survey.camera, shift=tuple(shift.tolist()))
        return replace(survey, camera=camera, whole=None), wavenumbers

    def _phases(self, k: float, shots: Array) -> list[Array]:
        """What a unit of each parameter adds to the phase of each plane wave (views, x, y)."""
        camera = self.survey.camera
        waves = np.ix_([0], *(2 * np.pi * fft.fftfreq(n, camera.pitch) / k for n in camera.shape))[
            1:
        ]
        light = self.survey.illumination[shots].T.reshape(self.survey.ndim, -1, *[1] * len(waves))
        across = sum((wave + tilt) ** 2 for wave, tilt in zip(waves, light, strict=False))
        along = [*waves, np.sqrt(np.maximum(1 - across, 0)) - light[-1]]
        return [(k * self.unit * along[axis]).astype(np.float32) for axis in self.axes]

    def _through(
        self, sample: Sample, field: Array, gains: Callable[[list[Array]], Array]
    ) -> Array:
        camera, axes, found = self.survey.camera, range(1, self.survey.ndim), []
        for k, columns in zip(sample.wavenumbers.real, field, strict=True):
            spectra = fft.fftn(camera.images(columns), axes=axes) * gains(
                self._phases(k, sample.shots)
            )
            found.append(camera.columns(fft.ifftn(spectra, axes=axes, overwrite_x=True)))
        return np.array(found)

    def filtered(self, change: Array, sample: Sample, field: Array) -> Array:
        def turned(phases: list[Array]) -> Array:
            phase = sum(float(step) * unit for step, unit in zip(change, phases, strict=True))
            return np.cos(phase) + 1j * np.sin(phase)

        return self._through(sample, field, turned) if change.any() else field

    def slopes(self, sample: Sample, field: Array) -> list[Array]:
        return [1j * self._through(sample, field, itemgetter(n)) for n in range(self.size)]
