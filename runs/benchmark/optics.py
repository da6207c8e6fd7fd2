"""Cameras: the race with ODTbrain, the marching propagator's rate, and growth with size."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from holograms import ball, turning
from measure import PEERS, best_time, dctmc, process, row, table
from scipy import fft

from dctmc_cli import api
from dctmc_cli.acquisition.camera import Camera, rotations_about
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Truth
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics.threads import thread_count

SPACING, PITCH = 0.4, 0.4


def chi_of(index: np.ndarray) -> np.ndarray:
    return (index**2 - 1) / (4 * np.pi)


def turning_ball(folder: Path, side: int, views: int = 60) -> Path:
    """A scan from the sphere series, with 1% noise and 3 radians of phase."""
    radius, angles = 0.13 * side, 2 * np.pi * np.arange(views) / views
    body = radius, 1 + 3 / (4 * np.pi * radius), radius * np.array([0.25, 0.1, -0.15])
    field = np.array([turning(*body, [angle], side, PITCH)[0].astype("c8") for angle in angles]) - 1
    noise = np.random.default_rng(0).standard_normal((*field.shape, 2), "f4").view("c8")[..., 0]
    field += 0.01 * np.linalg.norm(field) / np.linalg.norm(noise) * noise
    survey = Camera((side, side), PITCH, 1.0, 0.9).survey(
        np.tile([0.0, 0, 1], (views, 1)), rotations_about(np.array([0.0, 1, 0]), angles, 3)
    )
    (scene := folder / f"ball-{side}").mkdir(exist_ok=True)
    (scene / "grid.yaml").write_text(
        json.dumps({"grid": {"shape": [side] * 3, "spacing": SPACING}})
    )
    np.save(scene / "truth.npy", 1 + ball([side] * 3, SPACING, *body))
    data = Measurements(survey, np.array([2 * np.pi]), field.reshape(views, -1).T[None])
    api.write_data(scene / "data.h5", api.Dataset(data), force=True)
    return scene


def _ours(scene: Path, folder: Path) -> tuple:
    """The whole process, its result, and the error after each step if there is a truth."""
    data, grid = api.read_data(scene / "data.h5"), api.load_config(scene / "grid.yaml").grid.build()
    if (scene / "truth.npy").exists():
        data = replace(data, truth=Truth(chi_of(np.load(scene / "truth.npy")), grid, 1.0))
    api.write_data(folder / "data.h5", data, force=True)
    flags = ["--data", folder / "data.h5", "-o", folder / "result.h5", "--force"]
    run, result = (
        dctmc("invert", scene / "grid.yaml", *flags),
        api.read_result(folder / "result.h5"),
    )
    empty = data.truth and data.truth.error(np.zeros(grid.size))
    return run, result, empty and result.history["eta_chi"] / empty


def _theirs(result: api.Result, folder: Path) -> tuple[float, float, np.ndarray]:
    """ODTbrain's seconds, megabytes and χ on our grid, for a sample that turns about y."""
    data, grid = result.data.measurements, result.grid
    camera, turns = data.survey.camera, data.survey.rotations
    np.savez(
        folder / "scan.npz",
        field=1 + data.scattered[0].T.reshape(-1, *camera.shape[::-1]),
        angles=np.unwrap(np.arctan2(turns[:, 0, -1], turns[:, 0, 0])),
        wavelength=2 * np.pi * camera.index / data.wavenumbers[0].real / camera.pitch,
        index=camera.index,
        focus=camera.focus / camera.pitch,
    )
    script = Path(__file__).with_name("backpropagation.py")
    run = process(PEERS, script, folder / "scan.npz", folder / "image.npy")
    chi, pitch = chi_of(np.load(folder / "image.npy")), np.full(grid.ndim, camera.pitch)
    return run.output, run.megabytes, resampled(chi, pitch, 0 * pitch, grid)


def _race(folder: Path, scenes: list[Path], unit: float) -> None:
    header = ["scan", "ODTbrain's error", "its seconds", "its MB", "our seconds to that error"]
    table("Against ODTbrain", *header, "our error", "whole process, s", "dense iterations", "MB")
    for scene in scenes:
        (run, result, errors), theirs = _ours(scene, folder), ["–"] * 4
        truth, survey = result.data.truth, result.data.measurements.survey
        if survey.turns and PEERS.exists():
            seconds, megabytes, chi = _theirs(result, folder)
            theirs[1:3] = seconds, round(megabytes)
            if truth:
                theirs[0] = float(np.linalg.norm(chi - truth.chi) / np.linalg.norm(truth.chi))
                theirs[3] = next(iter(result.history["seconds"][errors <= theirs[0]]), "–")
        error = result.eta_chi / truth.error(0 * result.chi) if truth else "–"
        row(scene.name, *theirs, error, run.seconds, run.seconds / unit, round(run.megabytes))


def _fft_share(scene: Path, result: api.Result) -> float:
    """The time that a gradient's plane FFTs would take SciPy, on all cores, over its own."""
    op = api.operator(api.load_config(scene / "grid.yaml"), result.data, device="cpu").at_frequency(
        0
    )
    op, chi = op.subset(slice(0, None, 15)), result.chi.ravel()
    seconds = best_time(
        lambda: op.gradient(op.model(chi), ["chi"], 1e-3, lambda _, value: value), 2
    )
    (own,) = op._propagators
    planes = np.ones((16, *own._planes[0]), np.complex64)
    each = best_time(lambda: fft.fft2(planes, workers=thread_count()), 5) / len(planes)
    return 4 * op.shape[-1] * op.grid.shape[-1] * each / seconds


def optics(folder: Path, scans: list[Path], unit: float) -> None:
    """Each of the `scans` is a folder with data.h5, grid.yaml and perhaps truth.npy."""
    _race(folder, scans or [turning_ball(folder, 64)], unit)


def volumes(folder: Path, unit: float) -> None:
    header = ["voxels", "status", "error", "seconds", "dense iterations", "MB"]
    table("A turning ball, in 60 views", *header, "SciPy's FFTs over a whole gradient")
    for side in (64, 128, 256):
        scene = turning_ball(folder, side)
        run, result, errors = _ours(scene, folder)
        figures = errors[-1], run.seconds, run.seconds / unit, round(run.megabytes)
        row(f"{side}³", result.status, *figures, _fft_share(scene, result))
