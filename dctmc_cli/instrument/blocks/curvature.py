"""A curved background that all views share, as an illuminating wave that is not plane leaves."""

import itertools
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.unwrapping import frame, least_deviations
from dctmc_cli.instrument.block import Block, Term, as_real, complex_terms
from dctmc_cli.instrument.borders import Borders
from dctmc_cli.instrument.corrections import pixel_terms
from dctmc_cli.model.background import ascending
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.threads import threaded_map

#: The borders of VIEWS views are looked at.
VIEWS = 12
#: They are tried at these shares of the image's side.
BORDERS = 0.2, 0.12, 0.06
#: They show a curvature if it explains EXPLAINED of the energy that their planes leave, and its RMS
#: over the image is above SLIGHT radians or nepers.
EXPLAINED, SLIGHT = 0.95, 0.01


class Curvature(Block):
    """θ holds the complex coefficients of a quadratic in the background's logarithm.

    It includes a plane, since the borders of a curved background give the `Backgrounds` a poor one.
    """

    setting = "alignment"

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

    def _bowl(self, logs: Array, border: Array) -> Array | None:
        """The coefficients for the `logs` (pixels,), if they are plainly one on that `border`."""
        terms, values = self._patterns[:, border], logs[border]
        if len(values) < 2 * len(terms):
            return None
        fit, planes = least_deviations(terms, values), terms[: self.data.survey.ndim]
        flat = values - np.linalg.lstsq(planes.T, values)[0] @ planes
        plain = np.sum((values - fit @ terms) ** 2) < (1 - EXPLAINED) * np.sum(flat**2)
        return fit if plain and np.std(fit @ self._patterns) > SLIGHT else None

    def estimate(self) -> Array | None:
        """From the views' median, on the widest border that the sample leaves clear."""
        survey, field = self.data.survey, self.data.scattered[ascending(self.data.wavenumbers)[-1]]
        assert isinstance(survey, CameraSurvey)
        camera, borders = survey.camera, Borders(survey)
        lit = np.flatnonzero(~np.isnan(field[borders.mask]).all(axis=0))
        if not len(lit):
            return None
        views = lit[evenly(len(lit), VIEWS)]
        logs = np.array(threaded_map(lambda n: borders.background(field[:, n])[1], list(views)))
        known, found = ~np.isnan(field[:, views]).all(axis=1), np.zeros(self.size // 2, complex)
        masks = [
            known & camera.columns(frame(camera.shape, share)[None])[:, 0] for share in BORDERS
        ]
        blur = np.pi / (self.data.wavenumbers.real.max() * camera.pitch)
        for unit, part in ((1, logs.real), (1j, logs.imag)):
            # A blur over half a wavelength takes out the noise and the sample's fringes.
            typical = camera.images(np.median(part, axis=0)[:, None])[0]
            smooth = camera.columns(ndimage.gaussian_filter(typical, blur, mode="nearest")[None])
            bowls = map(partial(self._bowl, smooth[:, 0]), masks)
            found += unit * next((bowl for bowl in bowls if bowl is not None), 0)
        return as_real(found) if found.any() else None

    def logarithm(self, values: Array) -> Array:
        """Of the background (pixels,)."""
        real, imaginary = values.reshape(2, -1)
        return (real + 1j * imaginary) @ self._patterns
