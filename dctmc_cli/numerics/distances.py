"""The Euclidean distance transform, with the threads sharing a large volume."""

import itertools

import numpy as np
from scipy import ndimage

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import THREADED_ENTRIES
from dctmc_cli.numerics.threads import threaded_map


def from_edge(mask: Array, steps: Array) -> Array:
    """Each voxel's distance from the nearest that is off the `mask`, or beyond its box.

    The voxels are `steps` (ndim,) apart. In a volume, the squared distance is the least over the
    planes of that within a plane, plus the square of the way to that plane.
    """
    padded, inner = np.pad(mask, 1), (slice(1, -1),) * mask.ndim
    if mask.ndim < 3 or mask.size < THREADED_ENTRIES:
        return ndimage.distance_transform_edt(padded, steps)[inner]
    found = np.empty(padded.shape, np.float32)

    def within(x: int) -> None:
        found[x] = ndimage.distance_transform_edt(padded[x], steps[1:]) ** 2

    def across(y: int) -> None:
        squares, least = found[:, y].copy(), found[:, y].copy()
        for apart in itertools.count(1):
            if (way := float(apart * steps[0]) ** 2) >= least.max():
                break
            farther = squares + way
            np.minimum(least[apart:], farther[:-apart], out=least[apart:])
            np.minimum(least[:-apart], farther[apart:], out=least[:-apart])
        found[:, y] = np.sqrt(least)

    threaded_map(within, range(padded.shape[0]))
    threaded_map(across, range(padded.shape[1]))
    return found[inner]
