"""Volumes of real size: whole inversions on a GPU, a solve against the peers', and many cores."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bowls import bowl, invert, peers
from measure import ROOT, best_time, row, table
from optics import chi_of, turning_ball

from dctmc_cli import api
from dctmc_cli.cgroups import available_cores
from dctmc_cli.files.dataset import Truth
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import Device, opened
from dctmc_cli.propagators.spectral.kernel import green_convolution
from dctmc_cli.runner.examples.scans import breast

Scan = tuple[dict, api.Dataset]


def _ball(folder: Path, side: int) -> Scan:
    scene = turning_ball(folder, side)
    grid = api.load_config(scene / "grid.yaml").grid.build()
    truth = Truth(chi_of(np.load(scene / "truth.npy")), grid, 1.0)
    config = {"grid": {"shape": list(grid.shape), "spacing": grid.spacing}}
    return config, replace(api.read_data(scene / "data.h5"), truth=truth)


def _breast() -> Scan:
    return {"grid": {"shape": [19] * 3, "spacing": 0.0042}}, breast()[1]


def _scans(folder: Path, tiny: bool) -> list[tuple[str, Callable[[], Scan], str, bool]]:
    """Each with its name, its goal, and whether the processor is to invert it too."""
    ball = partial(_ball, folder)
    if tiny:
        return [
            ("bowl of 3", partial(bowl, 3), "", True),
            ("ball, 16³", partial(ball, 16), "", True),
        ]
    return [
        ("bowl of 32", partial(bowl, 32), "4.2%, 20 s", True),
        ("bowl of 64", partial(bowl, 64), "5%, 120 s, 24 GB", False),
        ("bowl of 100", partial(bowl, 100), "8%, 480 s, 64 GB", False),
        ("ball, 256³", partial(ball, 256), "2.2%, 20 s", True),
        ("ball, 512³", partial(ball, 512), "100 s", False),
        ("the example's breast", _breast, "12 s", True),
    ]


@contextmanager
def _watched(device: Device) -> Iterator[list[int]]:
    """Gives the GPU's free memory now and ten times a second, whichever process takes it."""
    seen, done = [device.free_memory()], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            seen.append(device.free_memory())

    (thread := threading.Thread(target=watch)).start()
    try:
        yield seen
    finally:
        done.set()
        thread.join()


def _gap(found: np.ndarray, expected: np.ndarray) -> str:
    return f"{np.linalg.norm(found - expected) / np.linalg.norm(expected):.2%}"


def _inversions(folder: Path, device: Device, tiny: bool) -> None:
    header = ["scan", "goal", "status", "error", "seconds", "GB on the device", "GB planned"]
    table("Whole `dctmc invert` processes", *header, "GB on the host", "from the processor's image")
    for name, make, goal, compared in _scans(folder, tiny):
        scan = make()
        with _watched(device) as free:
            run, plan = invert(folder, *scan, f"--device={device.name}")
        result, gap = api.read_result(folder / "r.h5"), "–"
        if compared:
            invert(folder, *scan)
            gap = _gap(result.chi, api.read_result(folder / "r.h5").chi)
        sizes = (free[0] - min(free)) / 2**30, plan["device_memory_bytes"] / 2**30
        error = _gap(result.chi, result.data.truth.chi)
        row(name, goal, result.status, error, run.seconds, *sizes, run.megabytes / 1024, gap)


def _literal(device: Device, tiny: bool) -> None:
    settings = ["solver={variant: standard, form: literal, iterations: 3}"]
    config = api.load_config(ROOT / f"configs/paper/{'tiny' if tiny else 'large'}.yaml", settings)
    result = api.invert(config, api.simulate(config, device=device.name), device=device.name)
    table("The paper's literal iteration; the goal is 1.5 s", "voxels", "seconds")
    # The first iteration also forms Γ.
    row(f"{result.grid.size:,}", float(np.diff(result.history["seconds"])[1:].mean()))


def _products(device: Device, tiny: bool) -> None:
    table("One product with Green's function", "voxels", "shots", "ms", "over two whole FFTs")
    xp, axes = device.xp, (1, 2, 3)
    for side, shots in [(12, 2)] if tiny else [(72, 8), (138, 6), (266, 1)]:
        green = green_convolution(1.5 + 0j, (side,) * 3, np.complex64, device)
        boxes, padded = (
            device.zeros((shots, *own), np.complex64) for own in (green.shape, green.padded)
        )
        # Reading one number back makes the host wait until the device has finished.
        ours, bare = (
            best_time(lambda: fetched(product()[0, 0, 0, :1]), 10)  # noqa: B023
            for product in (
                partial(green, boxes),
                lambda: xp.fft.ifftn(xp.fft.fftn(padded, axes=axes), axes=axes),  # noqa: B023
            )
        )
        row(f"{side}³", shots, 1e3 * ours, ours / bare)


def gpu(folder: Path, name: str, tiny: bool) -> None:
    """The whole processes go first, while this one holds nothing on the GPU."""
    device = opened(name)
    print(f"\n## On {device.xp.cuda.get_device_name(device.place) if device.gpu else name}")
    _inversions(folder, device, tiny)
    _literal(device, tiny)
    _products(device, tiny)
    if device.gpu:
        device.xp.cuda.empty_cache()
    peers(folder, device, 3 if tiny else 32)


def cores(folder: Path, tiny: bool) -> None:
    most = available_cores()
    table("Whole processes on the processor", "scan", "2 threads, s", f"{most} threads, s", "ratio")
    for name, make, _, compared in _scans(folder, tiny):
        if compared:
            scan = make()
            few, many = (invert(folder, *scan, f"--threads={n}")[0].seconds for n in (2, most))
            row(name, few, many, many / few)
