"""Whether T-matrix completion helps to find a strong body in a sparse array, far from it.

The array is Wei and Chen's: 16 sources and 32 detectors, four wavelengths from the middle of a grid
2.7 wavelengths wide, with 5% of noise. Each kind of descent gets the same starts.
"""

from unittest.mock import patch

import numpy as np

from dctmc_cli import api
from dctmc_cli.inverse.fast import coarse, hopping
from dctmc_cli.inverse.fast.guesses import Guesses, extent
from dctmc_cli.runner.setup.posing import pose

GRID = {"shape": [64, 64], "spacing": 2 / 64}
#: Belkebir and Tijhuis's two discs and a ring.
AUSTRIA = [
    {"kind": "sphere", "center": center, "radius": radius, "value": value}
    for center, radius, value in [
        ([0, -0.2], 0.6, 1),
        ([0, -0.2], 0.3, 0),
        ([-0.3, 0.6], 0.2, 1),
        ([0.3, 0.6], 0.2, 1),
    ]
]
CORNER = [
    {"kind": "box", "center": [-0.35, 0], "size": [0.5, 1.4], "value": 1},
    {"kind": "box", "center": [0.05, -0.45], "size": [1.3, 0.5], "value": 1},
]
BODIES = {
    "Austria, 3": (AUSTRIA, 3),
    "Austria, 3.5": (AUSTRIA, 3.5),
    "An L, 3": (CORNER, 3),
}
#: The first phase of each kind of descent, and its β.
DESCENTS = {
    "the misfit alone": (hopping.FIT._replace(steps=hopping.COMPLETION.steps), 0.0),
    "completion": (hopping.COMPLETION, 0.0),
    "weighted completion": (hopping.COMPLETION, coarse.CONTRACTION),
}
#: A descent has found the body if its error is under FOUND.
STARTS, FOUND = 16, 0.35


def scan(shapes: list[dict], permittivity: float) -> api.Dataset:
    config = {
        "medium": {"wavenumber": 2 * np.pi / 0.75},
        "grid": GRID,
        "target": {"contrast": (permittivity - 1) / (4 * np.pi), "shapes": shapes},
        "sources": {"kind": "ring", "count": 16, "radius": 3},
        "detectors": {"kind": "ring", "count": 32, "radius": 3.01},
        "noise": {"level": 0.05, "seed": 0},
        "simulation": {"refine": 2},
        "solver": {"path": "sparse"},
    }
    return api.simulate(api.load_config(config))


def main() -> None:
    print(
        f"For each descent: its error from a nearly empty image, and its finds in {STARTS} discs."
    )
    for name, body in BODIES.items():
        data = scan(*body)
        problem = pose(api.load_config({"grid": GRID}), data, None, None, None).problem
        model = coarse.CoarseModel(problem, hopping.coarse_grid_for(problem))
        truth, guesses = (
            model.shrunk(data.truth.chi),
            Guesses(model, *extent(problem.frequencies[0]), []),
        )
        starts = [coarse.Body(np.full(truth.shape, 0.05), 1)]
        starts += [guesses.shape() for _ in range(STARTS)]
        for kind, (phase, contraction) in DESCENTS.items():
            with patch.object(coarse, "CONTRACTION", contraction):
                ends = [hopping.minimum_from(model, start, phase) for start in starts]
            errors = [np.linalg.norm(end.contrast - truth) / np.linalg.norm(truth) for end in ends]
            found = sum(error < FOUND for error in errors[1:])
            print(f"{name:14}{kind:21}{errors[0]:5.2f}{found:4}", flush=True)


if __name__ == "__main__":
    main()
