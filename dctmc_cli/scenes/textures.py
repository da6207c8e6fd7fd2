"""An ellipse or an ellipsoid that is filled with a random field."""

import numpy as np
from scipy import special

from dctmc_cli.config.scene import Scene
from dctmc_cli.config.shapes import Ball, paint
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.scenes.bodies import Random, placed

#: The field is a sum of WAVES plane waves, and so is the same on any grid.
WAVES = 512


def texture(scene: Scene, grid: Grid, random: Random) -> Array:
    """Θ in the grid's shape: 0 outside the body, and spread evenly from 0 to 1 inside.

    It is the normal distribution function of a Gaussian field with the covariance
    exp(−r²/2·grain²), whose wavevectors are therefore normal with the deviation 1/grain.
    """
    center, radius = placed(scene, grid, random, (0.5, 0.8))
    radii = radius * random.permutation([1, *random.uniform(0.7, 1, grid.ndim - 1)])
    body = Ball(kind="sphere", center=center.tolist(), radius=radii.tolist())
    vectors = random.normal(size=(grid.ndim, WAVES)) / (scene.grain or grid.sides.min() / 20)
    x, y, *z = (
        np.exp(1j * np.outer(axis - middle, along))
        for axis, middle, along in zip(grid.axes(), center, vectors, strict=True)
    )
    x *= np.sqrt(2 / WAVES) * np.exp(2j * np.pi * random.random(WAVES))
    layers = [((x * layer) @ y.T).real for layer in (z[0] if z else [1])]
    field = np.stack(layers, axis=-1).reshape(grid.shape)
    return special.ndtr(field) * paint(grid, 0, [(body, 1)]).real
