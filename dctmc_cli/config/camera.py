"""The config's `detectors`, where they are a camera."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dctmc_cli.acquisition.camera import Camera, CameraSurvey, checked_light, rotations_about
from dctmc_cli.config.fields import Count, Positive, Real, Section, key_error
from dctmc_cli.numerics import Array


class CameraSection(Section):
    """A camera that looks against +z (in 2D, +y) at a sample that may turn."""

    kind: Literal["camera"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=2)]
    """The pixels along x, and in 3D along y."""
    pixel_size: Positive
    """In the sample's space."""
    aperture: Positive | None = None
    """The numerical aperture. By default all passes that the pixels resolve."""
    focus: Real = 0.0
    """The z of the plane in focus."""
    views: Annotated[Count, Field(le=10**5)] | None = None
    """The number of angles, evenly spread over a full turn."""
    angles: Annotated[list[Real], Field(min_length=1)] | None = None
    """Or these, in degrees. Each is lit by each plane wave, or along +z."""
    rotation_axis: Annotated[list[Real], Field(min_length=3, max_length=3)] | None = None
    """The sample turns right-handedly about it; y by default."""
    measured: Literal["field", "phase", "intensity"] = "field"
    """What the images hold."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.views and self.angles:
            raise key_error("angles", "give either views or angles, not both")
        if self.rotation_axis and (not any(self.rotation_axis) or len(self.shape) == 1):
            raise key_error("rotation_axis", "must be a direction, and is for 3D only")
        return self

    def size(self) -> int:
        return math.prod(self.shape)

    def survey(self, light: Array, index: float) -> CameraSurvey:
        """Each angle is lit from each direction of the `light` (·, ndim). Raises ValueError."""
        ndim = light.shape[1]
        if len(self.shape) != ndim - 1:
            raise ValueError(f"a camera on a {ndim}D grid takes {ndim - 1} entries in shape")
        angles = self.angles or 360 * np.arange(self.views or 1) / (self.views or 1)
        turns = rotations_about(np.array(self.rotation_axis or [0, 1, 0]), np.radians(angles), ndim)
        camera = Camera(
            tuple(self.shape),
            self.pixel_size,
            index,
            self.aperture,
            self.focus,
            "amplitude" if self.measured == "intensity" else self.measured,
        )
        light = checked_light(light, camera)
        return camera.survey(np.tile(light, (len(turns), 1)), np.repeat(turns, len(light), axis=0))
