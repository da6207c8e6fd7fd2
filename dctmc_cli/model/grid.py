"""The lattice of voxels: squares or cubes, which a camera may draw out along its axis."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.numerics import Array


@dataclass(frozen=True)
class Grid:
    """Voxels of side `spacing` around `center`, numbered in C order over the axes x, y(, z).

    Along the last axis they are `axial_spacing` long, if that is given.
    """

    shape: tuple[int, ...]
    spacing: float
    center: tuple[float, ...]
    axial_spacing: float | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def steps(self) -> Array:
        """A voxel's side along each axis (ndim,)."""
        return np.append([self.spacing] * (self.ndim - 1), self.axial_spacing or self.spacing)

    @property
    def sides(self) -> Array:
        """The grid's own length along each axis (ndim,)."""
        return self.steps * self.shape

    @property
    def voxel_volume(self) -> float:
        return self.spacing ** (self.ndim - 1) * (self.axial_spacing or self.spacing)

    def lengths(self, voxels: Array) -> Array:
        """voxels·steps: counts of `voxels` (ndim, …) along each axis, as lengths."""
        return (voxels.T * self.steps).T

    def axes(self) -> list[Array]:
        """The coordinates of the voxel centres along each axis."""
        return [
            middle + step * (np.arange(count) - (count - 1) / 2)
            for count, step, middle in zip(self.shape, self.steps, self.center, strict=True)
        ]

    def indices(self, voxels: Array) -> Array:
        """Lattice indices (n, ndim) of the numbered voxels (n,)."""
        return np.stack(np.unravel_index(voxels, self.shape), axis=-1)

    def points(self, voxels: Array | None = None) -> Array:
        """Centres (n, ndim) of the numbered voxels, or of all."""
        indices = self.indices(np.arange(self.size) if voxels is None else voxels)
        return np.array(self.center) + self.steps * (indices - (np.array(self.shape) - 1) / 2)

    def image(self, voxels: Array, values: Array) -> Array:
        """An image (N,) with the `values` (n,) on the numbered voxels, and is zero elsewhere."""
        image = np.zeros(self.size, values.dtype)
        image[voxels] = values
        return image

    def refined(self, factor: int) -> "Grid":
        """The same region with each voxel cut into factorᵐ."""
        axial = self.axial_spacing and self.axial_spacing / factor
        shape = tuple(factor * n for n in self.shape)
        return Grid(shape, self.spacing / factor, self.center, axial)

    def scaled(self, factor: float) -> "Grid":
        """With every length times that factor, as in another unit."""
        axial = self.axial_spacing and factor * self.axial_spacing
        return Grid(
            self.shape, factor * self.spacing, tuple(factor * x for x in self.center), axial
        )

    def around(self, voxels: Array) -> tuple["Grid", tuple[slice, ...]]:
        """The bounding box of the numbered voxels, and the slices that cut it from an image."""
        indices = self.indices(voxels)
        low, high = indices.min(axis=0), indices.max(axis=0) + 1
        center = self.center + self.steps * (low + high - self.shape) / 2
        box = replace(self, shape=tuple((high - low).tolist()), center=tuple(center.tolist()))
        return box, tuple(map(slice, low, high))

    def holds(self, points: Array) -> Array:
        """Which of the points (n, ndim) lie inside the grid."""
        return np.all(np.abs(points - self.center) < self.sides / 2, axis=1)

    def on_voxel_centre(self, points: Array) -> Array:
        """Which of the points (n, ndim) sit on a voxel centre, where G₀ is infinite."""
        last = np.array(self.shape) - 1
        offset = (points - np.array(self.center)) / self.steps + last / 2
        nearest = np.clip(np.rint(offset), 0, last)
        return np.linalg.norm(offset - nearest, axis=1) < 1e-6


def voxel_blocks(voxels: Array, rows: int) -> list[Array]:
    """`voxels` in pieces small enough that a (rows, piece) matrix takes about 8 MB."""
    size = max(1, 2**19 // rows)
    return [voxels[start : start + size] for start in range(0, len(voxels), size)]
