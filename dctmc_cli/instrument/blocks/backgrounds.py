"""Each view's empty background: an offset and a ramp of the phase, and a level of the amplitude."""

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.instrument.block import Block, Term, as_real, complex_terms, means
from dctmc_cli.instrument.borders import Borders
from dctmc_cli.instrument.corrections import pixel_terms
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map

#: The borders show a background if its RMS over the views is above this, in radians or nepers.
SLIGHT = 0.04


class Backgrounds(Block):
    """θ holds the coefficients (frequencies, views, ndim) of 1, x and y in its logarithm.

    Their means over the views are the gauge, and stay as the borders gave them: a uniform offset of
    the whole image would do much the same.
    """

    setting, needs_estimate = "alignment", True

    @property
    def size(self) -> int:
        return 2 * self.f.size * self.s.size * self.data.survey.ndim

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        first = (self.f * self.s.size + self.s) * survey.ndim
        return [
            term
            for number, pattern in enumerate(pixel_terms(survey))
            for term in complex_terms(first + number, self.size // 2, pattern[:, None])
        ]

    def gauge(self, beside: set[str]) -> sparse.csc_array:
        each_view = means([self.s.size] * 2 * self.f.size)
        return sparse.kron(each_view, sparse.eye_array(self.data.survey.ndim), "csc")

    def estimate(self) -> Array | None:
        assert isinstance(self.data.survey, CameraSurvey)
        borders = Borders(self.data.survey)
        views = [view for matrix in self.data.scattered for view in matrix.T]
        found = np.array(threaded_map(lambda view: borders.background(view)[0], views))
        size = np.sqrt(np.mean(np.sum(np.abs(found) ** 2, axis=1)))
        return as_real(found.ravel()) if size > SLIGHT else None

    def coefficients(self, values: Array) -> Array:
        real, imaginary = values.reshape(2, self.f.size, self.s.size, -1)
        return real + 1j * imaginary
