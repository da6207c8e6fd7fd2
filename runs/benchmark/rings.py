"""The sparse path against size: a disc 1.5% fast in a ring, with data from the cylinder series."""

import json
from pathlib import Path

import numpy as np
from measure import best_time, dctmc, matrix_rate, row, table
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.config.shapes import paint
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Truth
from dctmc_cli.model.medium import Medium
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.finite_difference.propagator import Discretisation

#: Six voxels to a wavelength, and 1% noise.
K, NOISE = 2 * np.pi / 6, 0.01
CHI = (1.015**-2 - 1) / (4 * np.pi)


def _scene(wavelengths: int) -> tuple[dict, api.Dataset]:
    radius, center = 3.0 * wavelengths, np.array([1.3, -0.8])
    section = {"grid": {"shape": [6 * wavelengths + 10] * 2, "spacing": 1}}
    disc = {"kind": "sphere", "radius": radius, "center": center.tolist()}
    config = api.load_config(section | {"target": {"shapes": [disc]}})
    grid, around = config.grid.build(), ring(5 * wavelengths + 12, 1.6 * radius + 10)
    field = cylinder_field(K, radius, CHI, center, around, around)
    white = np.random.default_rng(0).standard_normal((len(field), 2 * len(field))).view(complex)
    field += NOISE * np.linalg.norm(field) / np.linalg.norm(white) * white
    truth = Truth(paint(grid, 0, [(config.target.shapes[0], CHI)]).real, grid, abs(CHI))
    return section, api.Dataset(
        Measurements(Survey(around, around), np.array([K]), field[None]), truth
    )


def _rate(data: api.Dataset) -> tuple[float, float]:
    """The seconds for one misfit with its gradient, and the real operations a second in it.

    Only the matrix products are counted, and those in single precision count half.
    """
    grid, survey, chi = data.truth.grid, data.measurements.survey, data.truth.chi.ravel()
    setting = Setting(grid, survey, K + 0j, Medium(), Backend(), K + 0j)
    model, count = Discretisation(setting), len(survey.sources)
    residual = data.scattered[0] - model.linearize(chi, None, False).value
    seconds = best_time(lambda: model.linearize(chi, None, False).vjp(residual), 2)
    reached = model.mesh.factorize(1).condense(model.nodes, model.sides[0][:, :1])
    products = 1.5 * len(reached.loads) * count**2
    for level, boxes in zip(model.mesh.tree.levels, reached.boxes, strict=True):
        (n, s), b = level.inner.shape, level.ring.shape[1]
        products += (
            n * s * (s * s + s * b + b * b + b * count / 2) + len(boxes) * s * (s + b) * count
        )
    return seconds, 8 * products / seconds


def rings(folder: Path, unit: float) -> None:
    header = ["wavelengths", "voxels", "transducers", "status", "error", "seconds"]
    header += ["dense iterations", "MB", "one gradient, s", "share of the matrix-product rate"]
    table("A disc in a ring, at one frequency", *header)
    for wavelengths in (12, 25, 50, 100):
        section, data = _scene(wavelengths)
        (folder / "grid.yaml").write_text(json.dumps(section))
        api.write_data(folder / "data.h5", data, force=True)
        flags = ["--data", folder / "data.h5", "-o", folder / "result.h5", "--force"]
        run = dctmc("invert", folder / "grid.yaml", *flags)
        error = run.output["eta_chi"] / data.truth.error(np.zeros(data.truth.chi.size))
        seconds, rate = _rate(data)
        sizes = wavelengths, f"{data.truth.chi.size:,}", len(data.measurements.survey.sources)
        figures = error, run.seconds, run.seconds / unit, round(run.megabytes), seconds
        row(*sizes, run.output["status"], *figures, f"{rate / matrix_rate():.0%}")
