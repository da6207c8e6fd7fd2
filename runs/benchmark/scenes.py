"""The scoreboard's scenes. A recipe fixes the kind of scene, and a seed draws the rest.

Recipes are worked out in voxels, around the origin. The finished scene is then moved, and put into
one of several units of length.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from bodies import Array, Section
from numpy.random import Generator
from series import cylinder_field, sphere_field

from dctmc_cli import api

#: The voxel side in the scene's unit, as for a model, ultrasound, microwaves and a seismic survey.
SPACINGS = (1.0, 4e-4, 2.5, 12.5)
#: A contrast at which waves scatter only once. As a power of two, it divides out exactly.
FAINT = 2.0**-20


def layout(shape: Any, wavenumbers: Any, sources: Any, detectors: Any = None) -> Section:
    return {
        "grid": {"shape": [int(n) for n in shape], "spacing": 1},
        "medium": {"wavenumber": np.atleast_1d(wavenumbers).tolist()},
        "sources": sources,
        "detectors": detectors or sources,
    }


def points_on_ring(count: int, radius: float) -> Section:
    return {"kind": "ring", "count": int(count), "radius": float(radius)}


def line(count: int, start: Any, end: Any) -> Section:
    return {"kind": "line", "count": count, "start": list(start), "end": list(end)}


def ring(random: Generator) -> Section:
    n = random.integers(30, 41)
    return layout(
        (n, n), random.uniform(0.45, 0.65), points_on_ring(random.integers(44, 65), 0.85 * n)
    )


def plane_waves(random: Generator) -> Section:
    shape, waves = random.integers(28, 39, 2), {"kind": "plane-wave", "count": 28}
    return layout(shape, random.uniform(0.35, 0.5), waves, points_on_ring(40, 1.2 * shape.max()))


def wide_ring(random: Generator) -> Section:
    n = random.integers(60, 81)
    return layout(
        (n, n), random.uniform(0.65, 0.8), points_on_ring(random.integers(72, 97), 0.85 * n)
    )


def wide_waves(random: Generator) -> Section:
    n, waves = random.integers(60, 81), {"kind": "plane-wave", "count": 40}
    return layout((n, n), random.uniform(0.65, 0.8), waves, points_on_ring(110, 0.8 * n))


def few_views(random: Generator) -> Section:
    n, k = random.integers(28, 37), random.uniform(0.45, 0.6)
    return layout(
        (n, n), k * np.array([0.35, 0.65, 1]), points_on_ring(8, 4 * n), points_on_ring(60, 4.4 * n)
    )


def wells(random: Generator) -> Section:
    nx, ny = random.integers(22, 29), random.integers(32, 41)
    x, y, k = 0.5 * nx + 3.2, 0.7 * ny, random.uniform(0.5, 0.65)
    sides = line(20, (-x, -y), (-x, y)), line(36, (x, -y), (x, y))
    return layout((nx, ny), k * np.array([0.4, 0.7, 1]), *sides)


def one_line(random: Generator) -> Section:
    nx, ny, k = random.integers(30, 37), random.integers(18, 25), random.uniform(0.5, 0.65)
    row = line(44, (-nx, -ny / 2 - 2.3), (nx, -ny / 2 - 2.3))
    return layout((nx, ny), k * np.array([0.2, 0.5, 1]), row)


def _plane(shape: Any, spacing: float, z: float) -> Section:
    return {"kind": "plane", "shape": [int(n) for n in shape], "spacing": spacing, "z": float(z)}


def planes(random: Generator) -> Section:
    shape = np.array([*random.integers(11, 15, 2), random.integers(7, 10)])
    z, spacing = shape[2] / 2 + random.uniform(0.5, 1.5), random.uniform(1.1, 1.4)
    sides = (_plane(shape[:2] + 3, spacing, side * z) for side in (-1, 1))
    return layout(shape, random.uniform(0.12, 0.3), *sides)


def one_plane(random: Generator) -> Section:
    shape = np.array([*random.integers(11, 14, 2), 6])
    return layout(shape, random.uniform(0.35, 0.5), _plane(shape[:2], 1.6, -3.8))


def sphere(random: Generator) -> Section:
    n = random.integers(11, 14)
    around = {"kind": "sphere", "count": int(random.integers(110, 150)), "radius": 1.0 * n}
    return layout((n, n, n), random.uniform(0.55, 0.7), around)


def boreholes(random: Generator) -> Section:
    holes = [line(18, (x, y, -10), (x, y, 10)) for x in (-5.6, 5.6) for y in (-5.6, 5.6)]
    return layout((10, 10, 12), random.uniform(0.55, 0.7) * np.array([0.5, 1]), holes)


def _body(kind: str, center: Array, value: float, **size: Any) -> Section:
    sizes = {key: np.asarray(length).tolist() for key, length in size.items()}
    return {"kind": kind, "center": center.tolist(), "value": float(value)} | sizes


def _apart(random: Generator, shape: Array, count: int) -> Array:
    """Centres (count, ndim) around the middle of the grid."""
    angles = 2 * np.pi * (random.random() + np.arange(count) / count)
    around = [np.cos(angles), np.sin(angles), random.uniform(-0.4, 0.4, count)]
    return 0.22 * shape * np.transpose(around[: len(shape)])


def blocks(random: Generator, shape: Array) -> list[Section]:
    """Compact and sharp: boxes and balls that are not aligned with the voxels."""
    bodies, least = [], max(1.5, 0.09 * shape.min())
    for index, center in enumerate(_apart(random, shape, random.integers(2, 4))):
        half = least * random.uniform(1, 1.6, len(shape))
        value = random.uniform(0.4, 0.9) if index else 1
        if random.random() < 0.5:
            bodies.append(_body("box", center, value, size=2 * half))
        else:
            bodies.append(_body("sphere", center, value, radius=half))
    return bodies


def blobs(random: Generator, shape: Array) -> list[Section]:
    """Compact and smooth."""
    widths = max(1.1, 0.06 * shape.min()) * random.uniform(1, 1.5, (2, len(shape)))
    values = 1, random.uniform(0.4, 0.9)
    parts = zip(_apart(random, shape, 2), values, widths, strict=True)
    return [_body("gaussian", center, value, width=width) for center, value, width in parts]


def organ(random: Generator, shape: Array) -> list[Section]:
    """Field-filling and sharp: a large body with inclusions of both signs."""
    outer = _body("sphere", 0 * shape, 0.55, radius=shape * random.uniform(0.4, 0.46, len(shape)))
    radii = np.maximum(1.6, shape.min() * random.uniform(0.08, 0.15, 2))
    parts = zip(0.9 * _apart(random, shape, 2), (1, -0.25), radii, strict=True)
    return [outer, *(_body("sphere", at, value, radius=radius) for at, value, radius in parts)]


def clouds(random: Generator, shape: Array) -> list[Section]:
    """Field-filling and smooth, of both signs."""
    widths = shape * random.uniform(0.09, 0.14, (3, len(shape)))
    parts = zip(0.8 * _apart(random, shape, 3), (0.7, -0.4, 1), widths, strict=True)
    return [_body("gaussian", center, value, width=width) for center, value, width in parts]


def ball(random: Generator, shape: Array) -> list[Section]:
    """One uniform disc or sphere, whose field is a series."""
    radius = shape.min() * random.uniform(0.24, 0.33)
    return [_body("sphere", shape * random.uniform(-0.1, 0.1, len(shape)), 1, radius=radius)]


@dataclass(frozen=True)
class Recipe:
    """`phase` is about the largest that the target adds to a wave, in radians; negative is fast.

    The data come from a `finer` grid, a `series`, or the inversion's own model (`exact`).
    """

    layout: Callable[[Generator], Section]
    target: Callable[[Generator, Array], list[Section]]
    phase: float
    noise: float
    gaps: float = 0.0
    data: Literal["finer", "series", "exact"] = "finer"

    @property
    def name(self) -> str:
        words = [self.layout.__name__, self.target.__name__, f"{self.phase:g}rad"]
        words += [f"{100 * self.noise:g}%" if self.data != "exact" else "exact"]
        return "-".join(words + ["gaps"] * bool(self.gaps)).replace("_", "-")


RECIPES = (
    Recipe(ring, blocks, 0.4, 0.03),
    Recipe(ring, blocks, 2.2, 0.01),
    Recipe(ring, blobs, 1.5, 0.003, gaps=0.2),
    Recipe(ring, organ, -1.2, 0.01),
    Recipe(ring, organ, 2.8, 0.001),
    Recipe(ring, clouds, 0.6, 0.0),
    Recipe(ring, ball, 3.5, 0.0, data="series"),
    Recipe(ring, blocks, 1.5, 0.0, data="exact"),
    Recipe(plane_waves, blocks, 2.6, 0.003),
    Recipe(plane_waves, blobs, -0.5, 0.01),
    Recipe(plane_waves, clouds, 2.5, 0.01),
    Recipe(plane_waves, ball, 1.5, 0.03, gaps=0.3, data="series"),
    # From an empty image, a descent skips a cycle on each of these.
    Recipe(wide_ring, ball, 7, 0.01, data="series"),
    Recipe(wide_ring, organ, -6.5, 0.03),
    Recipe(wide_ring, clouds, 6, 0.003, gaps=0.2),
    Recipe(wide_waves, ball, -6, 0.01, gaps=0.1, data="series"),
    Recipe(wide_waves, organ, 8, 0.01),
    Recipe(few_views, blocks, 2.5, 0.02, gaps=0.1),
    Recipe(few_views, organ, 1.0, 0.01),
    Recipe(wells, blocks, -0.7, 0.02, gaps=0.05),
    Recipe(wells, clouds, 1.5, 0.005),
    Recipe(one_line, blocks, 0.6, 0.01),
    Recipe(one_line, ball, 1.2, 0.003, data="series"),
    Recipe(planes, blocks, 0.15, 0.01),
    Recipe(planes, blocks, 1.5, 0.001),
    Recipe(planes, blocks, 0.6, 0.003, gaps=0.2),
    Recipe(planes, blobs, 0.8, 0.01),
    Recipe(planes, ball, 1.2, 0.0, data="series"),
    Recipe(planes, blocks, 2.0, 0.0, data="exact"),
    Recipe(one_plane, blocks, 0.5, 0.003),
    Recipe(sphere, blocks, 1.2, 0.01),
    Recipe(sphere, organ, 0.8, 0.03),
    Recipe(sphere, ball, -0.8, 0.003, data="series"),
    Recipe(boreholes, blobs, 0.6, 0.01),
)


def _contrast(config: Section, phase: float) -> float:
    """χ₀ that gives that phase across the thickest part of the target, at the highest k."""
    # Only the voxels' values are wanted, and a faint copy of the target is quick to simulate.
    faint = config | {"target": config["target"] | {"contrast": FAINT}, "noise": {"level": 1}}
    thickness = np.abs(api.simulate(faint).truth.chi.sum(axis=-1)).max() / FAINT
    index = max(0.5, 1 + phase / (max(config["medium"]["wavenumber"]) * thickness))
    return float((index**2 - 1) / (4 * np.pi))


def _clean(recipe: Recipe, config: Section) -> api.Dataset:
    """The scene's data without noise, in voxels."""
    if recipe.data != "series":
        factor = 1 if recipe.data == "exact" else 5 - len(config["grid"]["shape"])
        # A trace of noise lets the forward solve stop well short of round-off.
        noise = {"level": 1e-2 * recipe.noise}
        return api.simulate(
            api.load_config(config | {"simulation": {"refine": factor}, "noise": noise})
        )
    made, (body,) = api.simulate(config | {"noise": {"level": 1}}), config["target"]["shapes"]
    survey, wavenumbers = made.measurements.survey, made.measurements.wavenumbers
    given = body["radius"], config["target"]["contrast"], body["center"]
    series = sphere_field if survey.ndim == 3 else cylinder_field
    waves = {"plane_waves": True} if survey.plane_waves else {}
    fields = [series(k, *given, survey.sources, survey.detectors, **waves) for k in wavenumbers]
    return api.Dataset(replace(made.measurements, scattered=np.array(fields)), made.truth)


def draw(recipe: Recipe, seed: int) -> tuple[Section, api.Dataset]:
    """A config that gives only the grid, and the data with their truth."""
    random = np.random.default_rng([seed, zlib.crc32(recipe.name.encode())])
    config = recipe.layout(random)
    shape = config["grid"]["shape"]
    config["target"] = {"shapes": recipe.target(random, np.array(shape))}
    config["target"]["contrast"] = _contrast(config, recipe.phase)
    clean = _clean(recipe, config)
    assert clean.truth is not None
    survey, field = clean.measurements.survey, clean.measurements.scattered.copy()
    size = recipe.noise * np.sqrt(np.mean(np.abs(field) ** 2, axis=(1, 2), keepdims=True) / 2)
    field += size * (random.standard_normal(field.shape) + 1j * random.standard_normal(field.shape))
    field[:, random.random(field.shape[1:]) < recipe.gaps] = np.nan

    spacing = float(random.choice(SPACINGS))
    center = spacing * random.integers(-40, 41, len(shape))
    known = {"grid": {"shape": shape, "spacing": spacing, "center": center.tolist()}}
    grid = api.load_config(known).grid.build()
    wavenumbers = clean.measurements.wavenumbers / spacing
    if survey.plane_waves:
        sources = survey.sources
        field *= np.exp(1j * np.outer(wavenumbers, sources @ center))[:, None]
    else:
        sources = center + spacing * survey.sources
        field /= spacing**grid.ndim
    moved = replace(survey, sources=sources, detectors=center + spacing * survey.detectors)
    data = api.Dataset(
        replace(clean.measurements, survey=moved, wavenumbers=wavenumbers, scattered=field),
        replace(clean.truth, grid=grid),
        model_grid=grid if recipe.data == "exact" else None,
    )
    return known, data
