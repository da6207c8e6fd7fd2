"""Random shapes inside a grid. In 3D each is a prism along z, as high as it is wide."""

from collections.abc import Callable

import numpy as np

from dctmc_cli.config.scene import Scene
from dctmc_cli.config.shapes import Cylinder, Polygon, Shape
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: Wei and Chen's cylinders have radii of 0.15 to 0.4 m in a square of 2 m, and number 1 to 3.
RADII, COUNTS = (0.15, 0.4), [1, 3]
#: Every body lies within REACH times the grid's half side, along each axis.
REACH = 0.9

Random = np.random.Generator


def whole_number(random: Random, ends: list[int]) -> int:
    """From a range that includes both its ends."""
    return int(random.integers(ends[0], ends[-1], endpoint=True))


def placed(
    scene: Scene, grid: Grid, random: Random, usual: tuple[float, float] = RADII
) -> tuple[Array, float]:
    """A body's centre and radius. The `usual` radii are relative to the shortest half side."""
    half = grid.sides / 2
    ends = scene.radius or half.min() * np.array(usual)
    if ends[-1] > half.min():
        raise ValueError(f"radius: {ends[-1]:g} does not fit the grid; give at most {half.min():g}")
    radius = random.uniform(ends[0], ends[-1])
    room = np.maximum(REACH * half - radius, 0)
    return np.array(grid.center) + random.uniform(-room, room), radius


def _cylinder(scene: Scene, grid: Grid, random: Random) -> Shape:
    center, radius = placed(scene, grid, random)
    height = 2 * radius if grid.ndim == 3 else None
    return Cylinder(kind="cylinder", center=center.tolist(), radius=radius, height=height)


def _polygon(scene: Scene, grid: Grid, random: Random) -> Shape:
    """Convex, with its corners on a circle. Each strays by up to a third of their even spacing."""
    center, radius = placed(scene, grid, random)
    count = whole_number(random, scene.corners or [3, 6])
    steps = np.arange(count) + random.uniform(-1 / 3, 1 / 3, count)
    corners = radius * np.exp(2j * np.pi * (random.random() + steps / count))
    return Polygon(
        kind="polygon",
        center=center.tolist(),
        vertices=np.column_stack([corners.real, corners.imag]).tolist(),
        height=2 * radius if grid.ndim == 3 else None,
    )


BODIES: dict[str, Callable[[Scene, Grid, Random], Shape]] = {
    "cylinders": _cylinder,
    "polygons": _polygon,
}


def bodies(scene: Scene, grid: Grid, random: Random) -> list[Shape]:
    """With no material yet. They may overlap, and each covers those before it."""
    draw = BODIES[str(scene.family)]
    return [draw(scene, grid, random) for _ in range(whole_number(random, scene.count or COUNTS))]
