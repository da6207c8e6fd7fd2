"""Results whose image is the truth itself, for tests of what is made of an image afterwards."""

import numpy as np

from dctmc_cli import api
from dctmc_cli.runner.result import Result

CORE = {"kind": "box", "center": [0, 0], "size": 0.005}


def scene(medium, body, radius=0.03, center=(0, 0), spacing=0.002, **more):
    """A square of 4×4 voxels of the `body`'s material, inside a ring."""
    ring = {"kind": "ring", "count": 12, "radius": radius, "center": list(center)}
    square = {"kind": "box", "center": list(center), "size": 4 * spacing}
    return {
        "medium": medium,
        "grid": {"shape": [8, 8], "spacing": spacing, "center": list(center), "unit": "m"},
        "target": {"shapes": [square | body]},
        "sources": ring,
        "detectors": ring | {"count": 13, "radius": 1.05 * radius},
    } | more


def exact(config, source="result"):
    config = api.load_config(config)
    data = api.simulate(config)
    chi, bars = data.truth.chi, np.full(data.truth.chi.shape, 1e-4)
    history = dict.fromkeys(("iteration", "seconds", "misfit", "eta_phi"), np.ones(1))
    return Result(
        *(chi, config.grid.build(), chi != 0, "converged", "", "dctmc fast", 0.01, 0.01),
        history | {"stage": np.array(["newton"])},
        *(data, config.resolved(), source, data.scattered, source),
        uncertainty=bars,
        absorption_uncertainty=bars if np.iscomplexobj(chi) else None,
    )
