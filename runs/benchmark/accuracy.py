"""η_χ on targets that no default was fitted to. Nothing here is timed."""

import numpy as np
from measure import row, table

from dctmc_cli import api

SMOOTH = {
    "shapes": [
        {"kind": "gaussian", "center": [-2.5, 2, 0.5], "width": [2, 1.6, 1.4], "value": 1},
        {"kind": "gaussian", "center": [3, -3, -0.5], "width": 1.5, "value": 0.6},
    ]
}


def _solve(source: dict, *overrides: str) -> api.Result:
    config = api.load_config(source, overrides)
    return api.invert(config, api.simulate(config))


def accuracy() -> None:
    from random_targets import random_experiment

    table("Seeded random targets", "targets", "noise", "converged", "median η_χ", "largest η_χ")
    for name, whole_voxels, noise, count in (
        ("boxes and spheres", False, 0.0, 20),
        ("boxes and spheres", False, 0.01, 9),
        ("boxes on the lattice", True, 0.01, 9),
    ):
        results = [
            _solve(random_experiment(seed, whole_voxels), f"noise.level={noise}")
            for seed in range(count)
        ]
        errors = [result.eta_chi or 0 for result in results]
        converged = sum(result.status == "converged" for result in results)
        row(name, noise, f"{converged} of {count}", float(np.median(errors)), max(errors))
    table(
        "The small target's grid, with noise of unstated level",
        "target",
        "χ₀",
        "noise",
        "missing",
        "status",
        "η_χ",
    )
    small = {"target": {"kind": "small"}}
    smooth = api.load_config(small).resolved() | {"target": SMOOTH}
    for name, source, contrast, noise, missing in (
        *(("small", small, contrast, 0.01, 0.0) for contrast in (0.175, 0.875, 1.75)),
        ("small", small, 0.175, 0.001, 0.3),
        ("two Gaussians", smooth, 0.875, 0.01, 0.0),
    ):
        result = _solve(
            source,
            f"target.contrast={contrast}",
            f"noise.level={noise}",
            f"missing.fraction={missing}",
        )
        row(name, contrast, noise, missing, result.status, result.eta_chi)
