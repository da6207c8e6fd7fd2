"""The scoreboard's larger scene of a camera."""

import numpy as np

from dctmc_cli import api


def turning_cell(seed: int) -> tuple[dict, api.Dataset]:
    """A turning cell in 2D, from the volume integral on a grid four times as fine."""
    draw = np.random.default_rng([seed, 21]).uniform
    grid = {"grid": {"shape": [40, 40], "spacing": 0.4}}
    shapes = [{"kind": "sphere", "radius": draw(4.5, 6.5, 2).tolist(), "value": 0.6}]
    shapes += [{"kind": "sphere", "center": draw(-2, 2, 2).tolist(), "radius": 1.6, "value": 1}]
    made = grid | {
        "medium": {"wavelength": 1.33, "index": 1.33},
        "target": {"contrast": draw(0.005, 0.008), "shapes": shapes},
        "detectors": {
            "kind": "camera",
            "shape": [90],
            "pixel_size": 0.3,
            "views": 60,
            "aperture": 1.2,
        },
        "noise": {"level": 0.01, "seed": seed},
        "simulation": {"refine": 4},
        "solver": {"path": "fft"},
    }
    return grid, api.simulate(api.load_config(made))
