"""A fitted instrument as results hold it: by what it does to the data, whatever its blocks were."""

from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.lens import pupil_logarithm
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """Of transducers, which record total[f, d, s] = g[f, d]·h[f, s]·p[f, d, s]·(G₀ + Φ).

    Attributes:
        detector_gains, source_gains, pair_gains: g, h, and p where that is not 1.
        survey, wavenumbers: The true ones, at which G₀ and Φ are taken.
        fitted: What was fitted, in the words of `calibration.fit`.
        blocks: The names of the blocks that were kept.
    """

    detector_gains: Array
    source_gains: Array
    survey: Survey
    wavenumbers: Array
    fitted: tuple[str, ...] = ()
    pair_gains: Array | None = None
    blocks: tuple[str, ...] = ()

    @property
    def has_channel_gains(self) -> bool:
        """Whether the transducers' gains differ from one another."""
        sides = self.detector_gains, self.source_gains
        return any(bool(np.any(side != side[:, :1])) for side in sides)

    @property
    def gains(self) -> Array:
        gains = self.detector_gains[:, :, None] * self.source_gains[:, None, :]
        return gains if self.pair_gains is None else gains * self.pair_gains

    def speed_ratio(self, data: Measurements) -> float:
        """The fitted wave speed over the stated one."""
        if not self.survey.background.travels:
            return 1.0
        return float(data.wavenumbers[0].real / self.wavenumbers[0].real)

    def applied(self, data: Measurements) -> Measurements:
        """What a perfect instrument at the true positions would have measured."""
        total = data.scattered + direct_fields(data.survey, data.wavenumbers)
        with np.errstate(invalid="ignore"):
            field = total / self.gains - direct_fields(self.survey, self.wavenumbers)
            errors = None if data.errors is None else data.errors / np.abs(self.gains)
        return Measurements(self.survey, self.wavenumbers, field, errors, data.errors_fitted)


def pixel_terms(survey: Survey) -> Array:
    """1, x and y (ndim, pixels), each at most 1."""
    places = survey.detectors[:, :-1].T
    return np.vstack([np.ones(places.shape[1]), places / np.abs(places).max()])


def cosine_terms(survey: Survey, counts: tuple[int, ...]) -> Array:
    """The products (terms, pixels) of the `counts` slowest cosines along x (and y)."""
    places = survey.detectors[:, :-1].T
    angles = np.pi / 2 * (1 + places / np.abs(places).max(axis=1, keepdims=True))
    orders = np.array([*np.ndindex(counts)])
    return np.prod(np.cos(orders[:, :, None] * angles), axis=1)


@dataclass(frozen=True, eq=False)
class Alignment:
    """The empty background of view v is exp(backgrounds[f, v]·(1, x, y) + curvature[pixel]),
    times exp(ripples[v]·`cosine_terms`).

    The camera is `shift` (ndim,) from where it was stated to be; the last entry is its focus.
    `blocks` names those that were kept. `shifts`, `aberration` and `illumination` are a
    `CameraSurvey`'s, and `sine` is its camera's.
    """

    backgrounds: Array
    shift: Array
    blocks: tuple[str, ...] = ()
    curvature: Array | None = None
    shifts: Array | None = None
    aberration: Array | None = None
    sine: float = 1.0
    ripples: Array | None = None
    illumination: Array | None = None

    def applied(self, data: Measurements) -> Measurements:
        survey, field = data.survey, data.scattered
        assert isinstance(survey, CameraSurvey)
        if self.backgrounds.any() or self.curvature is not None or self.ripples is not None:
            field, terms = field.copy(order="K"), pixel_terms(survey)
            shared = 0 if self.curvature is None else self.curvature
            ripples = (
                np.zeros((field.shape[2], *[1] * (survey.ndim - 1)))
                if self.ripples is None
                else self.ripples
            )
            cosines = cosine_terms(survey, ripples.shape[1:])
            for f, view in np.ndindex(self.backgrounds.shape[:2]):
                background = (
                    self.backgrounds[f, view] @ terms + shared + ripples[view].ravel() @ cosines
                )
                field[f, :, view] = (1 + field[f, :, view]) * np.exp(-background) - 1
        if self.illumination is not None:
            survey = survey.lit_along(self.illumination)
        if not self.shift.any() and self.shifts is None and self.aberration is None:
            return Measurements(survey, data.wavenumbers, field)
        camera = replace(survey.camera, shift=tuple(self.shift.tolist()))
        true = replace(
            survey, camera=camera, whole=None, shifts=self.shifts, aberration=self.aberration
        )
        return Measurements(true, data.wavenumbers, field)

    def pupil(self, count: int = 101) -> Array:
        """Its logarithm on `count` directions along x (and y); NaN beyond the aperture."""
        cosines = np.ix_(*[np.linspace(-self.sine, self.sine, count)] * (len(self.shift) - 1))
        inside = np.where(sum(c**2 for c in cosines) <= self.sine**2, 0j, np.nan + np.nan * 1j)
        if self.aberration is None:
            return inside
        centre = [np.zeros(1)] * len(cosines)
        return inside + pupil_logarithm(self.aberration, list(cosines), centre, self.sine)

    def facts(self) -> dict[str, object]:
        """Phases are RMS radians, and `view_shift` is an RMS too."""
        sizes = np.sqrt(np.mean(np.sum(self.backgrounds.imag**2, axis=2)))
        facts: dict[str, object] = {
            "background_phase": float(sizes),
            "axis_offset": (0 - self.shift[:-1]).tolist(),
            "focus_error": float(self.shift[-1]),
        }
        if self.curvature is not None:
            facts["background_curvature"] = float(np.std(self.curvature))
        if self.shifts is not None:
            facts["view_shift"] = float(np.sqrt(np.mean(np.sum(self.shifts**2, axis=1))))
        if self.aberration is not None:
            facts["aberration"] = float(np.nanstd(self.pupil().imag))
        return facts


Correction = Calibration | Alignment
