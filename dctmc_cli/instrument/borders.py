"""What the border of a camera's image says of its empty background."""

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.pixels import filled
from dctmc_cli.data.unwrapping import frame, least_deviations, logarithm
from dctmc_cli.instrument.corrections import pixel_terms
from dctmc_cli.numerics import Array


class Borders:
    def __init__(self, survey: CameraSurvey) -> None:
        self.camera, self.terms = survey.camera, pixel_terms(survey)
        self.mask = self.camera.columns(frame(self.camera.shape)[None])[:, 0]

    def background(self, field: Array) -> tuple[Array, Array]:
        """For one view's Φ (pixels,): the coefficients (ndim,) of 1, x and y in the logarithm of
        its background, and the logarithm (pixels,) of the sample's own field, zero in the gaps.

        That is a plane through the phase and a level for the amplitude, which fringes do not move.
        """
        camera, known = self.camera, np.isfinite(field)
        border, terms = self.mask & known, self.terms[:, self.mask & known]
        if border.sum() <= len(terms):
            return np.zeros(len(terms), complex), np.zeros(len(field), complex)
        image = filled(*(camera.images(part[:, None])[0] for part in (field, known)))
        logs = camera.columns(logarithm(1 + image)[None])[:, 0]
        plane = least_deviations(terms, logs[border].imag)
        found = np.median(logs[border].real) * np.eye(len(plane))[0] + 1j * plane
        return found, known * (logs - found @ self.terms)
