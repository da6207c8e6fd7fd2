"""Starts for a strong body, whose transmitted wave hides how many cycles it has gained.

Its outline can be had without its contrast: from the factorisation method (Kirsch, 1998), or from
the echoes in a nearly linear image. Filled with one index, that leaves a single unknown, whose
cycles can be counted through.
"""

from contextlib import suppress

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Problem

#: A linear image's outline is where |χ| = LEVEL·√(Σχ⁴/Σχ²).
LEVEL = 0.55
#: The indicator's outlines are where its log₁₀ lies DECADES under its top.
DECADES = 0.6, 0.9
#: Both kinds of outline lie about SPREAD wavelengths outside the body.
SPREAD = 0.15
#: Pairs (a, b): a new outline holds the voxels with a < χ/level < b. What stands above b is a
#: hollow that came out a cycle too high.
CUTS = (0.3, np.inf), (0.5, 1.4), (0.8, 1.4)
#: A part with under ISLAND times the voxels of the largest is no part of the body.
ISLAND = 0.1
#: In a new outline, the phase across the body is scanned within NEARBY radians of the old one.
NEARBY = 8
#: The phase across the body is scanned in steps of STEP radians, on SHOTS shots.
STEP, SHOTS = 1.2, 16
#: The least and the largest refractive index that are tried.
INDEX = 0.55, 2.0
#: An outline says little on a grid of up to NARROWEST wavelengths.
NARROWEST = 3


def _closed(marked: Array, wavelength: float) -> Array:
    """Gaps of under about half a wavelength are closed, and then whatever they enclose."""
    reach = max(1, round(wavelength / 3))
    grown = ndimage.distance_transform_edt(~np.pad(marked, reach + 1)) <= reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))
    body = body > reach + SPREAD * wavelength
    return _rounded(body[(slice(reach + 1, -reach - 1),) * marked.ndim], reach)


def _rounded(body: Array, width: float) -> Array:
    return ndimage.gaussian_filter(1.0 * (ndimage.gaussian_filter(1.0 * body, width) > 0.5), 0.7)


def height(image: Array) -> float:
    return float(np.sqrt(np.sum(image**4) / (np.sum(image**2) or 1)))


def _wavelength(problem: Problem) -> float:
    return float(2 * np.pi / problem.frequencies[0].kh.real)


def shows_outline(problem: Problem) -> bool:
    """Whether the grid is wide enough for the outlines, which are blurred by half a wavelength."""
    phase_across = problem.operator.background.k.real * problem.grid.sides.max()
    return bool(phase_across > 2 * np.pi * NARROWEST)


def outlines(problem: Problem, chi: Array, indicator: Array | None) -> list[Array]:
    """Each voxel's share of a body, in the grid's shape, from the indicator or a linear image."""
    size = ndimage.gaussian_filter(np.abs(chi).reshape(problem.grid.shape), 0.7)
    marks = [size > LEVEL * height(size)]
    if indicator is not None:
        depth = (np.percentile(indicator, 95) - indicator).reshape(size.shape)
        marks = [depth < decades for decades in DECADES]
    found = (_closed(marked, _wavelength(problem)) for marked in marks)
    return [body for body in found if body.max() > 0.5]


def _solid(body: Array, radius: float) -> Array:
    """Without its holes, its small islands, and the parts that are thinner than that radius."""
    labels = ndimage.label(ndimage.distance_transform_edt(body) > radius)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    core = (sizes > ISLAND * sizes.max())[labels]
    near = ndimage.distance_transform_edt(~core) <= 1.5 * radius
    return ndimage.binary_fill_holes(body & near & core.any())


def redrawn(problem: Problem, chi: Array) -> list[Array]:
    """New starts (N,) from an image that nearly fits, the best first.

    Even a cycle off it shows the true edges, beside terraces and false islands.
    """
    image = ndimage.gaussian_filter(chi.real.reshape(problem.grid.shape), 0.8)
    if not image.any() or not (level := np.median(image[np.abs(image) > height(image) / 2])):
        return []
    share, radius = image / level, _wavelength(problem) / 4
    cuts = ((share > low) & ~ndimage.binary_dilation(share > high) for low, high in CUTS)
    bodies = [_rounded(_solid(cut, radius), radius / 2) for cut in cuts]
    index = np.sqrt(max(1 + 4 * np.pi * level, 0))
    return [chi for _, _, chi in _fills(problem, [b for b in bodies if b.any()], index)]


def _fills(
    problem: Problem, bodies: list[Array], near: float | None = None
) -> list[tuple[float, float, Array]]:
    """Each body at each index: its misfit on a few shots, its phase and its χ (N,); best first."""
    data, fills = problem.frequencies[0], []
    shots, kh = evenly(data.field.shape[1], SHOTS), data.kh.real
    part, operator = data.of_shots(shots), data.quick.subset(shots)
    for body in bodies:
        across = kh * max(1, *(body.sum(axis=axis).max() for axis in range(body.ndim)))
        for index in np.arange(INDEX[0], min(INDEX[1], 1.3 / kh), STEP / across):
            chi = problem.unknowns.holding(body.ravel() * (index**2 - 1) / (4 * np.pi))
            phase = (index - 1) * kh * body.sum() ** (1 / body.ndim)
            # A body that adds under a quarter of a cycle is the empty start's to find.
            if abs(phase) > np.pi / 2 and abs(index - (near or index)) * across < NEARBY:
                with suppress(ForwardSolveError):
                    field = operator.linearize(chi, ROUGH).value
                    fills.append((problem.loss.compare(part, field).energy, phase, chi))
    return sorted(fills, key=lambda fill: fill[0])


def best_fills(problem: Problem, bodies: list[Array], count: int) -> list[Array]:
    """The uniform bodies χ (N,) that fit the lowest frequency best, each of another cycle."""
    chosen: dict[float, Array] = {}
    for _, phase, chi in _fills(problem, bodies):
        if all(abs(phase - other) > np.pi for other in chosen):
            chosen[phase] = chi
    return [*chosen.values()][:count]


def roughness(problem: Problem, chi: Array) -> float:
    """The total variation of χ (N,)."""
    image = chi.reshape(problem.grid.shape)
    steps = (np.diff(image, axis=axis, append=0) for axis in range(image.ndim))
    return float(np.sqrt(sum(np.abs(step) ** 2 for step in steps)).sum())
