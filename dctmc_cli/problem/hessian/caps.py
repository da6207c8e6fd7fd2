"""A camera's sensitivity: each view samples χ's spectrum on a cap of Ewald's sphere."""

import operator
from functools import cached_property

import numpy as np

from dctmc_cli.data.gridding import transfer_power, view_gain
from dctmc_cli.data.images import ImageData
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.problem.hessian.sensitivity import SHELL, Sensitivity

#: VIEWS views, evenly chosen, tell which voxels the camera sees.
VIEWS = 12
#: DIRECTIONS random directions give the missing cone to 0.5/√DIRECTIONS, or about 1%.
DIRECTIONS = 2000


class Caps(Sensitivity):
    data: ImageData
    uniform = True

    @cached_property
    def _used(self) -> float:
        """The fraction of the pixels' real numbers that the loss compares."""
        return self.share * self.data.count / self.data.mask.size

    def _gains(self, shape: tuple[int, ...]) -> Array:
        data = self.data
        gains = transfer_power(data.survey, data.k, data.grid, shape, data.operator.device)
        return pointwise(operator.imul, gains, self._used)

    @cached_property
    def _on_grid(self) -> Array:
        return self._gains(self.data.grid.shape)

    def envelope(self, shape: tuple[int, ...]) -> Array:
        return self._on_grid if shape == self.data.grid.shape else self._gains(shape)

    def illumination(self, points: Array) -> Array:
        return np.full(len(points), self._on_grid.mean())

    def density(self, shape: tuple[int, ...], points: Array) -> Array:
        gains = self.envelope(shape)
        return gains / gains.mean()

    @property
    def fading_wave(self) -> float:
        """An intensity shows a phase only where the lens cuts off one of its two sidebands, or
        where a defocus z has turned them apart by K²z/k, about a radian."""
        survey, grid, k = self.data.survey, self.data.grid, self.data.k.real
        if survey.camera.measured != "amplitude":
            return 0.0
        steepest = np.linalg.norm(survey.illumination[self.data.lit, :-1], axis=1).max()
        defocus = abs(survey.camera.focus - grid.center[-1]) + grid.sides[-1] / 2
        least = min(k * (survey.camera.sine - steepest), np.sqrt(k / defocus))
        return float(max(least, 0) * grid.spacing)

    def visible(self) -> Array | float:
        """A view records a voxel if the ray through it meets the camera's image."""
        survey, grid = self.data.survey, self.data.grid
        camera, views = survey.camera, evenly(len(survey.sources), VIEWS)
        shift = np.zeros(grid.ndim) + camera.shift

        def recording(*places: Array) -> Array:
            count = np.zeros(np.broadcast_shapes(*map(np.shape, places)), np.uint8)
            for view in views:
                turn, light = survey.rotations[view], survey.illumination[view]
                inside = np.ones(count.shape, bool)
                for axis, pixels in enumerate(camera.shape):
                    slope = light[axis] / light[-1]
                    row = (turn[axis] - slope * turn[-1]).tolist()
                    offset = float(slope * (camera.focus + shift[-1]) - shift[axis])
                    shadow = sum(weight * place for weight, place in zip(row, places, strict=True))
                    inside &= np.abs(shadow + offset) <= pixels * camera.pitch / 2
                count += inside
            return count

        count = pointwise(recording, *np.ix_(*(axis.astype(np.float32) for axis in grid.axes())))
        return 1.0 if count.min() == len(views) else count / np.float32(len(views))

    @cached_property
    def one_shot(self) -> float:
        return self._used * view_gain(self.data.survey, self.data.k, self.data.grid) / 2

    @cached_property
    def missing_cone(self) -> float:
        """A cap leaves the plane across its light by an angle whose sine is |K|/2k."""
        survey = self.data.survey
        directions = np.random.default_rng(0).standard_normal((DIRECTIONS, survey.ndim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        nearest = np.abs(directions @ survey.sources.T).min(axis=1)
        return float(np.mean(nearest > np.mean(SHELL) * survey.camera.sine / 2))
