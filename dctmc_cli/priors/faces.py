"""The jumps of an image across the faces of a support's voxels, as sparse matrices."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array


class Faces:
    """Of the numbered `voxels` (n,). The image is zero off them; beyond the grid it is unknown."""

    def __init__(self, grid: Grid, voxels: Array) -> None:
        self.grid, self.voxels = grid, voxels

    def _across(self, values: Array, ends: Sequence[int]) -> Array:
        """Of values (N,), those (faces,) ahead of each face, for an end of 0, or behind, for −1."""
        image = values.reshape(self.grid.shape)
        return np.concatenate(
            [np.delete(image, end, axis).ravel() for axis, end in enumerate(ends)]
        )

    def gradients_at(self, corner: Sequence[int]) -> tuple[sparse.csr_array, Array]:
        """The differences (faces, n), and the number (faces,) of the gradient that each is part of.

        A voxel's gradient takes the faces that meet in that `corner`: −1 or 0 for each axis.
        """
        number, ndim = np.arange(self.grid.size), self.grid.ndim
        identity = sparse.eye_array(self.grid.size, format="csc")[:, self.voxels].tocsr()
        jumps = identity[self._across(number, [0] * ndim)]
        jumps -= identity[self._across(number, [-1] * ndim)]
        touched = np.diff(jumps.indptr) > 0
        owners = self._across(number, corner)[touched]
        return jumps[touched], np.unique(owners, return_inverse=True)[1]

    @cached_property
    def gradients(self) -> tuple[sparse.csr_array, Array]:
        """By forward differences."""
        return self.gradients_at([-1] * self.grid.ndim)

    @property
    def jumps(self) -> sparse.csr_array:
        return self.gradients[0]

    def blurred(self, values: Array) -> Array:
        """Values (n,) through a Gaussian of one voxel."""
        image = self.grid.image(self.voxels, values).reshape(self.grid.shape)
        return ndimage.gaussian_filter(image, 1.0).ravel()[self.voxels]
