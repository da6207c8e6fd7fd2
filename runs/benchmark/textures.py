"""Specimens with texture, smooth variation or anatomy, in 2D or 3D.

Each is a function of a generator and a fine lattice, and gives an image of values near 1.
"""

import numpy as np
from bodies import Array
from numpy.random import Generator
from scipy import fft, ndimage
from scipy.spatial import KDTree

Shape = tuple[int, ...]


def _places(shape: Shape) -> Array:
    """(ndim, …), from −1 to 1 across the lattice."""
    return np.array(np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape), indexing="ij"))


def _field(
    random: Generator, shape: Shape, length: float, hurst: float, stretch: float = 1
) -> Array:
    """Von Kármán's, of unit variance. The `length` is a fraction of the lattice."""
    waves = np.array(
        np.meshgrid(*(2 * np.pi * fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    )
    along = random.standard_normal(len(shape))
    fibre = np.tensordot(along / np.linalg.norm(along), waves, 1)
    squares = length**2 * (np.sum(waves**2, axis=0) + (stretch**2 - 1) * fibre**2)
    white = fft.fftn(random.standard_normal(shape))
    field = fft.ifftn(white * (1 + squares) ** (-hurst / 2 - len(shape) / 4)).real
    return (field - field.mean()) / field.std()


def _radius(random: Generator, shape: Shape) -> Array:
    """1 on the outline of a lumpy body that nearly fills the lattice."""
    axes = random.uniform(0.68, 0.8, len(shape)).reshape(-1, *[1] * len(shape))
    lumps = 1 + 0.04 * _field(random, shape, 0.25, 4)
    return np.linalg.norm(_places(shape) / axes, axis=0) * lumps


def tissue(random: Generator, shape: Shape) -> Array:
    return (_radius(random, shape) < 1) * (1 + 0.5 * _field(random, shape, 0.08, 0.5))


def haze(random: Generator, shape: Shape) -> Array:
    """Smooth, with no edge."""
    fade = np.cos(np.pi / 2 * np.minimum(_radius(random, shape) / 1.15, 1)) ** 2
    return 2 * fade * (1 + 0.4 * _field(random, shape, 0.08, 3))


def tumour(random: Generator, shape: Shape) -> Array:
    """A faintly textured body, with one strong inclusion."""
    centre = random.uniform(-0.25, 0.25, len(shape)).reshape(-1, *[1] * len(shape))
    inside = np.linalg.norm(_places(shape) - centre, axis=0) < 0.2
    return (_radius(random, shape) < 1) * (0.8 + 0.1 * _field(random, shape, 0.1, 0.5) + inside)


def worm(random: Generator, shape: Shape) -> Array:
    """It runs through the whole lattice along y."""
    x, y, *z = _places(shape)
    distance = np.hypot(x - 0.15 * np.sin(3 * y + random.uniform(0, 6)), z[0] if z else 0)
    return (distance < 0.55) * (1 + 0.3 * _field(random, shape, 0.15, 1))


def grains(random: Generator, shape: Shape) -> Array:
    """Rock or metal: Voronoi cells, each with its own value."""
    seeds, points = (
        random.uniform(-1, 1, (45, len(shape))),
        _places(shape).reshape(len(shape), -1).T,
    )
    values = random.uniform(0.3, 1.7, len(seeds))[KDTree(seeds).query(points)[1]]
    return (_radius(random, shape) < 1) * values.reshape(shape)


def fibres(random: Generator, shape: Shape) -> Array:
    """Muscle: a texture that is drawn out along one direction."""
    return (_radius(random, shape) < 1) * (1 + 0.35 * _field(random, shape, 0.04, 1, 6))


def vessels(random: Generator, shape: Shape) -> Array:
    """Thin, winding walls in a body that varies smoothly, under a skin."""
    radius, walls = _radius(random, shape), np.abs(_field(random, shape, 0.12, 3)) < 0.13
    inner = 0.8 + 0.15 * _field(random, shape, 0.2, 3) + 0.8 * walls
    return (radius < 1) * np.where(radius > 0.9, 1.5, inner)


def strata(random: Generator, shape: Shape) -> Array:
    """Folded layers of random thickness."""
    height = _places(shape)[1] + 0.12 * _field(random, shape, 0.3, 4)
    values = random.uniform(0.2, 1.8, 13)[
        np.searchsorted(np.sort(random.uniform(-1, 1, 12)), height)
    ]
    return (np.abs(_places(shape)).max(axis=0) < 0.76) * values


def pores(random: Generator, shape: Shape) -> Array:
    """Bone or foam, whose matrix is denser on one side."""
    solid = _field(random, shape, 0.05, 2.5) < 0.8
    return (_radius(random, shape) < 1) * (0.2 + solid * (1 + 0.3 * _places(shape)[0]))


def cell(random: Generator, shape: Shape) -> Array:
    """Grainy cytoplasm, a nucleus and droplets, with slightly soft edges."""
    places, image = _places(shape), 0.8 + 0.12 * _field(random, shape, 0.03, 0.5)
    for radius, value in ((0.35, 0.55), (0.1, 1.5), (0.09, 1.9), (0.07, 1.9), (0.06, 2.1)):
        centre = random.uniform(-0.35, 0.35, len(shape)).reshape(-1, *[1] * len(shape))
        image = np.where(np.linalg.norm(places - centre, axis=0) < radius, value, image)
    return ndimage.gaussian_filter((_radius(random, shape) < 1) * image, 0.8)
