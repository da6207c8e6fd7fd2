"""Strong bodies at one frequency: 4 to 10 wavelengths wide, with contrasts in ε of 0.5 to 2."""

import numpy as np

from dctmc_cli import api

SHAPES = "ellipse", "peanut", "notched", "corner"


def _outline(kind: str, half: float, random: np.random.Generator) -> list[dict]:
    def body(shape: str, center: list, size: list, value: float = 1) -> dict:
        key, factor = ("size", 2) if shape == "box" else ("radius", 1)
        sizes = [factor * half * own for own in size]
        return {"kind": shape, "center": [half * x for x in center], key: sizes, "value": value}

    other, inner = random.uniform(0.65, 0.9), random.uniform(0.7, 1.25)
    return {
        "ellipse": [body("sphere", [0, 0], [1, other])],
        "peanut": [
            body("sphere", [0.45, 0.15], [0.55, 0.6]),
            body("sphere", [-0.5, -0.2], [0.5, 0.55]),
        ],
        "notched": [body("sphere", [0, 0], [1, other]), body("sphere", [0, other], [0.35, 0.4], 0)],
        "corner": [body("box", [0, 0], [0.8, 0.7]), body("box", [0.7, 0.6], [0.5, 0.5], 0)],
    }[kind] + [body("sphere", [-0.4, random.uniform(-0.3, -0.1)], [0.2, 0.2], inner)]


def draw_strong(number: int, seed: int) -> tuple[dict, api.Dataset]:
    """A config that gives only the grid, and data with 1% noise from a grid twice as fine."""
    random = np.random.default_rng([seed, number, 24])
    width, contrast = random.uniform(4, 10), random.uniform(0.5, 2)
    wavelength = 6 * np.sqrt(1 + contrast)
    grid = {"shape": [int((width + 1.5) * wavelength)] * 2, "spacing": 1}
    ring = {"kind": "ring", "count": int(8 * width + 32), "radius": (0.8 * width + 2) * wavelength}
    shapes = _outline(SHAPES[number % len(SHAPES)], width * wavelength / 2, random)
    config = {
        "medium": {"wavenumber": 2 * np.pi / wavelength},
        "grid": grid,
        "target": {"contrast": contrast / (4 * np.pi), "shapes": shapes},
        "sources": ring,
        "detectors": ring,
        "noise": {"level": 0.01, "seed": number},
        "simulation": {"refine": 2},
        "solver": {"path": "sparse"},
    }
    return {"grid": grid}, api.simulate(api.load_config(config))
