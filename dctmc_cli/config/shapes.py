"""The shapes of users' targets, and how they are painted onto voxels."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dctmc_cli.config.fields import Complex, Lossy, Point, Positive, key_error, kinded, listed
from dctmc_cli.config.materials import Dispersive, Permittivity
from dctmc_cli.config.transducers import vector
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

#: A voxel that a boundary may cross is sampled at SAMPLES points along each axis.
SAMPLES = 8
_CONTRAST_KEYS = ("value", "permittivity", "wave_speed", "absorption")
#: The keys that say what a shape is made of, and not where it is.
MATERIAL_KEYS = (*_CONTRAST_KEYS, "density", "scattering", "q", "db_per_cm_mhz", "conductivity")

Lengths = Annotated[list[Positive], Field(min_length=1, max_length=3), BeforeValidator(listed)]


def _per_axis(lengths: list[float], ndim: int, key: str) -> Array:
    return vector(lengths * ndim if len(lengths) == 1 else lengths, ndim, key)


class _Body(Lossy):
    center: Point | None = None
    """The origin by default."""
    value: Complex | None = None
    """χ inside, in units of target.contrast if that is given. The default is 1."""
    permittivity: Permittivity | None = None
    """ε inside, instead of `value`. It is relative to the background; or with medium.permittivity,
    to the vacuum, and may then have poles."""
    wave_speed: Positive | None = None
    """The wave speed inside, instead of `value`."""
    density: Positive | None = None
    """ρ inside, over the background's unless medium.density gives that."""
    absorption: Positive | None = None
    """For diffuse light, μa inside, instead of `value`."""
    scattering: Positive | None = None
    """For diffuse light, μs′ inside. Unless some shape has one, D is the bulk's throughout."""

    @model_validator(mode="after")
    def _one_material(self) -> Self:
        if len(keys := self.given(*_CONTRAST_KEYS)) > 1:
            raise key_error(keys[1], f"give only one of {', '.join(_CONTRAST_KEYS)}")
        return self

    def chi(self, contrast: complex | None, background_speed: float | None) -> complex:
        """χ inside, from ε = 1 + 4πχ = (c₀/c)², before any stated loss."""
        if isinstance(permittivity := self.permittivity, Dispersive):
            raise ValueError("a permittivity with poles needs medium.permittivity; add that")
        if self.wave_speed is not None:
            if background_speed is None:
                raise ValueError("a shape's wave_speed needs medium.wave_speed; add that")
            permittivity = (background_speed / self.wave_speed) ** 2
        if permittivity is not None:
            return (permittivity - 1) / (4 * np.pi)
        if (
            contrast is None
            and self.value is None
            and (self.density or self.scattering or self.loss())
        ):
            return 0
        return (1 if contrast is None else contrast) * (1 if self.value is None else self.value)

    def offsets(self, points: Array) -> Array:
        """From its centre. Each axis is contiguous, which makes the sums over the axes quick."""
        return np.subtract(points, vector(self.center, points.shape[1], "center"), order="F")

    def depth(self, points: Array) -> Array:
        """How far inside each point (n, ndim) is: negative outside, and never an overestimate."""
        raise NotImplementedError

    def cover(self, points: Array) -> Array:
        """The share (n,) of the shape's material at each point."""
        return self.depth(points) > 0


class Box(_Body):
    """A box along the axes."""

    kind: Literal["box"]
    size: Lengths
    """The full length of the sides: one number, or one for each axis."""

    def depth(self, points: Array) -> Array:
        half = _per_axis(self.size, points.shape[1], "size") / 2
        return np.min(half - np.abs(self.offsets(points)), axis=1)


class Ball(_Body):
    """A sphere, in 2D a disc; with a radius for each axis, an ellipsoid."""

    kind: Literal["sphere"]
    radius: Lengths
    """One number, or one for each axis."""

    def depth(self, points: Array) -> Array:
        radii = _per_axis(self.radius, points.shape[1], "radius")
        return radii.min() * (1 - np.linalg.norm(self.offsets(points) / radii, axis=1))


class Cylinder(_Body):
    """A cylinder, endless unless it has a `height`; in 2D a disc."""

    kind: Literal["cylinder"]
    radius: Positive
    """Across its axis."""
    height: Positive | None = None
    """Its full length."""
    axis: Literal["x", "y", "z"] = "z"
    """The one that it runs along."""

    def depth(self, points: Array) -> Array:
        across = [*self.offsets(points).T, 0.0][:3]
        along = across.pop("xyz".index(self.axis))
        radial = self.radius - np.sqrt(across[0] ** 2 + across[1] ** 2)
        return np.minimum(radial, self.height / 2 - np.abs(along)) if self.height else radial


class Polygon(_Body):
    """A polygon in x and y; in 3D a prism along z, endless unless it has a `height`."""

    kind: Literal["polygon"]
    vertices: Annotated[
        list[Annotated[Point, Field(max_length=2)]], Field(min_length=3, max_length=1000)
    ]
    """Its corners [x, y] in order, either way round, relative to `center`."""
    height: Positive | None = None
    """Its full length."""

    def depth(self, points: Array) -> Array:
        x, y, *z = self.offsets(points).T
        corners, places = np.array(self.vertices) @ [1, 1j], x + 1j * y
        nearest, inside = np.full(len(points), np.inf), np.zeros(len(points), bool)
        for start, end in zip(corners, np.roll(corners, -1), strict=True):
            if start != end:
                # In the edge's own frame it runs from 0 to 1.
                own = (places - start) / (end - start)
                distance = abs(end - start) * np.abs(own - np.clip(own.real, 0, 1))
                nearest = np.minimum(nearest, distance)
                # A point is inside if the ray from it along +x crosses an odd number of edges.
                spanned = (y < start.imag) != (y < end.imag)
                inside ^= spanned & ((own.imag > 0) == (end.imag > start.imag))
        depth = np.where(inside, nearest, -nearest)
        return np.minimum(depth, self.height / 2 - np.abs(z[0])) if z and self.height else depth


class Gaussian(_Body):
    """A smooth blob, exp(−r²/2·width²), cut off where it falls below 10⁻⁴."""

    kind: Literal["gaussian"]
    width: Lengths
    """The standard deviation, or one for each axis."""

    def depth(self, points: Array) -> Array:
        return np.full(len(points), np.inf)

    def cover(self, points: Array) -> Array:
        scaled = self.offsets(points) / _per_axis(self.width, points.shape[1], "width")
        return np.maximum(np.exp(-np.sum(scaled**2, axis=1) / 2) - 1e-4, 0) / (1 - 1e-4)


Shape = Annotated[
    Box | Ball | Cylinder | Polygon | Gaussian, Field(discriminator="kind"), BeforeValidator(kinded)
]


def paint(grid: Grid, background: complex, layers: list[tuple[Shape, complex]]) -> Array:
    """χ in the grid's shape, each (shape, χ) covering those before it, averaged over each voxel."""

    def at(points: Array) -> Array:
        chi = np.full(len(points), background, complex)
        for shape, value in layers:
            cover = shape.cover(points)
            if cover.dtype != bool:
                chi += cover * (value - chi)
            chi[cover == 1] = value
        return chi

    centres = np.array(np.meshgrid(*grid.axes(), indexing="ij")).reshape(grid.ndim, -1).T
    chi = at(centres)
    reach = np.linalg.norm(grid.steps) / 2
    crossed = np.zeros(grid.size, bool)
    for shape, _ in layers:
        crossed |= np.abs(shape.depth(centres)) < reach
    inside = (
        replace(grid, shape=(1,) * grid.ndim, center=(0.0,) * grid.ndim).refined(SAMPLES).points()
    )
    for voxels in np.array_split(np.flatnonzero(crossed), crossed.sum() // 1000 + 1):
        samples = np.add(centres.T[:, voxels, None], inside.T[:, None], order="C")
        samples = samples.reshape(grid.ndim, -1).T
        chi[voxels] = at(samples).reshape(len(voxels), len(inside)).mean(axis=1)
    return chi.reshape(grid.shape)
