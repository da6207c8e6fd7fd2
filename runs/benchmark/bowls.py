"""3D scans with point transducers: a solve's cost, growth with size, peers, and workers."""

import json
from pathlib import Path

import numpy as np
from measure import PEERS, best_time, dctmc, process, row, table
from scipy import fft
from tanks import tank

from dctmc_cli import api
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.propagators.spectral.gmres import total_field
from dctmc_cli.propagators.spectral.propagator import Shots

TOLERANCE = 3e-3


def bowl(width: int) -> tuple[dict, api.Dataset]:
    return tank(width, 32 + 2 * width, 50 * width, (1 - 0.2 / width, 1 + 0.45 / width))


def _shots(config: dict, data: api.Dataset, device: Device = HOST) -> Shots:
    op = api.operator(api.load_config(config), data, device="cpu").at_frequency(-1).on(device)
    return Shots(op._settings[0], data.truth.chi.ravel(), None, TOLERANCE)


def _solve(shots: Shots) -> tuple[int, float, float]:
    """Its products, its seconds, and those of SciPy's pruned FFTs alone, on one thread."""
    own, count = shots.own, []
    incident = shots.at.survey.emitters[:1].on_lattice(shots.at.k, own.mesh, np.complex64)
    total_field(
        lambda x: count.append(1) or own.green(x), shots.potential.value, incident[None], TOLERANCE
    )

    def bare() -> None:
        work = incident
        for axis, length in enumerate(own.green.padded):
            work = fft.fft(work, length, axis=axis)
        for axis in (2, 1, 0):
            work = fft.ifft(work, axis=axis, overwrite_x=True)
            work = work[(slice(None),) * axis + (slice(incident.shape[axis]),)]

    return len(count), best_time(lambda: shots.total(slice(1))), len(count) * best_time(bare)


def invert(folder: Path, config: dict, data: api.Dataset, *flags: object) -> tuple:
    (folder / "grid.yaml").write_text(json.dumps(config))
    api.write_data(folder / "data.h5", data, force=True)
    line = "invert", folder / "grid.yaml", "--data", folder / "data.h5", "-o", folder / "r.h5"
    return dctmc(*line, "--force", *flags), dctmc(*line, "--dry-run", *flags).output


def bowls(folder: Path, unit: float) -> None:
    header = [
        "wavelengths",
        "voxels",
        "sources × detectors",
        "products",
        "a solve, s",
        "over SciPy's FFTs",
    ]
    header += ["status", "error", "seconds", "dense iterations", "MB", "MB planned"]
    table("A layered ball in a bowl, with 2.4 radians of phase", *header)
    for width in (8, 16, 32):
        config, data = bowl(width)
        products, seconds, bare = _solve(_shots(config, data))
        run, planned = invert(folder, config, data)
        sizes = width, f"{data.truth.chi.size:,}", " × ".join(map(str, data.scattered.shape[:0:-1]))
        figures = run.output["status"], run.output["eta_chi"], run.seconds, run.seconds / unit
        row(
            *sizes,
            products,
            seconds,
            seconds / bare,
            *figures,
            round(run.megabytes),
            planned["memory_bytes"] >> 20,
        )


def peers(folder: Path, device: Device = HOST, width: int = 20) -> None:
    """Every code's induced source goes to the detectors by our readout, which is not timed."""
    config, data = tank(width, 1, 300, noise=0)
    shots, true = _shots(config, data, device), data.scattered[-1, :, 0]
    ours, seconds = (
        fetched(shots.total(slice(1)))[0],
        best_time(lambda: fetched(shots.total(slice(1)))),
    )
    incident = shots.at.survey.emitters[:1].on_lattice(shots.at.k, shots.own.mesh, np.complex64)
    readout = shots.readout(0)

    def error(total: np.ndarray) -> float:
        induced = device.put((data.truth.chi * total)[None], np.complex64)
        field = shots.unit * readout.read(induced)[:, 0]
        return float(np.linalg.norm(field - true) / np.linalg.norm(true))

    table(
        f"One forward solve, {width} wavelengths wide, on {device.name}", "code", "error", "seconds"
    )
    row("dctmc", error(ours), seconds)
    np.savez(folder / "scene.npz", chi=data.truth.chi, incident=incident, spacing=0.25)
    script, files = (
        Path(__file__).with_name("born_series.py"),
        [folder / "scene.npz", folder / "u.npy"],
    )
    for name, thresholds in (("wavesim", (1e-2, 1e-3)), ("macromax", (3e-3, 3e-4))):
        for threshold in thresholds if PEERS.exists() else ():
            run = process(PEERS, script, *files, name, threshold, *["cuda"] * device.gpu)
            row(
                f"{name}, to {threshold:g}",
                reached := error(incident + np.load(files[1])),
                run.output,
            )
            if reached < 1.2 * error(ours):
                break


def workers(folder: Path) -> None:
    table("One inversion, 16 wavelengths wide", "on", "seconds", "error")
    for flags in ("--threads 1", "--threads 2", "--jobs 2 --threads 1"):
        run = invert(folder, *bowl(16), *flags.split())[0]
        row(f"`{flags}`", run.seconds, run.output["eta_chi"])
