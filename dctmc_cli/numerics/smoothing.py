"""Gaussian blur, with the threads sharing a large image."""

from typing import Any

import numpy as np
from scipy import ndimage

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import THREADED_ENTRIES
from dctmc_cli.numerics.threads import threaded_map


def smoothed(image: Array, widths: Array | float, **options: Any) -> Array:
    """SciPy's `gaussian_filter` with those `options`, for σ = `widths` voxels along the axes."""
    widths = np.broadcast_to(widths, image.ndim)
    if image.ndim < 3 or image.size < THREADED_ENTRIES:
        return ndimage.gaussian_filter(image, widths, **options)
    found = np.empty_like(image)

    def within(x: int) -> None:
        ndimage.gaussian_filter(image[x], widths[1:], output=found[x], **options)

    def across(y: int) -> None:
        found[:, y] = ndimage.gaussian_filter(found[:, y], widths[0], axes=0, **options)

    threaded_map(within, range(image.shape[0]))
    threaded_map(across, range(image.shape[1]))
    return found
