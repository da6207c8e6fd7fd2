"""An image turned into another frame, by cubic interpolation in one plane after another."""

import itertools
import math
import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.simd import LANES, load, store

#: The real numbers in a vector.
WIDTH = 2 * LANES


def _planes(rotation: Array) -> list[tuple[tuple[int, int], float]]:
    """R as turns from one axis towards another, in order. One about x, y or z stays one."""
    if len(rotation) == 2:
        turns = [((1, 0), np.arctan2(rotation[0, 1], rotation[0, 0]))]
    else:
        whole, planes = Rotation.from_matrix(rotation), [(1, 2), (2, 0), (0, 1)]
        angles = whole.as_rotvec()
        if np.sum(np.abs(angles) > 1e-9) > 1:
            with warnings.catch_warnings():
                # In gimbal lock the angles are not unique, and any of them will do.
                warnings.simplefilter("ignore")
                angles = whole.as_euler("xyz")
        turns = list(zip(planes, angles, strict=True))
    return [(axes, float(angle)) for axes, angle in turns if abs(angle) > 1e-9]


@compiled
def _cubic(place: float, size: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The four nodes around that place, and their weights by Keys's cubic kernel.

    One that is not among the `size` nodes has no weight, and the nearest stands in for it.
    """
    n = math.floor(place)
    t = place - n
    s, last = 1 - t, size - 1
    nodes = (
        min(max(n - 1, 0), last),
        min(max(n, 0), last),
        min(max(n + 1, 0), last),
        min(max(n + 2, 0), last),
    )
    return nodes, (
        (nodes[0] == n - 1) * -0.5 * t * s * s,
        (nodes[1] == n) * (1 + t * t * (1.5 * t - 2.5)),
        (nodes[2] == n + 1) * (1 + s * s * (1.5 * s - 2.5)),
        (nodes[3] == n + 2) * -0.5 * s * t * t,
    )


@compiled
def _interpolate(old: Array, new: Array, angle: float, transposed: bool) -> None:
    """Fill `new` (A, B, ·) with `old` (a, b, ·) turned from a towards b; or add the transpose of
    that to `old`. What is written to starts as zeros."""
    (rows, columns, depth), cosine, sine = old.shape, math.cos(angle), math.sin(angle)
    last, real = depth - WIDTH, old.dtype.type
    for i in range(new.shape[0]):
        for j in range(new.shape[1]):
            u, v = i - (new.shape[0] - 1) / 2, j - (new.shape[1] - 1) / 2
            x = cosine * u + sine * v + (rows - 1) / 2
            y = cosine * v - sine * u + (columns - 1) / 2
            if not (-2 < x < rows + 1 and -2 < y < columns + 1):
                continue
            (tops, down), (lefts, across) = _cubic(x, rows), _cubic(y, columns)
            own = (i * new.shape[1] + j) * depth
            if last < 0:
                for k in range(depth):
                    value = new[i, j, k]
                    for a in range(4):
                        for b in range(4):
                            weight = real(down[a] * across[b])
                            if transposed:
                                old[tops[a], lefts[b], k] += weight * value
                            else:
                                value += weight * old[tops[a], lefts[b], k]
                    if not transposed:
                        new[i, j, k] = value
            elif transposed:
                for a in range(4):
                    for b in range(4):
                        start = (tops[a] * columns + lefts[b]) * depth
                        weight = real(down[a] * across[b])
                        # The last vector overlaps the one before it, so it is read first.
                        end = load(old, start + last) + load(new, own + last) * weight
                        for k in range(start, start + last, WIDTH):
                            store(old, k, load(old, k) + load(new, own + k - start) * weight)
                        store(old, start + last, end)
            else:
                for first in range(0, depth, WIDTH):
                    k = min(first, last)
                    total = load(old, 0) * 0.0
                    for a in range(4):
                        for b in range(4):
                            start = (tops[a] * columns + lefts[b]) * depth
                            total = total + load(old, start + k) * real(down[a] * across[b])
                    store(new, own + k, total)


def _turned(
    image: Array, axes: tuple[int, int], sizes: Array, angle: float, transposed: bool
) -> Array:
    """With those `sizes` along the two `axes`."""
    given = np.ascontiguousarray(np.moveaxis(image, axes, (0, 1)))
    found = np.zeros((*sizes, *given.shape[2:]), image.dtype)
    parts = [part.reshape(*part.shape[:2], -1).view(image.real.dtype) for part in (given, found)]
    _interpolate(*(parts[::-1] if transposed else parts), angle, transposed)
    return np.moveaxis(found, (0, 1), axes)


class Turn:
    """From a box of that `shape` to the least box that holds it once turned, about their
    centres."""

    def __init__(self, shape: tuple[int, ...], rotation: Array) -> None:
        sizes, self._steps = np.array(shape), []
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(shape)))) * shape
        for axes, angle in _planes(rotation):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            corners[:, axes] = corners[:, axes] @ turn.T
            old, new = sizes[[*axes]], np.ceil(np.ptp(corners[:, axes], axis=0) - 1e-6).astype(int)
            self._steps.append((axes, old, new, angle))
            sizes[[*axes]] = new
        self.shape = tuple(sizes.tolist())

    def __call__(self, image: Array) -> Array:
        for axes, _, new, angle in self._steps:
            image = _turned(image, axes, new, angle, False)
        return image

    def transposed(self, image: Array) -> Array:
        for axes, old, _, angle in reversed(self._steps):
            image = _turned(image, axes, old, angle, True)
        return image
