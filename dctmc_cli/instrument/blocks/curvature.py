"""A curved background that all views share, as an illuminating wave that is not plane leaves."""

import itertools
from functools import cached_property

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.unwrapping import least_deviations
from dctmc_cli.instrument.block import Block, Term, as_real, complex_terms
from dctmc_cli.instrument.borders import Borders
from dctmc_cli.instrument.corrections import pixel_terms
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: The borders of so many views are looked at.
VIEWS = 12
#: They show a curvature if it explains this share of what their planes leave, and its RMS over the
#: image is above that many radians or nepers.
EXPLAINED, SLIGHT = 0.95, 0.01


class Curvature(Block):
    """θ holds the complex coefficients of a quadratic in the background's logarithm.

    It includes a plane, since the borders of a curved background give the `Backgrounds` a poor one.
    """

    setting = "alignment"

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return data.survey.imaging

    @cached_property
    def _borders(self) -> Borders:
        assert isinstance(self.data.survey, CameraSurvey)
        return Borders(self.data.survey)

    @cached_property
    def _patterns(self) -> Array:
        """(terms, pixels)."""
        pairs = itertools.combinations_with_replacement(pixel_terms(self.data.survey), 2)
        return np.array([first * second for first, second in pairs])

    @property
    def size(self) -> int:
        return 2 * len(self._patterns)

    def terms(self, survey: Survey, wavenumbers: Array) -> list[Term]:
        return [
            term
            for number, pattern in enumerate(self._patterns)
            for term in complex_terms(np.array(number), self.size // 2, pattern[:, None])
        ]

    def estimate(self) -> Array | None:
        """From the views' median on the border. A sample that crosses the border fits no bowl."""
        field, border = (
            self.data.scattered[np.argmax(self.data.wavenumbers.real)],
            self._borders.mask,
        )
        lit = np.flatnonzero(~np.isnan(field[border]).all(axis=0))
        if not len(lit):
            return None
        logs = np.array(
            [self._borders.background(field[:, v])[1][border] for v in lit[evenly(len(lit), VIEWS)]]
        )
        terms = self._patterns[:, border]
        found = np.zeros(len(self._patterns), complex)
        for unit, part in ((1, np.median(logs.real, axis=0)), (1j, np.median(logs.imag, axis=0))):
            fit = least_deviations(terms, part)
            plain = np.sum((part - fit @ terms) ** 2) < (1 - EXPLAINED) * np.sum(
                (part - part.mean()) ** 2
            )
            if plain and np.std(fit @ self._patterns) > SLIGHT:
                found += unit * fit
        return as_real(found) if found.any() else None

    def logarithm(self, values: Array) -> Array:
        """Of the background (pixels,)."""
        real, imaginary = values.reshape(2, -1)
        return (real + 1j * imaginary) @ self._patterns
