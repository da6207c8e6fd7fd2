"""Diffuse light through a slab: a race against redbirdpy, and the paper's methods.

An error is the image's distance from the truth, over the truth's from the bulk. Lengths are in mm.
"""

import time
from pathlib import Path

import numpy as np
from measure import PEERS, process, row, table

from dctmc_cli import api

BULK = 0.006, 1.0
METHODS = {
    "born": {"method": "born"},
    "rytov": {"method": "rytov"},
    "standard": {"variant": "standard"},
    "improved": {"variant": "improved"},
    "gauss-newton": {"method": "gauss-newton"},
}
#: redbirdpy's mesh in mm, its λ, and its steps.
SETTINGS = [(6, 1e-3, 3), (6, 1e-4, 3), (6, 1e-5, 3), (4, 1e-3, 3), (4, 1e-4, 3), (4, 1e-4, 8)]


def slab(half, fibres, pitch, grid, shapes, **more):
    """Under steady light, between two square arrays of `fibres` to a side."""
    array = {"kind": "plane", "shape": [fibres] * 2, "spacing": pitch}
    bulk = dict(zip(("absorption", "scattering"), BULK, strict=True))
    return more | {
        "medium": {"diffuse": bulk, "boundaries": {"z": [-half, half]}},
        "grid": grid | {"unit": "mm"},
        "target": {"shapes": shapes},
        "sources": array | {"z": -half},
        "detectors": array | {"z": half},
    }


def error(chi, data):
    return np.linalg.norm(chi.ravel() - data.truth.chi.ravel()) / np.linalg.norm(data.truth.chi)


def diffuse(folder: Path) -> None:
    table("Two absorbers in a slab, under steady light", "code", "setting", "error", "core-seconds")
    balls = [([-11, 6, -3], 0.024), ([12, -7, 4], 0.016)]
    shapes = [{"kind": "sphere", "radius": 6, "center": c, "absorption": mu} for c, mu in balls]
    grid = {"shape": [20, 20, 12], "spacing": 3}
    config = slab(18, 8, 8, grid, shapes, noise={"level": 0.003}, simulation={"refine": 3})
    data, began = api.simulate(config), time.process_time()

    def watch(step: dict, chi: np.ndarray) -> None:
        row("dctmc", f"step {step['iteration']}", error(chi, data), time.process_time() - began)

    result = api.invert({"grid": grid}, data, on_image=watch)
    row("dctmc", "with its error bars", error(result.chi, data), time.process_time() - began)
    measured, survey = data.measurements, data.measurements.survey
    ratio = 1 + (measured.scattered[0] / survey.direct(measured.wavenumbers[0])).real
    scene, image = folder / "slab.npz", folder / "slab.npy"
    places = {"sources": survey.sources, "detectors": survey.detectors}
    np.savez(scene, bulk=BULK, ratio=ratio, points=data.truth.grid.points(), **places)
    for setting in SETTINGS if PEERS.exists() else ():
        run = process(PEERS, Path(__file__).with_name("diffuse_peer.py"), scene, image, *setting)
        found = error((np.load(image) / BULK[0] - 1) / (4 * np.pi), data)
        row("redbirdpy", "{} mm, λ = {:g}, {} steps".format(*setting), found, run.output)


def diffuse_paper() -> None:
    """On the grid that made the data, as in the paper."""
    table("An absorber in a slab; * is exit 3", "noise", "μa over the bulk's", *METHODS)
    grid = {"shape": [6, 6, 4], "spacing": 4}
    for noise, ratio in [(0, 1.1), (0, 2), (0, 5), (0, 20), (0, 80), (1e-4, 2), (1e-4, 20)]:
        box = {"kind": "box", "size": [8, 8, 4], "center": [4, 0, 2], "absorption": ratio * BULK[0]}
        data = api.simulate(slab(12, 8, 4, grid, [box], noise={"level": noise}))
        runs = [api.invert({"grid": grid, "solver": own}, data) for own in METHODS.values()]
        row(
            noise,
            ratio,
            *(f"{error(run.chi, data):.2g}{'*' * bool(run.exit_code)}" for run in runs),
        )
