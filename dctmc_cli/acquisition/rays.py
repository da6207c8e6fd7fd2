"""Straight rays from the sources to the detectors, and the phase that an image adds along them."""

import itertools

import numpy as np
from scipy import ndimage, sparse

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array


def clearance(survey: Survey, grid: Grid) -> Array:
    """The distance (detectors, sources) from the grid's centre to each ray."""
    back = survey.ray_starts(grid) - survey.ray_ends
    inwards = grid.center - survey.ray_ends
    along = np.sum(inwards * back, axis=2) / np.maximum(np.sum(back**2, axis=2), 1e-300)
    return np.linalg.norm(inwards - np.clip(along, 0, 1)[..., None] * back, axis=2)


def coarsened(grid: Grid, cells: int, finest: float = 0.0) -> Grid:
    """The same region in at most about that many `cells`, none of them narrower than `finest`."""
    factor = max(1, (grid.size / cells) ** (1 / grid.ndim), finest / grid.spacing)
    shape = tuple(int(np.ceil(n / factor)) for n in grid.shape)
    return Grid(shape, factor * grid.spacing, grid.center)


def values_at(grid: Grid, image: Array, points: Array) -> Array:
    """An image (N,) at the `points` (…, ndim), as `interpolation` gives it, but with no matrix."""
    places = (points - grid.center) / grid.spacing + (np.array(grid.shape) - 1) / 2
    places = np.moveaxis(places, -1, 0)
    return ndimage.map_coordinates(image.reshape(grid.shape), places, order=1, mode="nearest")


def interpolation(grid: Grid, points: Array) -> sparse.csr_array:
    """The matrix (points, N) that interpolates an image linearly, and holds its edge values."""
    last = np.array(grid.shape) - 1
    places = np.clip((points - grid.center) / grid.spacing + last / 2, 0, last)
    below, columns, weights = places.astype(int), [], []
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        columns.append(np.ravel_multi_index(tuple((below + corner).T), grid.shape, mode="clip"))
        weights.append(np.prod(np.abs(places - below + corner - 1), axis=1))
    rows = np.arange(len(points) + 1) * len(columns)
    entries = np.transpose(weights).ravel(), np.transpose(columns).ravel(), rows
    return sparse.csr_array(entries, shape=(len(points), grid.size))


def _midpoints(region: Grid, count: int, starts: Array, ends: Array) -> tuple[Array, Array]:
    """`count` points (rays, count, ndim) on each ray inside `region`, and their spacing (rays,)."""
    half, along = region.spacing * np.array(region.shape) / 2, ends - starts
    with np.errstate(all="ignore"):
        walls = (region.center + np.multiply.outer([-1, 1], half)[:, None] - starts) / along
    enter = np.clip(np.nanmax(walls.min(axis=0), axis=1, initial=0), 0, 1)
    leave = np.clip(np.nanmin(walls.max(axis=0), axis=1, initial=1), enter, 1)
    times = enter[:, None] + (leave - enter)[:, None] * (np.arange(count) + 0.5) / count
    points = starts[:, None] + times[..., None] * along[:, None]
    return points, (leave - enter) * np.linalg.norm(along, axis=1) / count


def sums_along(cells: Grid, points: Array, lengths: Array) -> sparse.csr_array:
    """The matrix (rays, N) of Σ lengths·image(points), for `points` (rays, count, ndim)."""
    rays, count, ndim = points.shape
    weights = np.broadcast_to(lengths, (rays, count)).ravel()
    sums = sparse.csr_array((weights, np.arange(rays * count), count * np.arange(rays + 1)))
    return sums @ interpolation(cells, points.reshape(-1, ndim))


def line_integrals(region: Grid, cells: Grid, starts: Array, ends: Array) -> sparse.csr_array:
    """The matrix (rays, N) of integrals of an image on `cells`, along the rays inside `region`."""
    points, lengths = _midpoints(region, max(cells.shape), starts, ends)
    return sums_along(cells, points, lengths[:, None])


def integrals_of(grid: Grid, image: Array, starts: Array, ends: Array) -> Array:
    """The same (rays,) for one image (N,) on the region's own grid, with no matrix."""
    points, lengths = _midpoints(grid, max(grid.shape), starts, ends)
    return lengths * values_at(grid, image, points).sum(axis=1)
