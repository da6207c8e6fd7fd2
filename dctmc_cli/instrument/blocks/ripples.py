"""Slow ripples in the brightness of each view's light."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Block, Term, means
from dctmc_cli.instrument.corrections import cosine_terms
from dctmc_cli.numerics import Array

#: A ripple is at least LONGER times as long as the finest wave that the lens passes.
LONGER = 15
#: The most cosines along each axis, for a sinogram and for images.
MOST = {2: 32, 3: 5}


class Ripples(Block):
    """θ holds the coefficients (views, *counts) of the image's slowest cosines, in the logarithm of
    its amplitude. Intensities in focus hardly show a transparent sample at those lengths.

    Their means over the views are held at zero: the shadow of a sample that absorbs is like that.
    """

    setting = "alignment"

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return data.survey.measured == "amplitude"

    @cached_property
    def counts(self) -> tuple[int, ...]:
        survey = self.data.survey
        assert isinstance(survey, CameraSurvey)
        camera = survey.camera
        shortest = LONGER * 2 * np.pi / (self.data.wavenumbers.real.max() * camera.sine)
        return tuple(
            min(1 + int(2 * n * camera.pitch / shortest), MOST[survey.ndim]) for n in camera.shape
        )

    @property
    def size(self) -> int:
        return self.s.size * int(np.prod(self.counts))

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        patterns = cosine_terms(survey, self.counts)
        return [(self.s * len(patterns) + n, p[:, None]) for n, p in enumerate(patterns)]

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        return sparse.kron(means([self.s.size]), sparse.eye_array(self.size // self.s.size), "csc")
