"""Seeded bodies and arrays, and the exact field of several discs. It uses no dctmc code."""

from dataclasses import dataclass
from typing import Any

import measure  # noqa: F401  (puts the tests' series solutions on the path)
import numpy as np
from numpy.random import Generator
from scipy import special
from series import coefficients

Array = np.ndarray
Section = dict[str, Any]


@dataclass(frozen=True)
class Ball:
    """A disc or a sphere. Its `permittivity` and `density` are over the background's."""

    center: Array
    radius: float
    permittivity: complex
    density: float = 1.0

    @property
    def chi(self) -> complex:
        return (self.permittivity - 1) / (4 * np.pi)


def grid_of(shape: list[int], spacing: float, center: list[float] | None = None) -> Section:
    return {"shape": shape, "spacing": spacing, "center": center or [0.0] * len(shape)}


def voxel_centres(grid: Section, cuts: int = 1) -> Array:
    """(…, ndim), with each voxel cut that many times along each axis."""
    axes = [
        middle + grid["spacing"] * (np.arange(cuts * n) - (cuts * n - 1) / 2) / cuts
        for n, middle in zip(grid["shape"], grid["center"], strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def painted(grid: Section, balls: list[Ball], name: str = "chi", outside: float = 0.0) -> Array:
    """Each voxel's mean of that property. A ball covers those before it."""
    cuts = 12 // len(grid["shape"])
    points = voxel_centres(grid, cuts)
    image = np.full(points.shape[:-1], outside)
    for ball in balls:
        inside = np.linalg.norm(points - ball.center, axis=-1) < ball.radius
        image = np.where(inside, getattr(ball, name), image)
    blocks = image.reshape([m for n in grid["shape"] for m in (n, cuts)])
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)))


def two_discs(random: Generator, width: float, *permittivities: complex) -> list[Ball]:
    """A larger and a smaller one, a little apart, within a circle of that diameter."""
    large, small = width * random.uniform([0.22, 0.13], [0.26, 0.16])
    turn = random.uniform(0, 2 * np.pi)
    along = np.array([np.cos(turn), np.sin(turn)])
    places = (0.44 * width - large) * along, (small - 0.44 * width) * along
    parts = zip(places, (large, small), permittivities, strict=True)
    return [Ball(at, radius, 1 + (e - 1) * random.uniform(0.85, 1.15)) for at, radius, e in parts]


def uneven_ring(random: Generator, count: int, radius: float) -> Array:
    """Positions (count, 2) on a circle of about that radius, each a little off its even place."""
    turns = (
        2 * np.pi * (random.random() + (np.arange(count) + random.uniform(0, 0.3, count)) / count)
    )
    return radius * random.uniform(1, 1.08) * np.column_stack([np.cos(turns), np.sin(turns)])


def white(random: Generator, shape: tuple[int, ...]) -> Array:
    """Complex white noise of RMS 1."""
    return random.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def with_noise(random: Generator, field: Array, level: float) -> Array:
    """The level is relative to the RMS of each frequency of a field (frequencies, ·, ·)."""
    size = np.sqrt(np.mean(np.abs(field) ** 2, axis=(1, 2), keepdims=True))
    return field + level * size * white(random, field.shape)


def _outgoing(k: complex, offsets: Array, orders: Array) -> Array:
    """H_n(kr)·e^{inθ} (offsets, orders)."""
    z = offsets @ [1, 1j]
    return special.hankel1(orders, k * np.abs(z)[:, None]) * np.exp(
        1j * np.outer(np.angle(z), orders)
    )


def discs_field(k: complex, discs: list[Ball], sources: Array, detectors: Array) -> Array:
    """The scattered field (detectors, sources) of line sources (i/4)·H₀(kr), for separate discs.

    Disc j sends out Σ b_jn·H_n·e^{inθ}, where b_j = T_j·(a_j + Σ_l G_jl·b_l). T_j is its series,
    a_j the source's wave about its centre, and G_jl Graf's addition theorem.
    """
    top = int(abs(k) * max(disc.radius for disc in discs)) + 7
    n = np.arange(-top, top + 1)
    functions = special.jvp, special.h1vp
    own = np.concatenate(
        [coefficients(n, k, d.radius, d.chi, *functions, d.density) for d in discs]
    )[:, None]

    def translation(to: Ball, origin: Ball) -> Array:
        if to is origin:
            return np.zeros((len(n), len(n)))
        (waves,) = _outgoing(k, (to.center - origin.center)[None], np.arange(-2 * top, 2 * top + 1))
        return waves[2 * top + n - n[:, None]]

    coupling = np.block([[translation(to, origin) for origin in discs] for to in discs])
    incident = np.hstack([(-1.0) ** n * _outgoing(k, sources - d.center, -n) for d in discs]).T
    sent = np.linalg.solve(np.eye(len(own)) - own * coupling, own * incident)
    return 0.25j * np.hstack([_outgoing(k, detectors - d.center, n) for d in discs]) @ sent
