"""The aberrations of the lens, and how its transmission falls towards its rim."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import binom

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.lens import pupil_logarithm
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.instrument.block import Term
from dctmc_cli.instrument.camera_filter import CameraFilter
from dctmc_cli.numerics import Array

#: The highest power of the pupil's radius, for a sinogram and for images.
DEGREES = {2: 10, 3: 6}
#: The polynomials are made orthonormal over DIRECTIONS directions along each axis.
DIRECTIONS = 41
#: A sample that is displaced by less than this RMS phase over the pupil is left where it is.
DISPLACED = 0.1


def _disc_term(power: int, order: int, part: complex) -> Array:
    """The coefficients of Re(part·r^power·e^{i·order·φ}) in x and y."""
    term = np.ones((1, 1), complex)
    for sign in [1] * ((power + order) // 2) + [-1] * ((power - order) // 2):
        # This multiplies the polynomial by x ± iy.
        term = np.pad(term, ((1, 0), (0, 1))) + sign * 1j * np.pad(term, ((0, 1), (1, 0)))
    return np.pad((part * term).real, (0, DEGREES[3] - power))


class Aberrations(CameraFilter):
    """θ holds the RMS phase of each term over the pupil, in radians.

    The terms are Seidel's, of up to the fourth power, and the next spherical one. If the sample
    does not turn, a tilt and a defocus only move it. They are then fitted too, since the image
    would be slow to follow the other terms. `regauged` takes them out of the pupil's centre.
    """

    flexible = True
    #: What a term adds to the pupil's logarithm.
    factor: complex = 1j

    def _terms(self) -> list[Array]:
        if self.survey.ndim == 2:
            return list(np.eye(DEGREES[2] + 1)[3:])
        orders = (2, 2), (3, 1), (3, 3), (4, 0), (4, 2), (4, 4), (6, 0)
        return [_disc_term(n, m, part) for n, m in orders for part in ((1, -1j) if m else (1,))]

    def _moves(self) -> list[Array]:
        """The tilts, and the series of the defocus 1 − √(1 − sin²θ)."""
        if self.survey.turns or self.factor != 1j:
            return []
        powers, sine = range(2, DEGREES[self.survey.ndim] + 1, 2), self.survey.camera.sine
        if self.survey.ndim == 2:
            units = np.eye(DEGREES[2] + 1)
            tilts, evens = [units[1]], [units[n] for n in powers]
        else:
            tilts = [_disc_term(1, 1, p) for p in (1, -1j)]
            evens = [_disc_term(n, 0, 1) for n in powers]
        sizes = [abs(binom(0.5, n // 2)) * sine ** (n - 2) for n in powers]
        return [*tilts, np.tensordot(sizes, evens, 1)]

    @cached_property
    def _mixes(self) -> Array:
        """It makes the moves and the terms orthonormal over the pupil, in that order."""
        terms, across = self._moves() + self._terms(), self.survey.ndim - 1
        points = np.reshape(np.meshgrid(*[np.linspace(-1, 1, DIRECTIONS)] * across), (across, -1))
        points = points[:, np.linalg.norm(points, axis=0) <= 1]
        if across == 1:
            values = np.array([polynomial.polyval(points[0], term) for term in terms])
        else:
            values = np.array([polynomial.polyval2d(points[0], points[1], term) for term in terms])
        return np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(values))))

    @cached_property
    def _basis(self) -> Array:
        """Coefficients (size, degree + 1, …), in the direction cosines."""
        terms = np.array(self._moves() + self._terms())
        powers = np.indices(terms.shape[1:]).sum(axis=0)
        return self.factor * np.tensordot(self._mixes, terms, 1) / self.survey.camera.sine**powers

    @property
    def displaces(self) -> bool:
        return bool(self._moves())

    @property
    def usual(self) -> Array:
        """Those that are even and alike along both axes, as a wrong cover glass makes them."""
        terms = self._moves() + self._terms()
        return np.array([np.allclose(own, own.T) and not own[1::2].any() for own in terms])

    def regauged(self, values: Array) -> Array | None:
        coefficients = self._mixes.T @ values
        coefficients[: len(self._moves())] = 0
        centred = np.linalg.solve(self._mixes.T, coefficients)
        return centred if np.linalg.norm(centred - values) > DISPLACED else None

    @property
    def size(self) -> int:
        return len(self._basis)

    def moved(self, values: Array, survey: Survey, wavenumbers: Array) -> tuple[Survey, Array]:
        assert isinstance(survey, CameraSurvey)
        others = 0 if survey.aberration is None else survey.aberration
        aberration = others + np.tensordot(values, self._basis, 1)
        return replace(survey, aberration=aberration, whole=None), wavenumbers

    def _logarithm(self, aberration: Array, k: float, shots: Array) -> Array:
        # Views that are lit alike share one pupil.
        alike = not np.ptp(self.survey.illumination[shots], axis=0).max() > 1e-9
        waves, light = self.directions(k, shots[:1] if alike else shots)
        cosines = [wave + tilt for wave, tilt in zip(waves, light, strict=False)]
        sine = self.survey.camera.sine
        return pupil_logarithm(aberration, cosines, light[:-1], sine).astype(np.complex64)

    def exponent(self, change: Array, k: float, shots: Array) -> Array:
        return self._logarithm(np.tensordot(change, self._basis, 1), k, shots)

    def exponents(self, k: float, shots: Array) -> list[Term]:
        return [(n, self._logarithm(term, k, shots)) for n, term in enumerate(self._basis)]


class Apodisation(Aberrations):
    """θ holds the RMS of each even power in the logarithm of the pupil's amplitude.

    Under light of one direction a blurred sample would give the same images.
    """

    factor = 1

    @classmethod
    def serves(cls, data: Measurements, immersed: bool) -> bool:
        return isinstance(data.survey, CameraSurvey) and data.survey.tilts

    def _terms(self) -> list[Array]:
        if self.survey.ndim == 2:
            return list(np.eye(DEGREES[2] + 1)[[2, 4, 6]])
        return [_disc_term(power, 0, 1) for power in (2, 4)]
