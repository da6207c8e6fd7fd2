"""The scenes of the wide-band benchmark of Li, Demanet and Zepeda-Núñez, as pictures Θ.

Each is drawn on PIXELS × PIXELS points, is smooth between them, and fills the grid's shortest side.
Lengths here are in pixels, from the picture's middle.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from dctmc_cli.config.scene import Scene
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array
from dctmc_cli.scenes.bodies import Random, whole_number

PIXELS = 80
#: The benchmark's unit of length is the distance from the first pixel to the last.
SPAN = PIXELS - 1
#: The spline's ripples are cut off below FAINT, so that the background is empty.
FAINT = 1e-4
#: Shepp and Logan's head, with Toft's values: level, semi-axes, centre, and tilt in degrees. Each
#: of the ORGANS covers what is under it. Each of the LESIONS adds to that, in three heads of five.
ORGANS = (
    (1.0, (0.69, 0.92), 0, 0),
    (0.2, (0.6624, 0.874), -0.0184j, 0),
    (0.0, (0.11, 0.31), 0.22, -18),
    (0.0, (0.16, 0.41), -0.22, 18),
)
LESIONS = (
    (0.1, (0.21, 0.25), 0.35j, 0),
    (0.1, (0.046, 0.046), 0.1j, 0),
    (0.1, (0.046, 0.046), -0.1j, 0),
    (0.1, (0.046, 0.023), -0.08 - 0.605j, 0),
    (0.1, (0.023, 0.023), -0.606j, 0),
    (0.1, (0.023, 0.046), 0.06 - 0.605j, 0),
)


def _plane() -> Array:
    """Each pixel's x + iy."""
    along = np.arange(PIXELS) - SPAN / 2
    return along[:, None] + 1j * along


def _scattered(count: int, random: Random, stamp: Callable[[complex], Array]) -> Array:
    """The sum of `count` stamps within 0.35·SPAN of the middle, blurred by half a pixel."""
    places = 0.35 * SPAN * np.sqrt(random.random(count)) * 1j ** random.uniform(0, 4, count)
    return ndimage.gaussian_filter(np.sum([*map(stamp, places)], axis=0, dtype=float), 0.5)


def _triangles(scene: Scene, random: Random) -> Array:
    """Right triangles with legs of 3, 5 or 10 pixels, along the axes."""

    def stamp(place: complex) -> Array:
        corner = complex(np.floor(place.real), np.floor(place.imag)) + 0.5 + 0.5j
        turned = np.round((_plane() - corner) * random.choice([1, 1j, -1, -1j]))
        x, y = turned.real, turned.imag
        return (x >= 0) & (y >= 0) & (x + y < random.choice([3, 5, 10]))

    return _scattered(whole_number(random, scene.count or [1, 10]), random, stamp)


def _squares(scene: Scene, random: Random) -> Array:
    """With sides of 10 pixels."""

    def stamp(place: complex) -> Array:
        offset = _plane() - place
        return (np.abs(offset.real) <= 5) & (np.abs(offset.imag) <= 5)

    return _scattered(whole_number(random, scene.count or [20]), random, stamp)


def _head(scene: Scene, random: Random) -> Array:
    """Moved, turned by up to 45°, shrunk by up to 2/9, and with each level within 10% of its own.

    It is blurred by 0.0112·SPAN, and fades to nothing at a radius of 0.48·SPAN.
    """
    shift, turn = complex(*random.uniform(0, 0.2, 2)), 1j ** random.uniform(-0.5, 0.5)
    plane = (_plane() / 35 - shift) * turn / random.uniform(7 / 9, 1)
    image = np.zeros(plane.shape)
    for number, (level, (wide, high), center, tilt) in enumerate(ORGANS + LESIONS):
        own, level = (plane - center) / 1j ** (tilt / 90), level * random.uniform(0.9, 1.1)
        inside = np.hypot(own.real / wide, own.imag / high) <= 1
        if number < len(ORGANS):
            image[inside] = min(level, 1)
        elif random.random() < 3 / 5:
            image[inside] += level
    image = ndimage.gaussian_filter(image, 0.0112 * SPAN)
    room = np.maximum(0.48**2 - np.abs(_plane() / SPAN) ** 2, 1e-9)
    return image / image.max() * np.exp(-0.005 / room)


PICTURES: dict[str, Callable[[Scene, Random], Array]] = {
    "triangles": _triangles,
    "squares": _squares,
    "head": _head,
}


def picture(scene: Scene, grid: Grid, random: Random) -> Array:
    """Θ at the voxels' centres, by a quintic spline. A voxel wider than a pixel gets a mean."""
    if grid.ndim != 2:
        raise ValueError(f"family: {scene.family} is for 2D grids; use cylinders or textures")
    fine = grid.refined(-(-PIXELS // min(grid.shape)))
    places = (fine.points() - fine.center) * PIXELS / fine.sides.min() + SPAN / 2
    drawn = PICTURES[str(scene.family)](scene, random)
    values = ndimage.map_coordinates(drawn, places.T, order=5, mode="grid-constant")
    values[np.abs(values) < FAINT] = 0
    return resampled(values.reshape(fine.shape), fine.steps, np.array(fine.center), grid)
