"""Rays of least time through an image of the refractive index n, as paths (rays, points, ndim).

The shortest path on a graph of the cells finds the right branch, such as a head wave's. It is then
bent towards the ray equation d/ds(n·dx/ds) = ∇n, which frees it from the graph's few directions.
"""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dctmc_cli.acquisition.rays import sums_along, values_at
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: The graph links each cell to those within REACH cells along every axis.
REACH = 3
#: A path is bent BENDS times.
BENDS = 6


def straight_paths(cells: Grid, starts: Array, ends: Array) -> Array:
    """With about a point to a cell on the longer rays."""
    count = np.percentile(np.linalg.norm(ends - starts, axis=1), 90) / cells.spacing
    return np.linspace(starts, ends, int(count) + 4, axis=1)


def _pieces(paths: Array) -> tuple[Array, Array]:
    """The middle and the length of each straight piece."""
    return (paths[:, 1:] + paths[:, :-1]) / 2, np.linalg.norm(np.diff(paths, axis=1), axis=2)


def path_integrals(cells: Grid, paths: Array) -> sparse.csr_array:
    """The matrix (rays, N) of an image's integrals along the paths."""
    return sums_along(cells, *_pieces(paths))


def optical_lengths(cells: Grid, index: Array, paths: Array) -> Array:
    """∫n dl (rays,)."""
    middles, lengths = _pieces(paths)
    return np.sum(lengths * values_at(cells, index, middles), axis=1)


def _graph(cells: Grid, index: Array) -> sparse.csr_array:
    places, points, parts = cells.indices(np.arange(cells.size)), cells.points(), []
    for step in itertools.product(range(-REACH, REACH + 1), repeat=cells.ndim):
        if math.gcd(*step) == 1 and step > (0,) * cells.ndim:
            tails = np.flatnonzero(np.all((places + step >= 0) & (places + step < cells.shape), 1))
            heads = np.ravel_multi_index(tuple((places[tails] + step).T), cells.shape)
            links = np.linspace(points[tails], points[heads], REACH + 1, axis=1)
            parts.append((optical_lengths(cells, index, links), tails, heads))
    times, *ends = map(np.concatenate, zip(*parts, strict=True))
    # Older versions of SciPy take only 32-bit indices here.
    return sparse.csr_array((times, np.array(ends, np.int32)), shape=(cells.size, cells.size))


def _evenly(paths: Array, count: int) -> Array:
    """The same paths, each with `count` evenly spaced points."""
    along = np.cumsum(np.pad(_pieces(paths)[1], ((0, 0), (1, 0))), axis=1)
    # One interpolation serves all the paths, since each has its own stretch of the abscissa.
    offsets = 2 * np.arange(len(paths))[:, None]
    known, wanted = (offsets + along / along[:, -1:]).ravel(), offsets + np.linspace(0, 1, count)
    return np.stack([np.interp(wanted, known, x.ravel()) for x in np.moveaxis(paths, -1, 0)], -1)


def _on_graph(cells: Grid, index: Array, paths: Array) -> Array:
    """The shortest paths between the same ends."""
    places = (paths[:, [0, -1]] - cells.points(np.zeros(1, int))) / cells.spacing
    first, last = np.ravel_multi_index(tuple(np.rint(places).astype(int).T), cells.shape, "clip")
    roots, trees = np.unique(first, return_inverse=True)
    parents = csgraph.dijkstra(_graph(cells, index), False, roots, True)[1]
    chain = [last]
    while len(chain) < 2 or np.any(chain[-1] != first):
        chain.append(np.where(chain[-1] == first, first, parents[trees, chain[-1]]))
    nodes = np.transpose(chain[::-1])
    points = np.where((nodes == first[:, None])[..., None], paths[:, :1], cells.points()[nodes])
    points[:, -1] = paths[:, -1]
    return _evenly(points, paths.shape[1])


def _bent(cells: Grid, index: Array, paths: Array) -> tuple[Array, Array]:
    """The paths after a descent on their optical lengths, and those lengths."""
    count = paths.shape[1]
    slopes = np.gradient(index.reshape(cells.shape), cells.spacing)
    # A path is as stiff as a string under the tension n, and this matrix is the string's response.
    string = np.linalg.inv(2 * np.eye(count - 2) - np.eye(count - 2, k=1) - np.eye(count - 2, k=-1))
    times, strides = optical_lengths(cells, index, paths), np.ones(len(paths))
    for _ in range(BENDS):
        middles, lengths = _pieces(paths)
        along = np.diff(paths, axis=1) / lengths[..., None].clip(1e-9 * cells.spacing)
        pulls = values_at(cells, index, middles)[..., None] * along
        pushes = np.stack([values_at(cells, own, middles) * lengths / 2 for own in slopes], -1)
        forces = np.diff(pulls, axis=1) - pushes[:, 1:] - pushes[:, :-1]
        slack = strides * lengths.mean(axis=1) * lengths.sum(axis=1) / times
        moves = np.pad(slack[:, None, None] * (string @ forces), ((0, 0), (1, 1), (0, 0)))
        trial = _evenly(paths + moves, count)
        better = (tried := optical_lengths(cells, index, trial)) < times
        paths, times = np.where(better[:, None, None], trial, paths), np.minimum(tried, times)
        strides = np.where(better, strides, strides / 3)
    return paths, times


def quickest_paths(cells: Grid, index: Array, paths: Array) -> Array:
    """From earlier `paths` between the same ends, for the `index` (N,) on the cells."""
    (own, times), (other, others) = (
        _bent(cells, index, start) for start in (paths, _on_graph(cells, index, paths))
    )
    return np.where((others < times)[:, None, None], other, own)
