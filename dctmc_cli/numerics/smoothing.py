"""Gaussian blur, with the threads sharing a large image."""

from typing import Any

import numpy as np
from scipy import ndimage

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.slabs import separably


def smoothed(image: Array, widths: Array | float, **options: Any) -> Array:
    """SciPy's `gaussian_filter` with those `options`, for σ = `widths` voxels along the axes."""
    sigmas = np.broadcast_to(widths, image.ndim)

    def blur(block: Array, axes: range) -> Array:
        return ndimage.gaussian_filter(block, sigmas[axes], axes=axes, **options)

    return separably(blur, image)
