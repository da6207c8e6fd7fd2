"""What a microscope gets wrong: each view's background, the focus, and where the axis is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.unwrapping import frame, logarithm
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.operator.forward import ForwardOperator

#: A background is removed if its RMS over the views is above this, in radians or nepers.
SLIGHT = 0.04
#: A shift is fitted on so many views.
VIEWS = 10
#: A pixel with over this share of an image's largest phase belongs to the sample.
SAMPLE = 0.15


def _terms(survey: CameraSurvey) -> Array:
    """1, x and y (ndim, pixels), each at most 1."""
    places = survey.detectors[:, :-1].T
    return np.vstack([np.ones(places.shape[1]), places / np.abs(places).max()])


@dataclass(frozen=True, eq=False)
class Alignment:
    """The empty background of view v is exp(backgrounds[f, v]·(1, x, y)).

    The camera is `shift` (ndim,) from where it was stated to be; the last entry is its focus.
    """

    backgrounds: Array
    shift: Array

    def applied(self, data: Measurements) -> Measurements:
        survey, field = data.survey, data.scattered
        assert isinstance(survey, CameraSurvey)
        if self.backgrounds.any():
            field, terms = field.copy(order="K"), _terms(survey)
            for f, view in np.ndindex(self.backgrounds.shape[:2]):
                field[f, :, view] = (1 + field[f, :, view]) * np.exp(
                    -self.backgrounds[f, view] @ terms
                ) - 1
        camera = replace(survey.camera, shift=tuple(self.shift.tolist()))
        return Measurements(replace(survey, camera=camera, whole=None), data.wavenumbers, field)

    def facts(self) -> dict[str, object]:
        sizes = np.sqrt(np.mean(np.sum(self.backgrounds.imag**2, axis=2)))
        return {
            "background_phase": float(sizes),
            "axis_offset": (0 - self.shift[:-1]).tolist(),
            "focus_error": float(self.shift[-1]),
        }


def _background(logs: Array, terms: Array) -> Array:
    """A plane through the phase and a level for the amplitude, which fringes do not move."""
    weights = np.ones(len(logs))
    for _ in range(4):
        plane = np.linalg.lstsq((weights * terms).T, weights * logs.imag)[0]
        misses = np.abs(logs.imag - plane @ terms)
        weights = 1 / np.sqrt(misses + np.median(misses) + 1e-9)
    return np.median(logs.real) * np.eye(len(plane))[0] + 1j * plane


def first_alignment(data: Measurements) -> Alignment | None:
    """From the frame of each image, and from how the sample's centroid swings about the axis."""
    if not isinstance(survey := data.survey, CameraSurvey):
        return None
    camera, terms, ndim = survey.camera, _terms(survey), survey.ndim
    edge = camera.columns(frame(camera.shape)[None])[:, 0]
    backgrounds, centroids = np.zeros((*data.scattered.shape[::2], ndim), complex), []
    for f, view in np.ndindex(backgrounds.shape[:2]):
        column = data.scattered[f, :, view : view + 1]
        known = np.isfinite(column[:, 0])
        if np.sum(edge & known) > ndim:
            logs = camera.columns(logarithm(1 + np.nan_to_num(camera.images(column)[0]))[None])[
                :, 0
            ]
            backgrounds[f, view] = _background(logs[edge & known], terms[:, edge & known])
            phase = known * np.abs((logs - backgrounds[f, view] @ terms).imag)
            if (mass := np.maximum(phase - SAMPLE * phase.max(), 0)).any():
                centroids.append((view, mass @ survey.detectors[:, :-1] / mass.sum()))
    backgrounds *= np.sqrt(np.mean(np.abs(backgrounds) ** 2) * ndim) > SLIGHT
    shift = np.zeros(ndim)
    if survey.turns and len(centroids) > 2 * ndim:
        shift[:-1] = -_axis_offset(survey, centroids, 2 * np.pi / data.wavenumbers.real.max())
    return Alignment(backgrounds, shift)


def _axis_offset(
    survey: CameraSurvey, centroids: list[tuple[int, Array]], wavelength: float
) -> Array:
    """The centroid of view v is the shadow of R_v·c, plus this. Zero unless that is plain."""
    views, seen = map(np.array, zip(*centroids, strict=True))
    light, across = survey.illumination[views], survey.ndim - 1
    slopes = light[:, :-1] / light[:, -1:]
    swing = (
        survey.rotations[views, :-1] - slopes[:, :, None] * survey.rotations[views, -1:]
    ).reshape(-1, across + 1)
    seen = (seen - slopes * survey.camera.focus).ravel()
    rest = [
        own - swing @ np.linalg.lstsq(swing, own)[0]
        for own in (np.tile(np.eye(across), (len(views), 1)), seen)
    ]
    # Along the axis, and over a narrow range of angles, an offset cannot be told from the sample's.
    offset = np.linalg.solve(
        rest[0].T @ rest[0] + 1e-3 * len(views) * np.eye(across), rest[0].T @ rest[1]
    )
    left = np.linalg.norm(rest[1] - rest[0] @ offset)
    return offset * (np.linalg.norm(offset) > wavelength / 4 and left < np.linalg.norm(rest[1]) / 2)


def better_shift(
    data: Measurements, operator: ForwardOperator, chi: Array, worth: float
) -> Array | None:
    """The move (ndim,) of the camera that best matches the images of a turning χ.

    This is projection matching. None unless it cuts the residual's energy to the share `worth`.
    Without turning, the image moves instead.
    """
    if not isinstance(survey := data.survey, CameraSurvey) or not survey.turns:
        return None
    camera, k, axes = survey.camera, data.wavenumbers.real.max(), range(1, survey.ndim)
    top, views = np.argmax(data.wavenumbers.real), evenly(len(survey.sources), VIEWS + 2)[1:-1]
    predicted = operator.subset(views, top)(chi, SINGLE_PRECISION_TOLERANCE)[0]
    measured, model = map(camera.images, (data.scattered[top][:, views], predicted))
    waves = np.ix_([0], *(2 * np.pi * fft.fftfreq(n, camera.pitch) / k for n in camera.shape))[1:]
    light = survey.illumination[views].T.reshape(survey.ndim, -1, *[1] * len(waves))
    across = sum((w + d) ** 2 for w, d in zip(waves, light, strict=False))
    slopes = [
        w.astype(np.float32) for w in (*waves, np.sqrt(np.maximum(1 - across, 0)) - light[-1])
    ]
    spectra, known, total = (
        fft.fftn(model, axes=axes),
        np.isfinite(measured),
        1 + np.nan_to_num(measured),
    )

    def misfit(move: Array) -> float:
        phase = sum(float(m) * slope for m, slope in zip(move, slopes, strict=True))
        moved = 1 + fft.ifftn(spectra * (np.cos(phase) + 1j * np.sin(phase)), axes=axes)
        moved = camera.recorded(moved)
        return float(np.linalg.norm(known * (total - moved)) ** 2)

    still, first = misfit(np.zeros(survey.ndim)) or 1, np.diag([*[1.0] * len(waves), 5.0])
    simplex = {"initial_simplex": np.vstack([0 * first[0], first]), "xatol": 0.1, "fatol": 0.01}
    best = optimize.minimize(
        lambda m: misfit(m) / still, 0 * first[0], method="Nelder-Mead", options=simplex
    )
    return best.x / k if best.fun < worth else None
