"""The lattice of square or cubic voxels."""

import math
from dataclasses import dataclass

import numpy as np

from dctmc_cli.numerics import Array


@dataclass(frozen=True)
class Grid:
    """Voxels of side `spacing` around `center`, numbered in C order over the axes x, y(, z)."""

    shape: tuple[int, ...]
    spacing: float
    center: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axes(self) -> list[Array]:
        """The coordinates of the voxel centres along each axis."""
        return [
            middle + self.spacing * (np.arange(count) - (count - 1) / 2)
            for count, middle in zip(self.shape, self.center, strict=True)
        ]

    def indices(self, voxels: Array) -> Array:
        """Lattice indices (n, ndim) of the numbered voxels (n,)."""
        return np.stack(np.unravel_index(voxels, self.shape), axis=-1)

    def points(self, voxels: Array | None = None) -> Array:
        """Centres (n, ndim) of the numbered voxels, or of all."""
        indices = self.indices(np.arange(self.size) if voxels is None else voxels)
        return np.array(self.center) + self.spacing * (indices - (np.array(self.shape) - 1) / 2)

    def image(self, voxels: Array, values: Array) -> Array:
        """An image (N,) with the `values` (n,) on the numbered voxels, and is zero elsewhere."""
        image = np.zeros(self.size, values.dtype)
        image[voxels] = values
        return image

    def refined(self, factor: int) -> "Grid":
        """The same region with each voxel cut into factorᵐ."""
        return Grid(tuple(factor * n for n in self.shape), self.spacing / factor, self.center)

    def around(self, voxels: Array) -> tuple["Grid", tuple[slice, ...]]:
        """The bounding box of the numbered voxels, and the slices that cut it from an image."""
        indices = self.indices(voxels)
        low, high = indices.min(axis=0), indices.max(axis=0) + 1
        center = self.center + self.spacing * (low + high - self.shape) / 2
        box = Grid(tuple((high - low).tolist()), self.spacing, tuple(center.tolist()))
        return box, tuple(map(slice, low, high))

    def holds(self, points: Array) -> Array:
        """Which of the points (n, ndim) lie inside the grid."""
        reach = self.spacing * np.array(self.shape) / 2
        return np.all(np.abs(points - self.center) < reach, axis=1)

    def on_voxel_centre(self, points: Array) -> Array:
        """Which of the points (n, ndim) sit on a voxel centre, where G₀ is infinite."""
        last = np.array(self.shape) - 1
        offset = (points - np.array(self.center)) / self.spacing + last / 2
        nearest = np.clip(np.rint(offset), 0, last)
        return np.linalg.norm(offset - nearest, axis=1) < 1e-6


def voxel_blocks(voxels: Array, rows: int) -> list[Array]:
    """`voxels` in pieces small enough that a (rows, piece) matrix takes about 8 MB."""
    size = max(1, 2**19 // rows)
    return [voxels[start : start + size] for start in range(0, len(voxels), size)]
