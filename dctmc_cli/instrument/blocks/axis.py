"""Where in the camera's image the axis lies that the sample turns about."""

import numpy as np
from scipy import sparse

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.instrument.borders import Borders
from dctmc_cli.instrument.camera_shift import CameraShift
from dctmc_cli.model.background import ascending
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.threads import threaded_map

#: The sample's centroid is followed through at most VIEWS views.
VIEWS = 48
#: A pixel belongs to the sample if its phase is over SAMPLE times the image's largest.
SAMPLE = 0.15
#: A shift moves no view against the others if their rotations change it by less than this.
STILL = 0.05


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
        values - swing @ np.linalg.lstsq(swing, values)[0]
        for values in (np.tile(np.eye(across), (len(views), 1)), seen)
    ]
    # Along the axis, and over a narrow range of angles, an offset cannot be told from the sample's.
    offset = np.linalg.solve(
        rest[0].T @ rest[0] + 1e-3 * len(views) * np.eye(across), rest[0].T @ rest[1]
    )
    left = np.linalg.norm(rest[1] - rest[0] @ offset)
    return offset * (np.linalg.norm(offset) > wavelength / 4 and left < np.linalg.norm(rest[1]) / 2)


class Axis(CameraShift):
    @property
    def axes(self) -> list[int]:
        return list(range(self.survey.ndim - 1))

    def gauge(self, beside: set[str]) -> sparse.csc_array | None:
        """Along the axis itself, the sample would simply move with the camera."""
        rows = self.survey.rotations[:, :-1]
        swings = np.moveaxis(rows - rows.mean(axis=0), 1, 0).reshape(self.size, -1)
        sizes, directions = np.linalg.eigh(swings @ swings.T / len(rows))
        still = sizes < STILL**2 * sizes.max()
        return sparse.csc_array(directions[:, still]) if still.any() else None

    def estimate(self) -> Array | None:
        """From how the sample's centroid swings about the axis."""
        survey, borders, centroids = self.survey, Borders(self.survey), []
        field = self.data.scattered[ascending(self.data.wavenumbers)[-1]]
        views = evenly(self.s.size, VIEWS).tolist()
        phases = threaded_map(lambda n: np.abs(borders.background(field[:, n])[1].imag), views)
        for view, phase in zip(views, phases, strict=True):
            if (mass := np.maximum(phase - SAMPLE * phase.max(), 0)).any():
                centroids.append((view, mass @ survey.detectors[:, :-1] / mass.sum()))
        if len(centroids) <= 2 * survey.ndim:
            return None
        offset = _axis_offset(survey, centroids, 2 * np.pi * self.unit)
        return -offset / self.unit if offset.any() else None
