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
def _weights(place: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four nodes around that place, and their weights by Keys's cubic kernel."""
    below = math.floor(place)
    t = place - below
    s = 1 - t
    inner = 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5)
    return below - 1, (-0.5 * t * s * s, inner[0], inner[1], -0.5 * s * t * t)


@compiled
def _interpolate(
    old: Array, new: Array, angle: float, transposed: bool, starts: Array, weights: Array
) -> None:
    """Fill `new` (A, B, ·) with `old` (a, b, ·) turned from a towards b; or add the transpose of
    that to `old`. The `starts` and `weights` (16,) are room for one point's neighbours."""
    (rows, columns, depth), cosine, sine = old.shape, math.cos(angle), math.sin(angle)
    last = depth - WIDTH
    for i in range(new.shape[0]):
        for j in range(new.shape[1]):
            u, v = i - (new.shape[0] - 1) / 2, j - (new.shape[1] - 1) / 2
            top, down = _weights(cosine * u + sine * v + (rows - 1) / 2)
            left, across = _weights(cosine * v - sine * u + (columns - 1) / 2)
            own, count = (i * new.shape[1] + j) * depth, 0
            for a in range(max(top, 0), min(top + 4, rows)):
                for b in range(max(left, 0), min(left + 4, columns)):
                    starts[count] = (a * columns + b) * depth
                    weights[count] = down[a - top] * across[b - left]
                    count += 1
            if last < 0:
                for n in range(count):
                    for k in range(depth):
                        if transposed:
                            old.flat[starts[n] + k] += weights[n] * new[i, j, k]
                        else:
                            new[i, j, k] += weights[n] * old.flat[starts[n] + k]
            elif transposed:
                for n in range(count):
                    start, weight = starts[n], weights[n]
                    # The last vector overlaps the one before it, so it is read first.
                    end = load(old, start + last) + load(new, own + last) * weight
                    for k in range(0, last, WIDTH):
                        store(old, start + k, load(old, start + k) + load(new, own + k) * weight)
                    store(old, start + last, end)
            elif count:
                for first in range(0, depth, WIDTH):
                    k = min(first, last)
                    total = load(old, starts[0] + k) * weights[0]
                    for n in range(1, count):
                        total = total + load(old, starts[n] + k) * weights[n]
                    store(new, own + k, total)


def _turned(
    image: Array, axes: tuple[int, int], sizes: Array, angle: float, transposed: bool
) -> Array:
    """With those `sizes` along the two `axes`."""
    given = np.ascontiguousarray(np.moveaxis(image, axes, (0, 1)))
    found = np.zeros((*sizes, *given.shape[2:]), image.dtype)
    parts = [part.reshape(*part.shape[:2], -1).view(image.real.dtype) for part in (given, found)]
    room = np.empty(16, int), np.empty(16, parts[0].dtype)
    _interpolate(*(parts[::-1] if transposed else parts), angle, transposed, *room)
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
