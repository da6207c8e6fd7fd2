"""A camera behind a lens, which records total/incident − 1 for plane waves on a sample that turns.

In the camera's frame the light travels along the last axis, z, on which its centre lies. A view's
rotation R takes the sample's frame to that one. Pixels are numbered row by row, with x fastest.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.acquisition.lens import GRAZING, LensCoupling
from dctmc_cli.acquisition.survey import Choice, Coupling, Survey
from dctmc_cli.errors import InputError
from dctmc_cli.model.background import BackgroundLike, as_background
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.partition import tour

Measured = Literal["field", "phase", "amplitude"]

#: Light spreads sideways by up to SPREAD·depth. An aperture's rings widen it to RINGING·shadow.
SPREAD, RINGING = 0.35, 2.5
#: The rings have died away at a distance of RINGS·λ/sin θ.
RINGS = 40
#: Voxels of half a wavelength over this multiple of sin θ just hold a lens's band, with a margin.
BAND = 1.6


@dataclass(frozen=True)
class Camera:
    """`shape` pixels along x (and y), a `pitch` apart in the sample's space, on the plane `focus`.

    `aperture` is the numerical aperture, in a medium of that `index`; None passes all that
    propagates and that the pixels resolve. Of the field, it may have `measured` only a part.
    """

    shape: tuple[int, ...]
    pitch: float
    index: float = 1.0
    aperture: float | None = None
    focus: float = 0.0
    measured: Measured = "field"
    #: How far a fit has found it to be from there, along each axis.
    shift: tuple[float, ...] = (0.0,)

    @property
    def sine(self) -> float:
        return min(1.0, (self.aperture or np.inf) / self.index)

    def axes(self) -> list[Array]:
        return Grid(self.shape, self.pitch, (0.0,) * len(self.shape)).axes()

    def recorded(self, total: Array) -> Array:
        """The part of total/incident that it measures, with the other part as in the background."""
        if self.measured == "field":
            return total
        return np.abs(total) if self.measured == "amplitude" else np.sign(total)

    def images(self, field: Array) -> Array:
        """Φ (pixels, views) as (views, x, y), or as (views, x) in 2D."""
        return field.T.reshape(-1, *self.shape[::-1]).swapaxes(1, -1)

    def columns(self, images: Array) -> Array:
        """The inverse of `images`."""
        return images.swapaxes(1, -1).reshape(len(images), -1).T

    def survey(self, illumination: Array, rotations: Array) -> "CameraSurvey":
        """For each view's light (views, ndim) in the camera's frame, and R (views, ndim, ndim)."""
        across = np.meshgrid(*self.axes(), [self.focus], indexing="ij")
        pixels = np.column_stack([along.ravel(order="F") for along in across])
        sources = np.einsum("vji,vj->vi", rotations, illumination)
        return CameraSurvey(sources, pixels, True, "camera", self, rotations)


def checked_light(light: Array, camera: Camera) -> Array:
    """As unit vectors (views, ndim). Raises ValueError unless the lens passes them."""
    light = light / np.maximum(np.linalg.norm(light, axis=1, keepdims=True), 1e-300)
    for view in np.flatnonzero(light[:, -1] < GRAZING[1])[:1]:
        raise ValueError(
            f"the light of view {view} must travel towards the camera, within 72° of "
            f"+{'xyz'[light.shape[1] - 1]}"
        )
    if (steepest := np.linalg.norm(light[:, :-1], axis=1).max()) > camera.sine + 1e-9:
        raise ValueError(
            f"the light has a numerical aperture of {steepest * camera.index:.3g}, beyond the "
            f"lens's {camera.aperture:.3g}, and dark-field images are not supported"
        )
    return light


def rotations_about(axis: Array, angles: Array, ndim: int) -> Array:
    """R (views, ndim, ndim), right-handed. In 2D the axis is y, and z is then renamed y."""
    turns = Rotation.from_rotvec(np.outer(angles, axis / np.linalg.norm(axis))).as_matrix()
    return turns if ndim == 3 else turns[:, ::2, ::2]


@dataclass(frozen=True, eq=False)
class CameraSurvey(Survey):
    """`sources` are directions in the sample's frame, and `detectors` pixels in the camera's."""

    camera: Camera = field(default_factory=lambda: Camera((1,), 1.0))
    rotations: Array = field(default_factory=lambda: np.empty(0))
    #: The survey that this is a subset of. It sets the planes, so that a view's image stays the
    #: same.
    whole: "CameraSurvey | None" = None
    #: What a fit has found: the sample's shift (views, ndim − 1) across each image, and the
    #: logarithm of the pupil, as a polynomial's coefficients in a wave's direction cosines.
    shifts: Array | None = None
    aberration: Array | None = None

    has_matrix, batches_shots = False, True

    @cached_property
    def order(self) -> tuple[Array, Array]:
        """The pixels keep theirs, and so do the views of a sample that turns from 0 to 2π.

        A cone of lights goes from the axis outwards, ring by ring. Every nth view then has every
        tilt among them, which the fit of the pupil needs.
        """
        (x, *others, z), pixels = self.sources.T, np.arange(self.shape[0])
        if self.turns:
            return pixels, tour(np.column_stack([z, -x, *others]), self.rotations)
        order = tour(self.sources)
        return pixels, order[np.argsort(-z[order].round(2), kind="stable")] if others else order

    @cached_property
    def illumination(self) -> Array:
        """The light's directions (views, ndim) in the camera's frame."""
        return np.einsum("vij,vj->vi", self.rotations, self.sources)

    @property
    def turns(self) -> bool:
        return bool(np.ptp(self.rotations, axis=0).max() > 1e-9)

    @property
    def tilts(self) -> bool:
        return bool(np.ptp(self.illumination, axis=0).max() > 1e-3)

    def bandwidths(self, k: float) -> Array:
        """A lens that takes in angles up to θ passes wavevectors of χ up to 2k·sin θ across its
        axis, and k(1 − cos θ) along it. With no aperture, the pixels limit θ."""
        whole, camera = self.whole or self, self.camera
        steepest = np.linalg.norm(whole.illumination[:, :-1], axis=1).max()
        sine = camera.sine if camera.aperture else min(1, steepest + np.pi / (k * camera.pitch))
        axial = sine if whole.turns else 1 - np.sqrt(1 - sine**2)
        return np.minimum(1, BAND * np.append([sine] * (self.ndim - 1), axial))

    def lit_along(self, illumination: Array) -> "CameraSurvey":
        """With those directions (views, ndim) of the light, in the camera's frame."""
        sources = np.einsum("vji,vj->vi", self.rotations, illumination)
        return replace(self, sources=sources, whole=None)

    @property
    def measured(self) -> str:
        return self.camera.measured

    @property
    def monostatic(self) -> bool:
        return False

    @property
    def positions(self) -> Array:
        """The corners of the field of view: nothing is really there."""
        return self.detectors[[0, -1]]

    def subset(self, shots: Choice = slice(None), detectors: Choice = slice(None)) -> Survey:
        if len(self.detectors[detectors]) != len(self.detectors):
            raise InputError(
                "detectors: a camera's pixels cannot be chosen; write NaN in a residual"
            )
        chosen = {"sources": self.sources[shots], "rotations": self.rotations[shots]}
        chosen |= {} if self.shifts is None else {"shifts": self.shifts[shots]}
        return replace(self, **chosen, whole=self.whole or self)  # type: ignore[arg-type]

    def direct(self, background: BackgroundLike) -> Array:
        return np.broadcast_to(np.complex64(1), self.shape)

    def coupling(
        self, background: BackgroundLike, grid: Grid, voxels: Array, dtype: type | None
    ) -> Coupling:
        return LensCoupling(self, as_background(background).k, grid, voxels)

    def centres(self, grid: Grid) -> Array:
        """Where the grid's centre is (views, ndim), in the camera's frame."""
        centres = self.rotations @ np.array(grid.center) - self.camera.shift
        if self.shifts is not None:
            centres[:, :-1] += self.shifts
        return centres

    def shadow(self, grid: Grid) -> Array:
        """The sides (ndim − 1,) of a plane through the grid's centre that holds its light."""
        if self.whole:
            return self.whole.shadow(grid)
        own, light = grid.sides, self.illumination
        sides = np.abs(self.rotations) @ own
        drift = sides[:, -1:] * np.abs(light[:, :-1] / light[:, -1:])
        spread = SPREAD * min(1, BAND * self.camera.sine) * own[-1]
        return np.maximum((sides[:, :-1] + drift).max(axis=0), own[:-1] + spread)

    def period(self, grid: Grid, k: float) -> Array:
        """The same for the image, which defocus and the ringing of an aperture widen."""
        away = np.abs(self.camera.focus - (self.whole or self).centres(grid)[:, -1]).max()
        shadow, sine = self.shadow(grid), self.camera.sine
        rings = np.minimum((RINGING - 1) * shadow, RINGS * 2 * np.pi / (k * sine))
        return shadow + (rings if sine < 1 else 0) + 2 * away
