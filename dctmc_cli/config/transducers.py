"""Arrangements of sources and detectors. Angles are in degrees, anticlockwise from +x."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dctmc_cli.config.camera import CameraSection
from dctmc_cli.config.fields import Count, Point, Positive, Real, Section, key_error, kinded
from dctmc_cli.numerics import Array


def _circle(degrees: Array, ndim: int) -> Array:
    """Unit vectors (n, ndim) in the xy-plane."""
    angles = np.radians(degrees)
    return np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)][:ndim], axis=1)


def _spiral(count: int) -> Array:
    """Unit vectors (count, 3) spread evenly over the sphere, by the golden angle."""
    z = 1 - (2 * np.arange(count) + 1) / count
    around = _circle(np.arange(count) * 180 * (3 - np.sqrt(5)), 2)
    return np.column_stack([np.sqrt(1 - z**2)[:, None] * around, z])


def vector(values: list[float] | None, ndim: int, key: str) -> Array:
    """A point with one entry for each axis of the grid; the origin if it is not given."""
    if values is not None and len(values) != ndim:
        raise ValueError(f"{key} has {len(values)} entries but the grid is {ndim}D; give {ndim}")
    return np.zeros(ndim) if values is None else np.array(values, float)


class _Counted(Section):
    count: Count
    """How many points."""

    def size(self) -> int:
        return self.count


class Plane(Section):
    """A rectangular mesh, normal to whichever of x, y and z is given. In 2D it is a row."""

    kind: Literal["plane"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=2)]
    """The points along each of the remaining axes."""
    spacing: Positive
    """Between neighbours."""
    x: Real | None = None
    """Where it crosses the x axis."""
    y: Real | None = None
    """Or the y axis."""
    z: Real | None = None
    """Or the z axis."""
    center: list[Real] | None = None
    """The middle of the mesh, along the remaining axes."""

    @model_validator(mode="after")
    def _one_normal(self) -> Self:
        if len(self.given("x", "y", "z")) != 1:
            raise key_error("z", "give exactly one of x, y and z: where the plane lies")
        return self

    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, ndim: int) -> Array:
        (normal,) = self.given("x", "y", "z")
        axis = "xyz".index(normal)
        if len(self.shape) != ndim - 1 or axis >= ndim:
            raise ValueError(
                f"a plane on a {ndim}D grid takes {ndim - 1} entries in shape and one of "
                f"{', '.join('xyz'[:ndim])}; in 2D, kind: line or ring may suit better"
            )
        center = self.center or [0.0] * (ndim - 1)
        if len(center) == ndim:
            center = center[:axis] + center[axis + 1 :]
        if len(center) != ndim - 1:
            raise ValueError(f"center takes {ndim - 1} entries, along the plane")
        axes = [
            c + self.spacing * (np.arange(n) - (n - 1) / 2)
            for n, c in zip(self.shape, center, strict=True)
        ]
        axes.insert(axis, np.array([getattr(self, normal)]))
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)


class Line(_Counted):
    """Evenly spaced points from `start` to `end`, such as a well."""

    kind: Literal["line"]
    start: Point
    """The first point."""
    end: Point
    """The last."""

    def points(self, ndim: int) -> Array:
        return np.linspace(
            vector(self.start, ndim, "start"), vector(self.end, ndim, "end"), self.count
        )


class Ring(_Counted):
    """A full circle in the xy-plane."""

    kind: Literal["ring"]
    radius: Positive
    """Of the circle."""
    center: Point | None = None
    """The origin by default."""
    start_angle: Real = 0.0
    """Of the first point."""

    def points(self, ndim: int) -> Array:
        angles = self.start_angle + 360 * np.arange(self.count) / self.count
        return vector(self.center, ndim, "center") + self.radius * _circle(angles, ndim)


class Arc(_Counted):
    """Part of a circle in the xy-plane, with both ends included."""

    kind: Literal["arc"]
    radius: Positive
    """Of the circle."""
    start_angle: Real
    """Of the first point."""
    end_angle: Real
    """Of the last."""
    center: Point | None = None
    """The origin by default."""

    def points(self, ndim: int) -> Array:
        angles = np.linspace(self.start_angle, self.end_angle, self.count)
        return vector(self.center, ndim, "center") + self.radius * _circle(angles, ndim)


class Sphere(_Counted):
    """Points spread evenly over a sphere."""

    kind: Literal["sphere"]
    radius: Positive
    """Of the sphere."""
    center: Point | None = None
    """The origin by default."""

    def points(self, ndim: int) -> Array:
        if ndim != 3:
            raise ValueError("a sphere needs a 3D grid; in 2D use kind: ring")
        return vector(self.center, ndim, "center") + self.radius * _spiral(self.count)


class Points(Section):
    """A list of positions."""

    kind: Literal["points"]
    positions: Annotated[list[Point], Field(min_length=1)]
    """Each with an entry for each axis."""

    def size(self) -> int:
        return len(self.positions)

    def points(self, ndim: int) -> Array:
        return np.array([vector(p, ndim, f"positions.{i}") for i, p in enumerate(self.positions)])


class PlaneWaves(Section):
    """Sources e^{ik d·r}: `count` directions d spread evenly, or a list of them."""

    kind: Literal["plane-wave"]
    count: Count | None = None
    """The number of plane waves, spread evenly."""
    directions: Annotated[list[Point], Field(min_length=1)] | None = None
    """Or these directions of travel."""
    angles: Annotated[list[Real], Field(min_length=1)] | None = None
    """Or these angles in the xy-plane."""
    tilt: Annotated[Real, Field(gt=0, lt=90)] | None = None
    """The `count` directions lie on a cone this far from +z; in 2D, on a fan about +y."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if len(self.given("count", "directions", "angles")) != 1:
            raise key_error("count", "give exactly one of count, directions and angles")
        if self.tilt and not self.count:
            raise key_error("tilt", "goes with count")
        if not all(any(direction) for direction in self.directions or []):
            raise key_error("directions", "a direction cannot be the zero vector")
        return self

    def size(self) -> int:
        return self.count or len(self.directions or self.angles or [])

    def points(self, ndim: int) -> Array:
        if self.directions:
            rows = np.array([vector(d, ndim, "each direction") for d in self.directions])
            return rows / np.linalg.norm(rows, axis=1, keepdims=True)
        if self.angles:
            return _circle(np.array(self.angles), ndim)
        count = self.size()
        if self.tilt and ndim == 2:
            return _circle(90 + np.linspace(self.tilt, -self.tilt, count), 2)
        if self.tilt:
            along, across = _circle(np.array([self.tilt]), 2)[0]
            return across * _circle(360 * np.arange(count) / count, 3) + [0, 0, along]
        return _spiral(count) if ndim == 3 else _circle(360 * np.arange(count) / count, 2)


class Union(Section):
    """Several arrangements, one after the other. A plain list means the same."""

    kind: Literal["union"]
    parts: Annotated[list["Arrangement"], Field(min_length=1)]
    """Each is any of these kinds."""

    def size(self) -> int:
        return sum(part.size() for part in self.parts)

    def points(self, ndim: int) -> Array:
        return np.concatenate([part.points(ndim) for part in self.parts])


def _arrangement(value: Any) -> Any:
    return {"kind": "union", "parts": value} if isinstance(value, list) else kinded(value)


Arrangement = Annotated[
    Plane | Line | Ring | Arc | Sphere | Points | PlaneWaves | Union,
    Field(discriminator="kind"),
    BeforeValidator(_arrangement),
]
Union.model_rebuild()
Detectors = Annotated[
    Plane | Line | Ring | Arc | Sphere | Points | PlaneWaves | Union | CameraSection,
    Field(discriminator="kind"),
    BeforeValidator(_arrangement),
]


def wave_kinds(arrangement: Detectors) -> set[bool]:
    """For each part, whether it is plane waves."""
    if isinstance(arrangement, Union):
        return set().union(*map(wave_kinds, arrangement.parts))
    return {isinstance(arrangement, PlaneWaves)}
