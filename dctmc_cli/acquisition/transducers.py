"""Kinds of source and receiver. By reciprocity, a receiver is known by the wave it would send."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.model.background import Background, BackgroundLike, as_background
from dctmc_cli.model.green import XI, quick_green
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array


class Transducers(ABC):
    """Several of one kind, each given by a row of `coordinates` (count, ndim)."""

    #: The power of a length that the coordinates have: 1 for positions, and 0 for directions.
    length_power: int

    def __init__(self, coordinates: Array) -> None:
        self.coordinates = coordinates

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.coordinates[which])

    @property
    def positions(self) -> Array:
        """Of those that have one (·, ndim)."""
        return self.coordinates[: len(self) * self.length_power]

    def unit(self, grid: Grid) -> float:
        """Their field over the same in units of the voxel side, which single precision can hold."""
        return float(grid.spacing ** (-grid.ndim * self.length_power))

    @abstractmethod
    def field(self, background: BackgroundLike, points: Array) -> Array:
        """The wave (count, n) of each at the points (n, ndim); NaN where it is infinite."""

    def on_lattice(self, k: complex, grid: Grid, dtype: type) -> Array:
        """The wave of the only one, over `unit`, in the grid's shape."""
        wave = np.nan_to_num(self.field(k, grid.points()))
        return (wave / self.unit(grid)).astype(dtype).reshape(grid.shape)

    def electric_field(self, k: complex, points: Array, nearest: float = 0.0) -> Array:
        """An antenna's vector (count, n, 3). No point is taken to be nearer than `nearest`."""
        raise NotImplementedError

    def quick_field(self, k: complex, points: Array) -> Array:
        """`field` in single precision, and up to a factor that depends on k alone."""
        return self.field(k, points).astype(np.complex64)

    def paths(self, points: Array) -> Array:
        """How far each one's wave has gone (count, n) when it reaches the points (n, ndim)."""
        return cdist(self.coordinates, points) if self.length_power else self.coordinates @ points.T

    @abstractmethod
    def power(self, background: Background, points: Array, nearest: float) -> Array:
        """Roughly |field|², quickly, with no point taken to be nearer than `nearest`."""

    @abstractmethod
    def towards(self, point: Array) -> Array:
        """The unit vectors (count, ndim) from a point to where their waves come from."""

    @abstractmethod
    def ray_starts(self, ends: Array, grid: Grid) -> Array:
        """Where the ray from each to each of the `ends` begins (ends, count, ndim)."""


class Points(Transducers):
    """Each sends G₀, and reads the field at its position."""

    length_power = 1

    def read(self, values_at: Callable[[Array], Any]) -> Any:
        """Their readings (r, count) of r fields, whose values (r, n) at n points are given."""
        return values_at(self.coordinates)

    def field(self, background: BackgroundLike, points: Array) -> Array:
        return self.read(lambda own: as_background(background).green(own, points).T).T

    def quick_field(self, k: complex, points: Array) -> Array:
        def waves(own: Array) -> Array:
            return quick_green(k, cdist(own, points).astype(np.float32), own.shape[1]).T

        return self.read(waves).T

    def on_lattice(self, k: complex, grid: Grid, dtype: type) -> Array:
        """In 3D. A node beside the point gets the mean over its cell."""
        kh, real = k * grid.spacing, np.finfo(dtype).dtype

        def wave(own: Array) -> Array:
            offsets = ((x - at) / grid.spacing for x, at in zip(grid.axes(), own[0], strict=True))
            x, y, z = np.ix_(*((offset**2).astype(real) for offset in offsets))
            distance = np.sqrt(x + y + z)
            field: Array = np.empty(grid.shape, dtype)
            field.real, field.imag = np.cos(kh.real * distance), np.sin(kh.real * distance)
            fading = np.exp(-kh.imag * distance) if kh.imag else 1
            return field * (fading / np.maximum(distance, 1 / XI)) * kh**2

        return self.read(wave)

    def power(self, background: Background, points: Array, nearest: float) -> Array:
        return background.power(self.coordinates, points, nearest)

    def towards(self, point: Array) -> Array:
        offsets = self.coordinates - point
        return offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-300)

    def ray_starts(self, ends: Array, grid: Grid) -> Array:
        return np.broadcast_to(self.coordinates, (len(ends), *self.coordinates.shape))


#: A face is summed over min(0.3·k·width + 3, MOST_PARTS) points along a side.
MOST_PARTS = 16


@dataclass(frozen=True)
class Face:
    """Flat, so wide, and square in 3D. It looks at the point `facing`, and has `parts` a side."""

    width: float
    facing: tuple[float, ...]
    parts: int

    @classmethod
    def for_wavenumber(cls, width: float, facing: Array, k: float) -> "Face":
        """With enough of Gauss's points for a wave that runs along it."""
        return cls(width, tuple(facing.tolist()), min(int(0.3 * k * width + 3), MOST_PARTS))


class Faces(Points):
    """Each sends, and reads, the mean over its face."""

    def __init__(self, coordinates: Array, face: Face) -> None:
        super().__init__(coordinates)
        self.face = face

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.coordinates[which], self.face)

    def read(self, values_at: Callable[[Array], Any]) -> Any:
        normals = self.towards(np.array(self.face.facing))
        if normals.shape[1] == 2:
            sides = [normals[:, ::-1] * [1, -1]]
        else:
            first = np.cross(normals, np.eye(3)[np.where(np.abs(normals[:, 2]) < 0.999, 2, 0)])
            first /= np.linalg.norm(first, axis=1, keepdims=True)
            sides = [first, np.cross(normals, first)]
        nodes, weights = np.polynomial.legendre.leggauss(self.face.parts)
        terms = (
            float(np.prod(weights[[*which]] / 2))
            * values_at(
                self.coordinates + self.face.width / 2 * np.tensordot(nodes[[*which]], sides, 1)
            )
            for which in itertools.product(range(len(nodes)), repeat=len(sides))
        )
        return sum(terms, next(terms))


class PlaneWaves(Transducers):
    """e^{ik d·r}, for unit directions of travel d."""

    length_power = 0

    def field(self, background: BackgroundLike, points: Array) -> Array:
        return np.exp(1j * as_background(background).k * (self.coordinates @ points.T))

    def power(self, background: Background, points: Array, nearest: float) -> Array:
        return np.exp(-2 * background.k.imag * (self.coordinates @ points.T))

    def towards(self, point: Array) -> Array:
        return -self.coordinates

    def ray_starts(self, ends: Array, grid: Grid) -> Array:
        reach = np.linalg.norm(ends - grid.center, axis=1) + grid.spacing * np.hypot.reduce(
            grid.shape
        )
        return ends[:, None] - reach[:, None, None] * self.coordinates
