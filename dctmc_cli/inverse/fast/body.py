"""A start for a target whose wave heals behind it, so that the phase hides its cycles.

A nearly linear image has wrong values, but the right outline, which the echoes fix. Filled with
one value, that outline leaves a single unknown, and its cycles can simply be counted through.
"""

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem

#: The outline is the image's at this share of its typical height, shrunk by so many wavelengths.
LEVEL, SHRINKAGES = 0.55, (0.0, 0.2, 0.4)
#: From so many voxels on, each try is costly, and only the middle outline gets one.
LARGE_GRID = 12_000
#: The phase across the body goes up to this many cycles either way, in steps of so many radians.
CYCLES, STEP = 3.5, 1.2
#: The refractive index stays in this range.
INDEX = (0.5, 2.0)


def _outline(chi: Array, shrinkage: float, wavelength: float) -> Array:
    size = ndimage.gaussian_filter(np.abs(chi), 0.7)
    marked = size > LEVEL * np.sqrt(np.sum(size**4) / np.sum(size**2))
    # Gaps of under about half a wavelength are closed, and then whatever they enclose.
    reach = max(1, round(wavelength / 3))
    grown = ndimage.distance_transform_edt(~np.pad(marked, reach + 1)) <= reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))
    body = body > reach + shrinkage * wavelength
    body = ndimage.gaussian_filter(body[(slice(reach + 1, -reach - 1),) * chi.ndim] * 1.0, reach)
    return ndimage.gaussian_filter(1.0 * (body > 0.5), 0.7)


def uniform_body(problem: Problem, chi: Array) -> Array:
    """The uniform χ (N,) within the outline of `chi` (N,) that best fits the lowest frequency."""
    grid, lowest, images = problem.grid, problem.frequencies[0], []
    kh = lowest.kh.real

    def misfit(chi: Array) -> float:
        try:
            field = problem.linearize(lowest, chi, problem.unknowns.density).value
        except ForwardSolveError:
            return np.inf
        return problem.loss.compare(lowest, field).energy

    for shrinkage in SHRINKAGES if grid.size < LARGE_GRID else SHRINKAGES[1:2]:
        body = _outline(chi.reshape(grid.shape), shrinkage, 2 * np.pi / kh)
        width = max(body.sum(axis=axis).max() for axis in range(grid.ndim))
        index = 1 + np.arange(-2 * np.pi * CYCLES, 2 * np.pi * CYCLES, STEP) / (kh * max(width, 1))
        index = index[(index > INDEX[0]) & (index < min(INDEX[1], 2 / kh))]
        images += [(body.ravel(), (n**2 - 1) / (4 * np.pi)) for n in index]
    body, value = min(images, key=lambda pair: misfit(pair[0] * pair[1]), default=(chi, 1))
    return body * value
