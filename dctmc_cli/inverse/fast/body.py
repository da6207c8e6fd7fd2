"""Starts for a strong body, whose transmitted wave hides how many cycles it has gained.

Its outline can be had without its contrast: from the factorisation method (Kirsch, 1998), or from
the echoes in a nearly linear image. Filled with one index, that leaves a single unknown, whose
cycles can be counted through.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Problem

#: A linear image's outline is at this share of its typical height, shrunk by so many wavelengths.
LEVEL, SHRINKAGES = 0.55, (0.0, 0.25)
#: The indicator's outlines lie so many decades under its top.
DECADES = 0.6, 0.9, 1.2
#: The phase across the body is scanned in steps of so many radians, on so many shots.
STEP, SHOTS = 1.2, 16
#: The refractive index stays in this range.
INDEX = 0.55, 2.0


def _closed(marked: Array, shrinkage: float, wavelength: float) -> Array:
    """Gaps of under about half a wavelength are closed, and then whatever they enclose."""
    reach = max(1, round(wavelength / 3))
    grown = ndimage.distance_transform_edt(~np.pad(marked, reach + 1)) <= reach
    body = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown))
    body = body > reach + shrinkage * wavelength
    body = ndimage.gaussian_filter(body[(slice(reach + 1, -reach - 1),) * marked.ndim] * 1.0, reach)
    return ndimage.gaussian_filter(1.0 * (body > 0.5), 0.7)


def outlines(problem: Problem, chi: Array, indicator: Array | None) -> list[Array]:
    """Each voxel's share of a body, in the grid's shape, from a linear image and the indicator."""
    shape, wavelength = problem.grid.shape, 2 * np.pi / problem.frequencies[0].kh.real
    size = ndimage.gaussian_filter(np.abs(chi).reshape(shape), 0.7)
    marked = size > LEVEL * np.sqrt(np.sum(size**4) / (np.sum(size**2) or 1))
    found = [_closed(marked, shrinkage, wavelength) for shrinkage in SHRINKAGES]
    if indicator is not None:
        depth = (np.percentile(indicator, 95) - indicator).reshape(shape)
        found += [_closed(depth < decades, 0, wavelength) for decades in DECADES]
    return [body for body in found if body.max() > 0.5]


@dataclass(frozen=True, eq=False)
class Fill:
    """A `body` of one `index`, across which the wave gains that `phase`."""

    body: Array
    index: float
    phase: float

    @property
    def chi(self) -> Array:
        return self.body.ravel() * (self.index**2 - 1) / (4 * np.pi)


def best_fills(problem: Problem, bodies: list[Array], count: int) -> list[Fill]:
    """Those that fit the lowest frequency best, no two of them within half a cycle."""
    data, fills = problem.frequencies[0], []
    shots, kh = evenly(data.field.shape[1], SHOTS), data.kh.real
    part, operator = data.of_shots(shots), data.quick.subset(shots)

    def misfit(fill: Fill) -> float:
        try:
            field = operator.linearize(fill.chi, ROUGH).value
        except ForwardSolveError:
            return np.inf
        return problem.loss.compare(part, field).energy

    for body in bodies:
        across = kh * max(1, *(body.sum(axis=axis).max() for axis in range(body.ndim)))
        indices = np.arange(INDEX[0], min(INDEX[1], 1.3 / kh), STEP / across)
        fills += [Fill(body, n, (n - 1) * kh * body.sum() ** (1 / body.ndim)) for n in indices]
    chosen: list[Fill] = []
    for fill in sorted(fills, key=misfit):
        if all(abs(fill.phase - other.phase) > np.pi for other in chosen):
            chosen.append(fill)
    return chosen[:count]


def roughness(problem: Problem, chi: Array) -> float:
    """The total variation of χ (N,)."""
    image = chi.reshape(problem.grid.shape)
    steps = (np.diff(image, axis=axis, append=0) for axis in range(image.ndim))
    return float(np.sqrt(sum(np.abs(step) ** 2 for step in steps)).sum())
