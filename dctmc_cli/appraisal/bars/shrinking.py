"""How much smaller and stronger each body of an image could be, and still fit the data.

Diffuse light fixes an inclusion's integral far better than its size. Of the bodies that fit, the
prior draws a large and faint one, so no test of the prior on that image can fault its size.
"""

from collections.abc import Callable, Iterator
from itertools import takewhile

import numpy as np
from scipy import linalg, ndimage

from dctmc_cli.appraisal.bars.information import VOXEL_BLUR
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.numerics import Array
from dctmc_cli.problem.rows import SIGNIFICANT

#: A peak is a body's if it is over FAINTEST_BODY times the highest.
FAINTEST_BODY = 0.1
#: The shares of its volume to which a body is shrunk, down to half of its width in 3D.
VOLUMES = 2 ** (-np.arange(1, 25) / 8)


def _bodies(excess: Array) -> Iterator[Array]:
    """The numbers of the voxels that are nearest to each peak, from the highest to the lowest."""
    height = ndimage.gaussian_filter(np.abs(excess), VOXEL_BLUR + RandomField.like(excess).blur / 2)
    peaks = height == ndimage.maximum_filter(height, 3)
    nearest = ndimage.distance_transform_edt(~peaks, return_distances=False, return_indices=True)
    owners, order = ndimage.label(peaks)[0][tuple(nearest)], np.argsort(-height, axis=None)
    for owner in np.unique(owners[height > FAINTEST_BODY * height.max()]):
        yield order[(owners.flat[order] == owner) & (excess.flat[order] != 0)]


def _shrunk(values: Array) -> Array:
    """(VOLUMES, n): the body's inner `values` (n,) alone, raised so that they keep its integral."""
    shares = np.abs(values) / np.abs(values).sum()
    kept = np.clip((VOLUMES[:, None] - np.cumsum(shares)) / shares + 1, 0, 1)
    return values * kept / VOLUMES[:, None]


def _misfit(data: Array, columns: Array) -> float:
    """What the best mixture of the `columns` (n, r) leaves of the energy of the `data` (r,)."""
    return float(np.sum((data - linalg.lstsq(columns.T, data)[0] @ columns) ** 2))


def unseen_shrinkage(image: Array, part: int, seen: Callable[[int, Array], Array]) -> Array:
    """Half of the change (…) that shrinks each body in that `part` until the data tell it at 2σ.

    The `image` (parts, …) holds ln(coefficient)/4π, and the change is to first order in the
    coefficient. `seen` takes changes (n, …) of a part to those of the data (n, r), over their
    errors. The smaller body may also move, and have any strength in each of the parts: a faint
    absorber that also scatters looks much like a smaller one that does not.
    """
    ratios, found = np.exp(4 * np.pi * image), np.zeros(image.shape[1:])
    ratio, excess = ratios[part], (ratios[part] - 1) / (4 * np.pi)
    for voxels in _bodies(excess) if excess.any() else ():
        bodies = np.zeros((1 + len(VOLUMES), excess.size))
        bodies[:, voxels] = np.vstack([excess.flat[voxels], _shrunk(excess.flat[voxels])])
        bodies = bodies.reshape(-1, *excess.shape)
        data = np.stack([seen(n, bodies / own) for n, own in enumerate(ratios)], axis=1)
        free = np.vstack([np.delete(data[0], part, 0), seen(part, np.gradient(bodies[0]) / ratio)])
        fits = (
            body.min() >= -1 / (4 * np.pi)
            and _misfit(data[0, part], np.vstack([own, free])) < SIGNIFICANT
            for body, own in zip(bodies[1:], data[1:], strict=True)
        )
        found += bodies[sum(takewhile(bool, fits))] - bodies[0]
    return found / ratio / np.sqrt(SIGNIFICANT)
