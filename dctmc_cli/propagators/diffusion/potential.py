"""What the image adds to the bulk's equation: P = χ + ∇ᵀ(d − 1)∇/c, with u = u₀ + G₀·P·u.

d is D over the bulk's on the link between two voxels, and c is the lattice's `scale`. So P is
diagonal on *sites*: the voxels, where it acts on u, and their links, where it acts on u's
differences. A link has the geometric mean of its voxels' 1/ρ, which lies between the means for
light that runs along a boundary and across it.
"""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.differences import gradient, gradient_transpose


def _shares(count: int) -> tuple[Array, Array]:
    """Of each link (count,), that of the voxel before it and that of the one after it.

    An outermost voxel has one link, which also stands for its outer half. The last is no link.
    """
    before, after = np.full((2, count), 0.5, np.float32)
    before[0] = after[count - 2] = 1
    before[-1] = after[-1] = 0
    return before, after


class Potential:
    """For χ and ρ (N,) on a grid of that `shape`. Without ρ, the only sites are the voxels."""

    def __init__(
        self, chi: Array, density: Array | None, shape: tuple[int, ...], scale: float
    ) -> None:
        self.shape, self._chi, self._density = shape, chi.reshape(shape), density
        self._shares = [
            [share.reshape(-1, *[1] * (2 - axis)) for share in _shares(count)]
            for axis, count in enumerate(shape)
        ]
        if density is not None:
            links = np.exp(-self._on_links(np.log(density)))
            self._links, self._slopes = (links - 1) / scale, -links / scale

    def _on_links(self, values: Array) -> Array:
        """(3, *shape), from the voxels' `values` (N,)."""
        image = values.reshape(self.shape)
        return np.array(
            [a * image + b * np.roll(image, -1, axis) for axis, (a, b) in enumerate(self._shares)]
        )

    def __call__(self, fields: Array) -> Array:
        """P·u, for `fields` u (r, *shape) and in their precision."""
        real = fields.real.dtype
        moments = self._chi.astype(real) * fields
        if self._density is not None:
            moments += gradient_transpose(self._links.astype(real)[:, None] * gradient(fields))
        return moments

    def at_sites(self, fields: Array) -> Array:
        """(r, M), from `fields` (r, *shape)."""
        parts = [fields] if self._density is None else [fields, *gradient(fields)]
        return np.stack(parts, axis=1).reshape(len(fields), -1)

    def spread(self, images: Array) -> Array:
        """The change of P at the sites (M,), for small changes (2, N) of χ and ρ."""
        if self._density is None:
            return images[0]
        return np.append(images[0], self._slopes * self._on_links(images[1] / self._density))

    def gathered(self, values: Array) -> Array:
        """The transpose of `spread` (r, 1 or 2, N), for `values` (r, M)."""
        if self._density is None:
            return values[:, None]
        real = values.real.dtype
        slopes = [
            (own * a, own * b) for own, (a, b) in zip(self._slopes, self._shares, strict=True)
        ]
        before, after = np.array(slopes, real).reshape(3, 2, -1).swapaxes(0, 1)
        strides, inverse = np.cumprod([1, *self.shape[:0:-1]])[::-1], 1 / self._density.astype(real)
        rows = np.empty((len(values), 2, len(inverse)), values.dtype)
        # One row at a time stays in the cache.
        for row, (voxels, *links) in zip(rows, values.reshape(len(values), 4, -1), strict=True):
            row[0], row[1] = voxels, 0
            for own, first, second, stride in zip(links, before, after, strides, strict=True):
                row[1] += first * own
                row[1, stride:] += (second * own)[:-stride]
            row[1] *= inverse
        return rows
