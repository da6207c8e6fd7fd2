"""Small scenes under a microscope, with images from the series of a disc or a sphere.

Lengths are in the medium's wavelengths, until they are given to the product in metres.
"""

from functools import partial
from typing import Any

import numpy as np
from bodies import Array, Ball, grid_of, painted, white
from holograms import turning
from judging import Scan, inversion
from numpy.random import Generator

from dctmc_cli import api

WAVE, INDEX, SINE = 0.45e-6, 1.335, 0.9
#: The sides of a voxel and of a pixel.
VOXEL, PIXEL = 0.4, 0.35


def _cell(random: Generator, side: int, ndim: int, phase: float) -> tuple[float, float, Array]:
    """The radius, relative index and centre of a ball that adds about that phase."""
    radius = side * VOXEL * random.uniform(0.26, 0.3)
    index = 1 + phase * random.uniform(0.9, 1.1) / (4 * np.pi * radius)
    return radius, index, side * VOXEL * random.uniform(-0.07, 0.07, ndim)


def _angles(random: Generator, views: int) -> Array:
    return 2 * np.pi * (np.arange(views) + random.uniform(0, 0.5, views)) / views


def _lights(random: Generator, views: int, ndim: int, sine: float) -> Array:
    """Unit vectors (views, ndim): a fan in 2D, and a cone in 3D."""
    if ndim == 2:
        across = sine * (np.linspace(-1, 1, views) + random.uniform(-0.02, 0.02, views))[:, None]
    else:
        turns = _angles(random, views)
        across = sine * np.column_stack([np.cos(turns), np.sin(turns)])
    return np.column_stack([across, np.sqrt(1 - np.sum(across**2, axis=1))])


def _noisy(random: Generator, field: Array) -> Array:
    return field + 0.02 * np.sqrt(np.mean(np.abs(field - 1) ** 2)) * white(random, field.shape)


def _scan(side: int, cell: tuple[float, float, Array], pixel: float = PIXEL, **given: Any) -> Scan:
    radius, index, center = cell
    grid = grid_of([side] * len(center), VOXEL * WAVE)
    optics = {"wavelength": INDEX * WAVE, "medium_index": INDEX, "aperture": SINE * INDEX}
    load = partial(api.from_images, pixel_size=pixel * WAVE, **optics, **given)
    truth = painted(grid, [Ball(center * WAVE, radius * WAVE, index**2)])
    return inversion({"grid": grid}, load, truth)


def turning_sample(random: Generator, side: int, ndim: int, views: int) -> Scan:
    cell, angles = _cell(random, side, ndim, 2.0), _angles(random, views)
    field = turning(*cell, angles, 2 * side, PIXEL, sine=SINE)
    return _scan(side, cell, images=_noisy(random, field), angles=angles)


def phase_alone(random: Generator) -> Scan:
    """A turning sample, of which only the wrapped phase is kept."""
    cell, angles = _cell(random, 24, 2, 3.6), _angles(random, 24)
    field = turning(*cell, angles, 48, PIXEL, sine=SINE)
    return _scan(24, cell, phase=np.angle(_noisy(random, field)), angles=angles)


def tilted_light(random: Generator, side: int, ndim: int, views: int) -> Scan:
    cell, lights = _cell(random, side, ndim, 1.5), _lights(random, views, ndim, 0.7)
    field = turning(*cell, np.zeros(views), 2 * side, PIXEL, lights=lights, sine=SINE)
    return _scan(side, cell, images=_noisy(random, field), illumination=lights)


def intensities(random: Generator, side: int, ndim: int, views: int) -> Scan:
    """The light comes from up to the aperture's rim, where intensities show the phase best."""
    cell, lights = _cell(random, side, ndim, 1.0), _lights(random, views, ndim, 0.96 * SINE)
    field = turning(*cell, np.zeros(views), 2 * side, PIXEL, lights=lights, sine=SINE)
    return _scan(side, cell, intensity=np.abs(_noisy(random, field)) ** 2, illumination=lights)


def holograms(random: Generator, phase: float) -> Scan:
    """A camera's counts of off-axis fringes. With a negative `phase`, the sample is the rarer."""
    side, views, pixels, pitch = 12, 16, 80, 0.09
    cell, angles = _cell(random, side, 3, phase), _angles(random, views)
    field = turning(*cell, angles, pixels, pitch, sine=SINE)
    carrier = random.uniform(0.23, 0.28, 2) * random.choice([-1, 1], 2)
    beam = np.exp(2j * np.pi * np.tensordot(carrier, np.indices((pixels, pixels)), 1))
    drift = np.exp(2j * np.pi * random.random((views, 1, 1)))
    frames, empty = (random.poisson(4000 * np.abs(u + beam) ** 2) for u in (drift * field, 1))
    return _scan(side, cell, pitch, holograms=frames, reference=empty, angles=angles)
