"""Diffuse light through a slab: `python diffuse.py race [PEERS_PYTHON]`, or `python diffuse.py paper`.

`race` is against redbirdpy. `paper` gives every method's error as an absorber's contrast grows. An
error is the image's distance from the truth, over the truth's from the bulk. Lengths are in mm.
"""

import itertools
import json
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from dctmc_cli import api

HERE = Path(__file__).parent
BULK = 0.006, 1.0
METHODS = {
    "born": {"method": "born"},
    "rytov": {"method": "rytov"},
    "standard": {"variant": "standard"},
    "improved": {"variant": "improved"},
    "gauss-newton": {"method": "gauss-newton"},
}
#: redbirdpy's mesh in mm, its λ, and its steps.
SETTINGS = [*itertools.product((6, 4), (1e-3, 1e-4, 1e-5), (3,)), (4, 1e-4, 8)]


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


def timed(config, data):
    began = time.process_time()
    return api.invert(config, data), time.process_time() - began


def race(python=HERE.parents[1] / ".venv-peers/bin/python"):
    balls = [([-11, 6, -3], 0.024), ([12, -7, 4], 0.016)]
    shapes = [{"kind": "sphere", "radius": 6, "center": c, "absorption": mu} for c, mu in balls]
    grid = {"shape": [20, 20, 12], "spacing": 3}
    config = slab(18, 8, 8, grid, shapes, noise={"level": 0.003}, simulation={"refine": 3})
    data, rows = api.simulate(config), []
    api.invert(
        {"grid": grid},
        data,
        on_image=lambda row, chi, began=time.process_time(): rows.append(
            (error(chi, data), time.process_time() - began)
        ),
    )
    print("dctmc, step by step:", ", ".join(f"{e:.0%} in {s:.1f} core-s" for e, s in rows))
    measured, survey = data.measurements, data.measurements.survey
    ratio = 1 + (measured.scattered[0] / survey.direct(measured.wavenumbers[0])).real
    with tempfile.TemporaryDirectory() as folder:
        files = f"{folder}/scene.npz", f"{folder}/image.npy"
        places = {"sources": survey.sources, "detectors": survey.detectors}
        np.savez(files[0], bulk=BULK, ratio=ratio, points=data.truth.grid.points(), **places)
        for setting in SETTINGS:
            command = [python, HERE / "diffuse_peer.py", *files, *map(str, setting)]
            seconds = json.loads(subprocess.check_output(command).splitlines()[-1])
            found = error((np.load(files[1]) / BULK[0] - 1) / (4 * np.pi), data)
            print(f"redbirdpy {setting}: {found:.0%} in {seconds:.1f} core-s", flush=True)


def paper():
    """On the grid that made the data, as in the paper."""
    grid = {"shape": [8, 8, 6], "spacing": 3}
    print("| noise | μa over the bulk's |", " | ".join(METHODS), "|")
    for noise, ratio in [(0, 1.1), (0, 2), (0, 5), (0, 20), (0, 80), (0.001, 2), (0.001, 20)]:
        box = {"kind": "box", "size": [12, 6, 6], "absorption": ratio * BULK[0]}
        data = api.simulate(slab(12, 10, 3.5, grid, [box], noise={"level": noise}))
        runs = [timed({"grid": grid, "solver": own}, data)[0] for own in METHODS.values()]
        cells = [f"{error(run.chi, data):.2g}{'*' * bool(run.exit_code)}" for run in runs]
        print(f"| {noise:g} | {ratio:g} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    {"race": race, "paper": paper}[sys.argv[1]](*sys.argv[2:])
