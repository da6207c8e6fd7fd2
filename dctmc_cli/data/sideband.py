"""Whether a hologram's field, or its conjugate, is the scan of a sample in the stated geometry.

In Rytov's approximation the conjugate is the scan of −χ*, mirrored in the plane in focus, which
turns the other way in reversed light. So absorption does not tell the two apart, and no single view
does. Several views do: the parallax gives each detail's depth, and so does its defocus, whose sign
is the sideband's. Only the true field gives samples of χ's spectrum that agree among the views.
"""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.overlap import Overlap
from dctmc_cli.data.pixels import filled
from dctmc_cli.data.unwrapping import logarithm
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: The most views that are compared, and the fewest that can decide. Fewer agree by chance.
VIEWS, FEWEST_VIEWS = 32, 12
#: Each band, in cycles across the sample's box, is tried in turn. Long waves suit a strong sample,
#: whose detail breaks the approximation, and short ones a wide sample, whose outline barely
#: diffracts.
BANDS = 10, 5, 24
#: The box's side is BOX·r, where r is the RMS radius of the sample's shadows.
BOX = 6
#: A shadow is where the complex phase ψ has |ψ| > FAINT·max |ψ|.
FAINT = 0.2
#: The number of planes of focus that are tried across the box.
FOCI = 21
#: A disagreement a is clearly smaller than b if a < CLEARLY·b − SLIGHT.
CLEARLY, SLIGHT = 0.75, 1e-3
#: Two disagreements tie if their ratio is under this.
TIE = 1.1
#: An arc is short if the mean of its directions of view is longer than this. Half a turn gives 2/π.
SHORT_ARC = 0.7


@dataclass(frozen=True, eq=False)
class _Box:
    """A cube around the sample, and how far each view's shadow `strays` (views, ndim − 1) from
    that of its centre. The `offset` (ndim − 1,) is the part that all views share."""

    centre: Array
    side: float
    offset: Array
    strays: Array

    @classmethod
    def around(cls, survey: CameraSurvey, images: Array) -> "_Box":
        """From the shadows in Rytov's complex phases `images` (views, x, y)."""
        camera, light, ndim = survey.camera, survey.illumination, survey.ndim
        pixels, middles, spreads = survey.detectors[:, :-1], [], []
        for image in images:
            height = np.abs(image).ravel(order="F").astype(float)
            weights = np.clip(height / (FAINT * height.max() or 1) - 1, 1e-30, 1)
            middles.append(np.average(pixels, 0, weights))
            spreads.append(np.average((pixels - middles[-1]) ** 2, 0, weights).sum())
        side = np.clip(BOX * np.sqrt(np.mean(spreads)) / camera.pitch, 4, max(camera.shape))
        # A point casts its shadow along the light onto the plane in focus.
        slopes, turns = light[:, :-1] / light[:, -1:], survey.rotations
        casts = turns[:, :-1] - slopes[:, :, None] * turns[:, -1:]
        seen = np.array(middles) - slopes * camera.focus
        # The offset's small weight leaves to the centre whatever either could explain.
        shared = np.broadcast_to(0.1 * np.eye(ndim - 1), (len(light), ndim - 1, ndim - 1))
        terms = np.concatenate([casts, shared], axis=2).reshape(-1, 2 * ndim - 1)
        centre, offset = np.split(np.linalg.lstsq(terms, seen.ravel(), 1e-3)[0], [ndim])
        return cls(centre, float(side * camera.pitch), 0.1 * offset, seen - casts @ centre)


def _disagreements(survey: CameraSurvey, k: float, images: Array, box: _Box, band: int) -> Array:
    """Those (2,) of Rytov's complex phases `images` (views, x, y), and of their conjugates.

    The stated geometry counts unless one with another focus, axis or shifts is clearly better, or
    favours the other sideband. Then each sideband gets its best, since a wrong focus would favour
    one of them by chance.
    """
    grid = Grid((2 * band,) * survey.ndim, box.side / (2 * band), tuple(box.centre))
    overlap = Overlap(survey, k, grid, np.arange(len(images)), band)
    both = np.array([overlap.values(images), overlap.values(images.conj())])
    across, axial = overlap.waves[:, :-1], overlap.waves[:, -1]
    shifts = across @ box.offset, np.sum(across * box.strays[overlap.owners], axis=1)

    def turned(phase: Array | float) -> Array:
        return np.array([overlap.disagreement(own) for own in both * np.exp(1j * phase)])

    # The mirror image has the opposite focus, which lies twice the stated one away.
    moves = box.side * np.linspace(-0.5, 0.5, FOCI)
    foci = np.union1d(moves, moves + 2 * survey.camera.focus)
    stated = turned(0.0)
    best = np.min([stated, *(turned(shift + z * axial) for shift in shifts for z in foci)], 0)
    if not _is_clearly_less(best.min(), stated.min()) and best[stated.argmin()] < TIE * best.min():
        return stated
    # On a short arc, a moved axis or focus can stand in for the sample's depth.
    short = survey.turns and np.linalg.norm(survey.rotations[:, -1].mean(axis=0)) > SHORT_ARC
    return np.ones(2) if short else best


def _is_clearly_less(first: float, second: float) -> bool:
    return bool(first < CLEARLY * second - SLIGHT)


def is_conjugate(survey: CameraSurvey, k: float, field: Array) -> bool | None:
    """Whether total/incident (views, y, x), or (views, x), is the conjugate of a scan in that
    geometry. None if the data cannot tell."""
    lit = np.flatnonzero([np.any(np.abs(view) > 0) for view in field])
    if len(lit) < FEWEST_VIEWS:
        return None
    views = lit[evenly(len(lit), VIEWS)]
    images = np.array([logarithm(1 + filled(field[n].T - 1, ~np.isnan(field[n].T))) for n in views])
    few = survey.camera.survey(survey.illumination[views], survey.rotations[views])
    box = _Box.around(few, images)
    for band in BANDS:
        own, other = _disagreements(few, k, images, box, band)
        if _is_clearly_less(min(own, other), max(own, other)):
            return bool(other < own)
    return None
