"""A camera's sensitivity: each view samples χ's spectrum on a cap of Ewald's sphere."""

from functools import cached_property

import numpy as np

from dctmc_cli.data.gridding import transfer_power, view_gain
from dctmc_cli.data.images import ImageData
from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.sensitivity import Sensitivity


class Caps(Sensitivity):
    data: ImageData
    uniform = True

    @cached_property
    def _used(self) -> float:
        """The fraction of the pixels' real numbers that the loss compares."""
        return self.share * self.data.count / self.data.mask.size

    def _gains(self, shape: tuple[int, ...]) -> Array:
        return self._used * transfer_power(self.data.survey, self.data.k, self.data.grid, shape)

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

    @cached_property
    def one_shot(self) -> float:
        return self._used * view_gain(self.data.survey, self.data.k, self.data.grid) / 2

    @property
    def aperture(self) -> float:
        return self.data.survey.camera.sine
