"""An image turned into another frame, by cubic interpolation in one plane after another."""

import itertools
import warnings

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from dctmc_cli.numerics import Array

#: Keys's cubic kernel: the coefficients of t³, t², t and 1 in the weights of four neighbours.
_CUBIC = np.array([[-1, 3, -3, 1], [2, -5, 4, -1], [-1, 0, 1, 0], [0, 2, 0, 0]]) / 2
#: The zeros around an image that the kernel may reach into.
_BORDER = 3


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


def _interpolation(old: Array, new: Array, turn: Array, dtype: type) -> sparse.csr_array:
    """From a plane of `old` (2,) voxels with its border, to a turned one of `new` voxels."""
    first, second = (np.arange(n, dtype=dtype) - (n - 1) / 2 for n in new.tolist())
    places = [
        np.add.outer(a * first, b * second + (n - 1) / 2).ravel()
        for (a, b), n in zip(turn.T.tolist(), old.tolist(), strict=True)
    ]
    inside = np.all([(p > -2) & (p < n + 1) for p, n in zip(places, old, strict=True)], axis=0)
    weights, corner, width = [], np.int32(0), int(old[1]) + 2 * _BORDER
    for place in places:
        below = np.floor(place := place[inside])
        t = place - below
        weights.append(np.stack([t * t * t, t * t, t, np.ones_like(t)], 1) @ _CUBIC.astype(dtype))
        corner = corner * width + below.astype(np.int32) + (_BORDER - 1)
    taps = np.add.outer(np.arange(4) * width, np.arange(4)).ravel().astype(np.int32)
    values = np.repeat(weights[0], 4, axis=1) * np.tile(weights[1], 4)
    rows = np.append(0, len(taps) * np.cumsum(inside)).astype(np.int32)
    entries = values.ravel(), np.add.outer(corner, taps).ravel(), rows
    return sparse.csr_array(entries, shape=(len(inside), int(np.prod(old + 2 * _BORDER))))


class Turn:
    """From a box of that `shape` to the least box that holds it once turned, about their
    centres."""

    def __init__(self, shape: tuple[int, ...], rotation: Array, dtype: type) -> None:
        sizes, self._steps = np.array(shape), []
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(shape)))) * shape
        for axes, angle in _planes(rotation):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            corners[:, axes] = corners[:, axes] @ turn.T
            old, new = sizes[[*axes]], np.ceil(np.ptp(corners[:, axes], axis=0) - 1e-6).astype(int)
            self._steps.append((axes, old, new, _interpolation(old, new, turn, dtype)))
            sizes[[*axes]] = new
        self.shape = tuple(sizes.tolist())

    def __call__(self, image: Array) -> Array:
        for axes, old, new, matrix in self._steps:
            front = np.moveaxis(image, axes, (0, 1))
            padded = np.zeros((*(old + 2 * _BORDER), *front.shape[2:]), image.dtype)
            padded[_BORDER:-_BORDER, _BORDER:-_BORDER] = front
            turned = matrix @ padded.reshape(matrix.shape[1], -1).view(matrix.dtype)
            image = np.moveaxis(
                turned.view(image.dtype).reshape(*new, *front.shape[2:]), (0, 1), axes
            )
        return image

    def transposed(self, image: Array) -> Array:
        for axes, old, _, matrix in reversed(self._steps):
            front = np.ascontiguousarray(np.moveaxis(image, axes, (0, 1)))
            back = (matrix.T @ front.reshape(matrix.shape[0], -1).view(matrix.dtype)).view(
                image.dtype
            )
            back = back.reshape(*(old + 2 * _BORDER), *front.shape[2:])
            image = np.moveaxis(back[_BORDER:-_BORDER, _BORDER:-_BORDER], (0, 1), axes)
        return image
