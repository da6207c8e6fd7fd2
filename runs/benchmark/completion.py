"""Where T-matrix completion beats descent: a map over the ring's distance and the contrast.

Both start from an empty image on the whole grid, and end with the same Gauss-Newton steps.
"""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from measure import row, table

from dctmc_cli import api
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.model.fields import Model
from dctmc_cli.runner.setup.posing import pose

SIDE, WAVENUMBER, NOISE = 18, 0.25, 1e-4
#: From the grid's edge, in wavelengths; and ε − 1.
DISTANCES, CONTRASTS = (0.03, 0.1, 0.3, 1, 3), (1, 3, 4, 5, 6, 7, 8, 10)
SHAPES = [
    {"kind": "box", "center": [-3, 1], "size": [6, 10], "value": 1},
    {"kind": "sphere", "center": [4, -3], "radius": 3.2, "value": 0.6},
]


def _errors(distance: float, contrast: float) -> list[float]:
    half = SIDE / 2 + distance * 2 * np.pi / WAVENUMBER
    corners = half * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    sides = [np.linspace(corners[n], corners[n + 1], 16, endpoint=False) for n in range(4)]
    around = {"kind": "points", "positions": np.vstack(sides).tolist()}
    config = api.load_config(
        {
            "medium": {"wavenumber": WAVENUMBER},
            "grid": {"shape": [SIDE, SIDE], "spacing": 1},
            "target": {"contrast": contrast / (4 * np.pi), "shapes": SHAPES},
            "sources": around,
            "detectors": around,
            "noise": {"level": NOISE},
            "solver": {"path": "dense"},
        }
    )
    data, errors = api.simulate(config), []
    stages, truth = Stages(pose(config, data).problem), data.truth.chi.ravel()
    for first in ("plain", "completion"):
        chi = np.zeros(SIDE**2)
        for kind in (first, "plain"):
            stage = Stage(kind, np.arange(SIDE**2), 1)
            chi = stages.run(stage, Model.of(chi)).chi
        errors.append(float(np.linalg.norm(chi - truth) / np.linalg.norm(truth)))
    return errors


def completion(figure_path: Path) -> None:
    table("Errors of descent / of completion", "distance", *(f"ε − 1 = {c}" for c in CONTRASTS))
    errors = np.array([[_errors(d, c) for c in CONTRASTS] for d in DISTANCES])
    for distance, own in zip(DISTANCES, errors, strict=True):
        row(distance, *(f"{descent:.2g} / {completed:.2g}" for descent, completed in own))
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    titles = "Gauss-Newton on the data misfit", "T-matrix completion first"
    for axes, values, title in zip(
        figure.subplots(1, 2, sharey=True), errors.T.mT, titles, strict=True
    ):
        image = axes.imshow(values, "magma_r", LogNorm(0.01, 3), origin="lower", aspect="auto")
        for (y, x), value in np.ndenumerate(values):
            axes.text(
                x,
                y,
                f"{value:.2f}" if value < 1 else ">1",
                ha="center",
                va="center",
                color="kw"[int(value > 0.2)],
            )
        axes.set_xticks(range(len(CONTRASTS)), CONTRASTS)
        axes.set_yticks(range(len(DISTANCES)), DISTANCES)
        axes.set(title=title, xlabel="contrast ε − 1")
    figure.axes[0].set_ylabel("transducers' distance (wavelengths)")
    figure.colorbar(image, ax=figure.axes, label="relative error of the image")
    figure.savefig(figure_path, dpi=100)
