"""Vector fields: a product against its FFTs, a solve against the peers', and a whole inversion."""

from pathlib import Path

import numpy as np
from measure import PEERS, best_time, dctmc, process, row, table
from mie import scattered_wave, spiral
from scipy import fft

from dctmc_cli import api
from dctmc_cli.acquisition.antennas import Dipoles
from dctmc_cli.numerics.threads import set_thread_count, thread_count
from dctmc_cli.propagators.maxwell.kernel import TensorConvolution
from dctmc_cli.runner.examples.scans import breast

#: Radii in wavelengths, and permittivities.
LAYERS = [(0.5, 3.0), (1.0, 1.6)]
POINTS = spiral(40, 3.0)[0]


def _sphere(voxels: int) -> api.Config:
    shapes = [{"kind": "sphere", "radius": r, "permittivity": e} for r, e in LAYERS[::-1]]
    return api.load_config(
        {
            "medium": {"wavelength": 1},
            "grid": {"shape": [2 * voxels + 2] * 3, "spacing": 1 / voxels},
            "target": {"shapes": shapes},
            "sources": {"kind": "plane-wave", "directions": [[0, 0, 1]]},
            "detectors": {"kind": "points", "positions": np.repeat(POINTS, 3, axis=0).tolist()},
            "orientations": {"sources": [1, 0, 0], "detectors": np.eye(3).tolist() * len(POINTS)},
        }
    )


def _error(field: np.ndarray) -> float:
    series = scattered_wave(2 * np.pi, LAYERS, POINTS).ravel()
    return float(np.linalg.norm(field.ravel() - series) / np.linalg.norm(series))


def _products() -> None:
    table("One product with Green's tensor", "voxels", "ms", "over six whole FFTs")
    for side in (22, 48):
        green = TensorConvolution(0.5, (side,) * 3, np.complex64)
        box, padded = (np.ones((3, *own), np.complex64) for own in (green.shape, green.padded))
        ours = best_time(lambda: green(box), 20)  # noqa: B023
        bare = best_time(lambda: fft.ifftn(fft.fftn(padded, axes=(1, 2, 3)), axes=(1, 2, 3)), 20)  # noqa: B023
        row(f"{side}³", 1e3 * ours, ours / bare)


def _solves(folder: Path) -> None:
    """A peer's induced dipoles go to the detectors by our readout, which is not timed."""
    table("A layered sphere, two wavelengths wide", "code", "voxels to λ", "error", "seconds")
    config = _sphere(12)
    chi = api.simulate(config).truth.chi
    seconds = best_time(lambda: api.operator(config)(chi, 1e-3))
    row("dctmc", 12, _error(api.operator(config)(chi, 1e-3)), seconds)
    script, files = (
        Path(__file__).with_name("vector_peers.py"),
        [folder / "s.npz", folder / "e.npy"],
    )
    for name, sizes in (("macromax", (12,)), ("torchgdm", (6, 8))):
        for voxels in sizes if PEERS.exists() else ():
            truth = api.simulate(_sphere(voxels)).truth
            np.savez(files[0], chi=truth.chi, spacing=1 / voxels)
            run = process(PEERS, script, *files, name, env={"OMP_NUM_THREADS": "1"})
            readers = Dipoles(np.repeat(POINTS, 3, axis=0), np.tile(np.eye(3), (len(POINTS), 1)))
            induced = (truth.chi * np.load(files[1])).reshape(3, -1).T / voxels**3
            waves = readers.electric_field(2 * np.pi, truth.grid.points())
            row(name, voxels, _error(np.tensordot(waves, induced, 2)), run.output)


def microwaves(folder: Path, unit: float) -> None:
    threads = thread_count()
    set_thread_count(1)
    _products()
    _solves(folder)
    set_thread_count(threads)
    api.write_data(folder / "data.h5", breast()[1])
    (folder / "grid.yaml").write_text("grid: {shape: [19, 19, 19], spacing: 0.0042}")
    run = dctmc("invert", folder / "grid.yaml", "--data", folder / "data.h5", "-o", folder / "r.h5")
    result = api.read_result(folder / "r.h5")
    error = np.linalg.norm(result.chi - result.data.truth.chi) / np.linalg.norm(
        result.data.truth.chi
    )
    table("The example's breast", "status", "error", "seconds", "dense iterations", "MB")
    row(result.status, float(error), run.seconds, run.seconds / unit, round(run.megabytes))
