"""Starts for a strong body, whose transmitted wave hides how many cycles it has gained.

Its outline can be had without its contrast: from the factorisation method (Kirsch, 1998), or from
the echoes in a nearly linear image. Filled with one index, that leaves a single unknown, whose
cycles can be counted through.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Problem

#: A linear image's outline is at this share of its typical height.
LEVEL = 0.55
#: The indicator's outlines lie so many decades under its top.
DECADES = 0.6, 0.9
#: Both spread beyond the body by about this many wavelengths.
SPREAD = 0.15
#: A body is cut at these shares of its level, and filled to those.
CUTS, FACTORS = (0.4, 0.6, 0.78, 0.9), (0.95, 1.0, 1.05, 1.1)
#: What stands this far over a body's level is a hollow, a cycle too high.
SKIPPED = 1.2
#: The phase across the body is scanned in steps of so many radians, on so many shots.
STEP, SHOTS = 1.2, 16
#: The refractive index stays in this range.
INDEX = 0.55, 2.0


def _closed(marked: Array, wavelength: float) -> Array:
    """Gaps of under about half a wavelength are closed, and then whatever they enclose."""
    reach = max(1, round(wavelength / 3))
    grown = ndimage.distance_transform_edt(~np.pad(marked, reach + 1)) <= reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))
    body = body > reach + SPREAD * wavelength
    return _rounded(body[(slice(reach + 1, -reach - 1),) * marked.ndim], reach)


def _rounded(body: Array, width: float) -> Array:
    return ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(1.0 * body, width) > 0.5), 0.7)


def _height(image: Array) -> float:
    return float(np.sqrt(np.sum(image**4) / (np.sum(image**2) or 1)))


def _wavelength(problem: Problem) -> float:
    return float(2 * np.pi / problem.frequencies[0].kh.real)


def outlines(problem: Problem, chi: Array, indicator: Array | None) -> list[Array]:
    """Each voxel's share of a body, in the grid's shape, from the indicator or a linear image."""
    size = ndimage.gaussian_filter(np.abs(chi).reshape(problem.grid.shape), 0.7)
    marks = [size > LEVEL * _height(size)]
    if indicator is not None:
        depth = (np.percentile(indicator, 95) - indicator).reshape(size.shape)
        marks = [depth < decades for decades in DECADES]
    found = (_closed(marked, _wavelength(problem)) for marked in marks)
    return [body for body in found if body.max() > 0.5]


def _misfit(problem: Problem) -> Callable[[Array], float]:
    """Of a few shots at the lowest frequency."""
    data = problem.frequencies[0]
    shots = evenly(data.field.shape[1], SHOTS)
    part, operator = data.of_shots(shots), data.quick.subset(shots)

    def misfit(chi: Array) -> float:
        try:
            return problem.loss.compare(part, operator.linearize(chi, ROUGH).value).energy
        except ForwardSolveError:
            return np.inf

    return misfit


def redrawn(problem: Problem, chi: Array) -> list[Array]:
    """More starts from the nearly uniform body χ (N,).

    A descent stalls with terraces beside the true edge, and with hollows that are a cycle too high.
    So the body is cut at several heights, and filled again.
    """
    image = ndimage.median_filter(chi.real.reshape(problem.grid.shape), 3)
    if not image.any():
        return []
    level = np.median(image[np.abs(image) > _height(image) / 2]) or _height(image)
    share, misfit, fills = image / level, _misfit(problem), []
    for cut in CUTS:
        body = (share > cut) & ~ndimage.binary_dilation(share > SKIPPED)
        body = _rounded(ndimage.binary_fill_holes(body), _wavelength(problem) / 6).ravel()
        own = (factor * level * body for factor in FACTORS)
        fills.append(min(((misfit(chi), chi) for chi in own), key=lambda fill: fill[0]))
    # Only the highest cut empties a shallow hollow, though it seldom fits best at first.
    chosen = {*np.argsort([fill[0] for fill in fills])[:2], len(CUTS) - 1}
    return [fills[number][1] for number in sorted(chosen)]


def best_fills(problem: Problem, bodies: list[Array], count: int) -> list[Array]:
    """The uniform bodies χ (N,) that fit best, each of another cycle."""
    kh, misfit, fills = problem.frequencies[0].kh.real, _misfit(problem), []
    for body in bodies:
        across = kh * max(1, *(body.sum(axis=axis).max() for axis in range(body.ndim)))
        for index in np.arange(INDEX[0], min(INDEX[1], 1.3 / kh), STEP / across):
            chi = body.ravel() * (index**2 - 1) / (4 * np.pi)
            # A body that adds under a quarter of a cycle is the empty start's to find.
            if abs(phase := (index - 1) * kh * body.sum() ** (1 / body.ndim)) > np.pi / 2:
                fills.append((misfit(chi), phase, chi))
    chosen: dict[float, Array] = {}
    for _, phase, chi in sorted(fills, key=lambda fill: fill[0]):
        if all(abs(phase - other) > np.pi for other in chosen):
            chosen[phase] = chi
    return [*chosen.values()][:count]


def roughness(problem: Problem, chi: Array) -> float:
    """The total variation of χ (N,)."""
    image = chi.reshape(problem.grid.shape)
    steps = (np.diff(image, axis=axis, append=0) for axis in range(image.ndim))
    return float(np.sqrt(sum(np.abs(step) ** 2 for step in steps)).sum())
