"""The scoreboard's scenes of real media: each is a whole config, with data from a finer grid.

The inversion gets only its grid and what a user would know: the medium, the start, the unknowns.
"""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scenes import Section, blocks, organ

from dctmc_cli import api

WATER, LIGHT = 1500.0, 2.998e8


def _restated(bodies: list[Section], spacing: float, **laws: Callable[[float], float]) -> list:
    """Bodies in voxels, scaled to that spacing. Each of the `laws` gives a key from the value."""
    return [
        {key: law(body["value"]) for key, law in laws.items()}
        | {"kind": body["kind"]}
        | {
            key: np.multiply(spacing, body[key]).tolist()
            for key in ("center", "size", "radius")
            if key in body
        }
        for body in bodies
    ]


def _in_a_ring(side: int, spacing: float, count: int, speed: float, kh: list[float]) -> Section:
    ring = {"kind": "ring", "count": count, "radius": 0.9 * side * spacing}
    return {
        "medium": {"wave_speed": speed, "frequency": [k * speed / 2 / np.pi / spacing for k in kh]},
        "grid": {"shape": [side, side], "spacing": spacing, "unit": "m"},
        "sources": ring,
        "detectors": ring,
    }


def te_blocks(random: Generator) -> Section:
    side = int(random.integers(30, 39))
    scene = _in_a_ring(side, 3e-3, 30, LIGHT, [0.15, 0.27, 0.42])
    scene["medium"]["polarization"] = "te"
    bodies = _restated(blocks(random, np.full(2, side)), 3e-3, permittivity=lambda v: 1 + 1.8 * v)
    return scene | {"target": {"shapes": bodies}}


def density_organ(random: Generator) -> Section:
    side = int(random.integers(34, 43))
    laws = {"wave_speed": lambda v: WATER * (1 + 0.07 * v), "density": lambda v: 1 + 0.2 * v * v}
    return _in_a_ring(side, 4e-4, 48, WATER, [0.3, 0.5, 0.75]) | {
        "target": {"shapes": _restated(organ(random, np.full(2, side)), 4e-4, **laws)},
        "solver": {"unknowns": ["chi", "density"]},
    }


def conducting_blocks(random: Generator) -> Section:
    side = int(random.integers(30, 39))
    laws = {"permittivity": lambda v: 1 + v, "conductivity": lambda v: 0.25 * (1.2 - v)}
    return _in_a_ring(side, 3e-3, 32, LIGHT, [0.22, 0.32, 0.45]) | {
        "target": {"shapes": _restated(blocks(random, np.full(2, side)), 3e-3, **laws)},
        "solver": {"absorption": "conductivity"},
    }


def _layers(tops: list[float], speeds: list[float]) -> list[Section]:
    return [
        {"kind": "box", "center": [0, top + 5e3], "size": [1e5, 1e4], "wave_speed": speed}
        for top, speed in zip(tops, speeds, strict=True)
    ]


def _lens(center: list[float], radius: list[float], speed: float) -> Section:
    return {"kind": "sphere", "center": center, "radius": radius, "wave_speed": speed}


def _line(count: int, start: list[float], end: list[float]) -> Section:
    return {"kind": "line", "count": count, "start": start, "end": end}


def marine_section(random: Generator) -> Section:
    """Seen from a free surface only. The start has the layers, blurred, and not the lenses."""
    tops = [120, random.uniform(260, 340), random.uniform(520, 600)]
    layers, shift = _layers(tops, [1750, 2100, 2700]), random.uniform(-150, 150)
    lenses = [
        _lens([shift - 380, 380], [200, 70], 1700),
        _lens([shift + 350, 440], [170, 130], 2800),
    ]
    return {
        "medium": {
            "wave_speed": WATER,
            "frequency": [3.2, 4.7, 6.9, 10],
            "free_surface": {"y": 0},
            "beyond_grid": "extend",
        },
        "grid": {"shape": [100, 36], "spacing": 20, "center": [0, 360], "unit": "m"},
        "target": {"shapes": layers + lenses},
        "initial": {
            "shapes": layers,
            "smoothing": 60,
            "fixed": [{"kind": "box", "center": [0, 60], "size": [1e5, 120]}],
        },
        "sources": _line(16, [-960, 27], [960, 27]),
        "detectors": _line(56, [-990, 33], [990, 33]),
        "missing": {"min_distance": 60},
    }


def layered_wells(random: Generator) -> Section:
    """Between two wells, in rock that absorbs and goes on. The start is the wells' own log."""
    layers = _layers([random.uniform(-35, -15), random.uniform(15, 35)], [2900, 3500])
    plume = _lens(random.uniform(-10, 10, 2).tolist(), [16, 9], 2450)
    return {
        "medium": {
            "wave_speed": 2400,
            "frequency": [55, 95, 150],
            "beyond_grid": "extend",
            "q": 60,
        },
        "grid": {"shape": [40, 60], "spacing": 2, "unit": "m"},
        "target": {"shapes": [*layers, plume]},
        "initial": {"shapes": layers},
        "sources": _line(16, [-37.5, -56], [-37.5, 56]),
        "detectors": _line(36, [37.5, -57], [37.5, 57]),
    }


def flaw_in_a_ball(random: Generator) -> Section:
    """In 3D, inside a body that is known."""
    ball = {"kind": "sphere", "radius": 5.4, "permittivity": 1.3}
    flaw = {"kind": "sphere", "center": random.uniform(-1.3, 1.3, 3).tolist(), "radius": 2.6}
    around = {"kind": "sphere", "count": 100, "radius": 12}
    return {
        "medium": {"wavenumber": 0.6},
        "grid": {"shape": [12, 12, 12], "spacing": 1},
        "target": {"shapes": [ball, flaw | {"permittivity": 0.9}]},
        "initial": {"shapes": [ball]},
        "sources": around,
        "detectors": around,
    }


MEDIA = {
    make.__name__.replace("_", "-"): make
    for make in (
        te_blocks,
        density_organ,
        conducting_blocks,
        marine_section,
        layered_wells,
        flaw_in_a_ball,
    )
}


def draw_medium(name: str, seed: int) -> tuple[Section, api.Dataset]:
    scene = MEDIA[name](np.random.default_rng([seed, zlib.crc32(name.encode())]))
    making = {
        "noise": {"level": 0.01, "seed": seed},
        "simulation": {"refine": 5 - len(scene["grid"]["shape"])},
    }
    known = {key: scene[key] for key in ("grid", "medium", "initial", "solver") if key in scene}
    return known, api.simulate(api.load_config(scene | making))
