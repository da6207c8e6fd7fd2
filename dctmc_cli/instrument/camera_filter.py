"""Blocks that multiply each plane wave of a camera's image by exp(Σ θ[number]·exponent)."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.instrument.block import Block, Term
from dctmc_cli.instrument.sample import Sample
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import thread_count


def exponential(values: Array) -> Array:
    """NumPy's complex one is ten times as slow as these real functions."""
    size, found = np.exp(values.real), np.empty(values.shape, np.result_type(values, np.complex64))
    found.real, found.imag = size * np.cos(values.imag), size * np.sin(values.imag)
    return found


class CameraFilter(Block):
    """A subclass gives `size`, `exponents`, and the survey that is `moved` to the same effect."""

    setting, moves, filters = "alignment", True, True

    @property
    def survey(self) -> CameraSurvey:
        assert isinstance(self.data.survey, CameraSurvey)
        return self.data.survey

    @property
    def unit(self) -> float:
        """The length of a parameter of 1."""
        return float(1 / self.data.wavenumbers.real.max())

    def directions(self, k: float, shots: Array) -> tuple[list[Array], list[Array]]:
        """The direction cosines along x (and y) of each plane wave less the light's, (1, x, y);
        and the light's own along every axis, (shots, 1, 1)."""
        camera = self.survey.camera
        cycles = (fft.fftfreq(n, camera.pitch).astype(np.float32) for n in camera.shape)
        waves = [2 * np.pi / float(k) * along[None] for along in np.ix_(*cycles)]
        light = self.survey.illumination[shots].T.astype(np.float32)
        return waves, list(light.reshape(self.survey.ndim, -1, *[1] * len(waves)))

    def exponents(self, k: float, shots: Array) -> Iterable[Term]:
        """The parameters' numbers, one or (shots,), and their exponents (shots, x, y)."""
        raise NotImplementedError

    def exponent(self, change: Array, k: float, shots: Array) -> Array:
        shape, steps = (-1, *[1] * (self.survey.ndim - 1)), change.astype(np.float32)
        return np.asarray(sum(steps[n].reshape(shape) * e for n, e in self.exponents(k, shots)))

    def _spectra(self, field: Array) -> list[Array]:
        return [
            fft.fftn(
                self.survey.camera.images(f),
                axes=range(1, self.survey.ndim),
                workers=thread_count(),
            )
            for f in field
        ]

    def _field(self, spectra: Iterable[Array]) -> Array:
        axes = range(1, self.survey.ndim)
        return np.array(
            [
                self.survey.camera.columns(fft.ifftn(s, axes=axes, workers=thread_count()))
                for s in spectra
            ]
        )

    def filtered(self, change: Array, sample: Sample, field: Array) -> Array:
        pairs = zip(sample.wavenumbers.real, self._spectra(field), strict=True)
        return self._field(
            s * exponential(self.exponent(change, k, sample.shots)) for k, s in pairs
        )

    def slopes(self, sample: Sample, field: Array) -> list[Term]:
        spectra = self._spectra(field)
        each = (self.exponents(k, sample.shots) for k in sample.wavenumbers.real)
        return [
            (terms[0][0], self._field(s * e for s, (_, e) in zip(spectra, terms, strict=True)))
            for terms in zip(*each, strict=True)
        ]
