"""Where a strong body lies, and random guesses at it on a coarse grid.

A descent finds the body from any guess of about its extent that adds about the right phase. So the
guesses are plain shapes of one index, and blurred or redrawn copies of the best images so far.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.inverse.fast.body import height
from dctmc_cli.inverse.fast.coarse import TRANSDUCERS, Body, CoarseModel
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import column_energy, evenly

#: A shape adds from PHASES[0] to PHASES[1] radians across its middle, or more if the body is wide.
PHASES = 0.75 * np.pi, 3.25 * np.pi
#: One shape in RARER is rarer than the background. Such a body can add little phase.
RARER = 8
#: The radii, in wavelengths, and the number of indices, of the discs that stand for a body's parts.
PART_RADII, PART_INDICES = (0.25, 0.33, 0.42, 0.53), 7
#: Each such disc is kept in its PLACES best places, and a guess has at most PARTS of them.
PLACES, PARTS = 24, 4
#: The image of rank n among the minima is varied with a probability ∝ (1 − FAVOUR)ⁿ.
FAVOUR = 0.3


def extent(data: FrequencyData) -> tuple[Array, float]:
    """The centre (2,) and the radius of the region that the scattered waves come from.

    Each shot's Φ is sent back from the side that has more transducers. Whatever the contrast, all
    those beams cross inside the body's convex hull, and ever fewer of them outside it.
    """
    own, spacing = data.grid, max(data.background.period / 4, data.grid.spacing)
    grid = Grid(tuple(np.ceil(own.sides / spacing).astype(int)), spacing, own.center)
    points = grid.points()
    sides = (data.survey.receivers, data.field), (data.survey.emitters, data.field.T)
    side, field = max(sides, key=lambda pair: len(pair[1]))
    some = evenly(len(field), 2 * TRANSDUCERS)
    waves = side[some].quick_field(data.k, points)
    shots = field[np.ix_(some, evenly(field.shape[1], TRANSDUCERS))]
    brightness = column_energy(shots.conj().T @ waves) / column_energy(waves)
    # A sparse array adds speckle, on a floor that is the same everywhere.
    brightness = ndimage.gaussian_filter(brightness.reshape(grid.shape), 1.0).ravel()
    bright = points[brightness >= (brightness.max() + brightness.min()) / 2]
    # A uniform disc's radius is √2 times the RMS distance from its centre.
    return bright.mean(axis=0), float(np.sqrt(2 * bright.var(axis=0).sum()) + spacing / 2)


class Guesses:
    """For a body near `centre` (2,) of about that `radius`. The `outlines` are in the coarse grid's
    shape, and give each voxel's share of the body."""

    def __init__(
        self, model: CoarseModel, centre: Array, radius: float, outlines: list[Array]
    ) -> None:
        self.model, self.centre, self.radius, self.outlines = model, centre, radius, outlines
        self._random = np.random.default_rng(0)
        self._shapes = 0

    def _disc(self, centre: Array, radius: float) -> Array:
        grid = self.model.grid
        away = np.linalg.norm(grid.points() - centre, axis=1).reshape(grid.shape)
        return np.clip((radius - away) / grid.spacing + 0.5, 0, 1)

    def shape(self) -> Body:
        """A disc or an outline. Steps of the golden ratio spread their phases evenly."""
        model, random, number = self.model, self._random, self._shapes
        self._shapes += 1
        if self.outlines and number % 3 == 2:
            shares = self.outlines[random.integers(len(self.outlines))]
        else:
            centre = self.centre + random.normal(0, 0.15 * self.radius, 2)
            shares = self._disc(centre, random.uniform(0.45, 0.85) * self.radius)
        across = 2 * model.kh * np.sqrt(max(shares.sum(), 1) / np.pi)
        most = max(PHASES[1], 1.2 * model.kh * self.radius / model.grid.spacing)
        phase = PHASES[0] + (most - PHASES[0]) * ((number + 0.5) * (np.sqrt(5) - 1) / 2 % 1)
        if model.largest[1] <= 0 or (number % RARER == RARER - 1 and model.largest[-1] > 0):
            return Body(random.uniform(0.4, 0.9) * shares, -1)
        return Body(((1 + phase / across) ** 2 - 1) * shares, 1)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Small discs where they fit best alone: their sizes, and their Φ."""
        model, period = self.model, self.model.problem.frequencies[0].background.period
        middle = model.grid.points()[
            np.ravel_multi_index(np.array(model.grid.shape) // 2, model.grid.shape)
        ]
        found = [
            placed
            for radius in PART_RADII
            for index in 1
            + np.linspace(0.25, 0.9, PART_INDICES) * (np.sqrt(1 + model.largest[1]) - 1)
            for placed in model.best_places(
                (index**2 - 1) * self._disc(middle, radius * period), PLACES
            )
        ]
        sizes, fields = map(np.array, zip(*found, strict=True))
        return sizes, fields

    def parts(self) -> Body:
        """Separate discs, each chosen among those that best explain what the others have left."""
        if self.model.largest[1] <= 0:
            return self.shape()
        sizes, fields = self._parts
        size, left = np.zeros(sizes.shape[1:]), self.model.field
        for number in range(PARTS):
            misfits = np.linalg.norm(left - fields, axis=(1, 2))
            misfits[np.any(sizes * size > size.max() * sizes / 2, axis=(1, 2))] = np.inf
            chosen = np.argsort(misfits)[
                self._rank(len(misfits), FAVOUR if number else FAVOUR / 10)
            ]
            if number and misfits[chosen] > self._random.uniform(1, 1.15) * np.linalg.norm(left):
                break
            size, left = np.maximum(size, sizes[chosen]), left - fields[chosen]
        return Body(size, 1)

    def _rank(self, count: int, favour: float = FAVOUR) -> int:
        return min(self._random.geometric(favour), count) - 1

    def varied(self, minima: list[Body]) -> Body:
        """One of the better `minima`, with another phase: mixed, levelled, or filled."""
        random, parent, other = self._random, *(minima[self._rank(len(minima))] for _ in range(2))
        sign = parent.sign
        excess, second = (
            sign * (np.sqrt(np.maximum(1 + own.contrast.real, 0)) - 1) for own in (parent, other)
        )
        excess = ndimage.gaussian_filter(excess, random.uniform(0.5, 1.5))
        top, level = height(excess), random.uniform(0.15, 0.6)
        inside = ndimage.binary_erosion(ndimage.binary_fill_holes(excess > level * top))
        excess = random.choice(
            [
                (excess + ndimage.gaussian_filter(second, 0.7)) / 2,
                top * np.clip(excess / (level * top or 1), 0, 1) ** 2,
                top * ndimage.gaussian_filter(1.0 * inside, 0.5),
            ]
        )
        index = np.maximum(1 + sign * excess * np.exp(random.uniform(-0.45, 0.45)), 0)
        return replace(parent, size=(index**2 - 1) / parent.unit.real)
