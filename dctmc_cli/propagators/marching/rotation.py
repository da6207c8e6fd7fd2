"""An image turned into another frame, by cubic interpolation in one plane after another."""

import itertools
import math
import warnings
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import on_host, weighted_rows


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


def _keys(offsets: Array) -> Array:
    """Keys's cubic kernel."""
    xp = namespace(offsets)
    t = xp.clip(xp.abs(offsets), None, 2.0)
    return xp.where(t < 1, 1 + t * t * (1.5 * t - 2.5), -0.5 * (t - 1) * (2 - t) ** 2)


def interpolated(given: Array, sizes: tuple[int, int], angle: float, transposed: bool) -> Array:
    """Planes (*sizes, depth) of those `given` (a, b, depth), turned from a towards b about their
    centres; or the transpose of the turn that leads to the given ones.

    Both are sums over the given nodes around each new one, so that no two threads add to one place.
    For the transpose, the square that the kernel covers is itself turned.
    """
    xp, (rows, columns, depth) = namespace(given), given.shape
    cosine, sine = math.cos(angle), -math.sin(angle) if transposed else math.sin(angle)
    reach = 2 * (abs(cosine) + abs(sine)) if transposed else 2
    arange = partial(xp.arange, dtype=xp.real(given).dtype, device=given.device)
    u, v = (arange(n) - (n - 1) / 2 for n in sizes)
    u, taps = u[:, None], arange(1, math.ceil(2 * reach) + 1)
    x = xp.reshape(cosine * u + sine * v + (rows - 1) / 2, (-1, 1, 1))
    y = xp.reshape(cosine * v - sine * u + (columns - 1) / 2, (-1, 1, 1))
    tops, lefts = xp.floor(x - reach) + taps[:, None], xp.floor(y - reach) + taps
    down, across = tops - x, lefts - y
    if transposed:
        down, across = cosine * down - sine * across, cosine * across + sine * down
    top, left = xp.clip(tops, 0.0, rows - 1.0), xp.clip(lefts, 0.0, columns - 1.0)
    weights = xp.where((top == tops) & (left == lefts), _keys(down) * _keys(across), 0.0)
    cells = xp.astype(top, xp.int32) * columns + xp.astype(left, xp.int32)
    cells, weights = (xp.reshape(part, (x.shape[0], -1)) for part in (cells, weights))
    return xp.reshape(
        weighted_rows(xp.reshape(given, (-1, depth)), cells, weights), (*sizes, depth)
    )


def _turned(
    image: Array, axes: tuple[int, int], sizes: tuple[int, int], angle: float, transposed: bool
) -> Array:
    """With those `sizes` along the two `axes`."""
    xp, kernel = namespace(image), interpolated
    if on_host(image):
        from dctmc_cli.numerics.compiled import rotation

        kernel = rotation.interpolated
    given = xp.moveaxis(image, axes, (0, 1))
    found = kernel(xp.reshape(given, (*given.shape[:2], -1)), sizes, angle, transposed)
    return xp.moveaxis(xp.reshape(found, (*sizes, *given.shape[2:])), (0, 1), axes)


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
            self._steps.append((axes, tuple(old.tolist()), tuple(new.tolist()), angle))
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
