"""An image from one lattice to another."""

import numpy as np

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import beside


def resampled(
    values: Array,
    spacing: Array,
    center: Array,
    grid: Grid,
    hold: bool = False,
    smooth: bool = False,
) -> Array:
    """Means over the grid's voxels of `values`, on cells of that `spacing` (ndim,) and `center`.

    Beyond them the image is zero, or with `hold` keeps its edge values. Cells that are wider than
    the voxels are blocks, or with `smooth` are interpolated.
    """
    for axis, new in enumerate(grid.axes()):
        count, step = values.shape[axis], spacing[axis]
        walls = center[axis] + step * (np.arange(count + 1) - count / 2)
        width = max(grid.steps[axis], step * smooth)
        if hold:
            walls[[0, -1]] = -np.inf, np.inf
        overlap = np.diff(np.clip(walls - new[:, None], -width / 2, width / 2), axis=1) / width
        weights = np.where(overlap > 1e-9, overlap, 0)
        values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values


def from_lattice(values: Array, shape: tuple[int, ...]) -> Array:
    """Linearly, onto a grid of that shape, from the centres of equal cells that tile it."""
    xp = namespace(values)
    for axis, (known, count) in enumerate(zip(values.shape, shape, strict=True)):
        places = (np.arange(count) + 0.5) * known / count - 0.5
        weights = np.array([np.interp(places, np.arange(known), unit) for unit in np.eye(known)])
        values = xp.moveaxis(
            xp.tensordot(values, beside(weights, values), axes=([axis], [0])), -1, axis
        )
    return values
