"""Every feature but the inversion, through the command line and the API, beside its floor.

The floor is the time to read the feature's files and to write as many bytes as it does, with the
FFTs that it cannot do without. A command must also start Python, NumPy and HDF5: the first row.
"""

import compileall
import logging
import multiprocessing
import os
import re
import resource
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

import feature_inputs as inputs
import numpy as np
import tifffile
from feature_inputs import BULK, OPTICS, RATE, SIZES, SPEED, Size
from measure import ROOT, best_time, row, table
from scipy import fft

from dctmc_cli import api

#: Wall seconds, core-seconds and peak MB.
Cost = tuple[float, float, float]


@dataclass(frozen=True)
class Feature:
    """`make` writes its inputs. The files that the `command` names are those that it must read.

    `transforms` has the count of the FFTs that it needs, and their shape.
    """

    name: str
    make: Callable[[Path, Size], None] | None
    command: str | None
    call: Callable[[], object] | None = None
    transforms: tuple[int, ...] = (0, 1)
    #: Files that only the `call` names.
    reads: str = ""


def _imports(size: Size) -> Iterator[Feature]:
    def fields() -> api.Dataset:
        scan, water = np.load("fields.npz"), np.load("water.npz")
        return api.from_arrays(**scan, reference=water["total"], wave_speed=SPEED)

    def traces() -> api.Dataset:
        scan, empty = np.load("traces.npz"), np.load("empty.npz")
        given = scan["p"], scan["sources"], scan["detectors"], RATE
        return api.from_traces(*given, reference=empty["p"], wave_speed=SPEED)

    def images(kind: str, make: Callable, optics: dict, transforms: tuple = (0, 1)) -> Feature:
        def call() -> None:
            given = {kind: tifffile.imread(f"{kind}.tif"), "angles": np.loadtxt(f"{kind}.txt")}
            api.write_data("out.h5", api.from_images(**given, **OPTICS, **optics))

        flags = (f"--{key.replace('_', '-')} {value}" for key, value in (OPTICS | optics).items())
        command = f"import --{kind} {kind}.tif --angles {kind}.txt {' '.join(flags)} -o out.h5"
        return Feature(f"import, {kind} in TIFF", make, command, call, transforms)

    rest, ports = f"--wave-speed {SPEED} -o out.h5", size.sweep[0]
    yield Feature(
        "import, arrays",
        inputs.arrays,
        f"import fields.npz --reference water.npz --total total {rest}",
        lambda: api.write_data("out.h5", fields()),
    )
    yield Feature(
        "import, traces",
        inputs.traces,
        f"import traces.npz --reference empty.npz --traces p --axes sdt --sample-rate {RATE} "
        f"--length-unit m {rest}",
        lambda: api.write_data("out.h5", traces()),
    )
    yield Feature("import, SEG-Y", inputs.traces, f"import traces.sgy --reference empty.sgy {rest}")
    yield Feature(
        "import, Touchstone",
        inputs.touchstone,
        f"import scan.s{ports}p --reference air.s{ports}p --positions antennas.csv {rest}",
    )
    yield images("phase", inputs.phases, {"pixel_size": 1.6e-7})
    views, pixels = size.holograms
    optics = {"pixel_size": 4e-8, "aperture": 1.3}
    yield images("holograms", inputs.holograms, optics, (views, pixels, pixels))
    yield Feature(
        "import, SNIRF",
        inputs.snirf,
        f"import light.snirf --diffuse '{BULK}' --boundaries '{{z: [-10, 10]}}' --wavelength 830 "
        "--reference-span 0:1 --span 1:2 -o out.h5",
    )
    yield Feature("info, of traces", inputs.traces, "info traces.npz")


def _of_a_cell(size: Size) -> Iterator[Feature]:
    def feature(name: str, command: str | None, *more: object) -> Feature:
        return Feature(name, inputs.cell, command, *more)

    # A march takes two transforms for each layer of each view.
    marches = 2 * 24 * size.cell, size.cell, size.cell
    ball = "{kind: sphere, radius: 2e-6}"
    yield feature("info, of a config", "info cell.yaml", lambda: api.load_config("cell.yaml"))
    yield feature("info, of data", "info cell-data.h5", lambda: api.read_data("cell-data.h5"))
    yield feature("info, of a result", "info cell.h5", lambda: api.read_result("cell.h5").summary())
    yield feature("init --data, a camera", "init -o out.yaml --data cell-data.h5")
    yield feature(
        "simulate, a camera",
        "simulate cell.yaml --device cpu -o out.h5",
        lambda: api.write_data("out.h5", api.simulate("cell.yaml", device="cpu")),
        marches,
    )
    yield feature("invert --dry-run", "invert cell.yaml --data cell-data.h5 --dry-run -o out.h5")
    yield feature(
        "appraise",
        None,
        lambda: api.appraise("cell.yaml", "cell-data.h5", np.load("cell-image.npy")),
        marches,
        "cell-data.h5 cell-image.npy",
    )
    yield feature(
        "measure --region",
        f"measure cell.h5 --region '{ball}'",
        lambda: api.measure("cell.h5", ball),
    )
    yield feature(
        "measure --labels",
        "measure cell.h5 --labels labels.npy",
        lambda: api.measure_labels("cell.h5", "labels.npy"),
    )
    yield feature(
        "to_xarray", None, lambda: api.read_result("cell.h5").to_xarray(), (0, 1), "cell.h5"
    )
    for suffix in ("npz", "mat", "vtk", "ome.tif", "nii.gz"):
        yield feature(f"export, .{suffix}", f"export cell.h5 -o out.{suffix}")
    yield feature(
        "plot slices",
        "plot slices cell.h5 -o out.png",
        lambda: api.read_result("cell.h5").plot().savefig("out.png", dpi=130),
    )
    for kind in ("target", "geometry", "data", "resolution", "convergence"):
        yield feature(f"plot {kind}", f"plot {kind} cell.h5 -o out.png")
    yield feature("report, of a result", "report cell.h5 -o out.html")


def _of_rings(size: Size) -> Iterator[Feature]:
    yield Feature("init --data, a ring", inputs.ring, "init -o out.yaml --data ring-data.h5")
    yield Feature(
        "simulate, a ring",
        inputs.ring,
        "simulate ring.yaml --device cpu -o out.h5",
        lambda: api.write_data("out.h5", api.simulate("ring.yaml", device="cpu")),
        # Even single scattering takes one padded convolution for each source and frequency.
        (4 * size.ring, 2 * size.ring, 2 * size.ring),
    )
    yield Feature(
        "difference",
        inputs.ring,
        "difference ring.h5 later.h5 -o out.h5",
        lambda: api.write_result("out.h5", api.difference("ring.h5", "later.h5")),
    )
    for kind in ("spectrum", "calibration"):
        yield Feature(f"plot {kind}", inputs.ring, f"plot {kind} ring.h5 -o out.png")
    yield Feature("table", inputs.study, "table study -o out.csv")
    yield Feature("plot metric", inputs.study, "plot metric study --x contrast -o out.png")
    yield Feature("plot compare", inputs.study, "plot compare study -o out.png")
    yield Feature("report, of a study", inputs.study, "report study -o out.html")


_TINY = f"{shlex.quote(str(ROOT / 'configs/paper/tiny.yaml'))} -o out"
#: These have one size. Beyond its plan, `run` or `sweep` is inversions, which other sections time.
PLAIN = {
    **dict.fromkeys(("--version", "--help", "import --help", "completion bash", "schema"), ""),
    "init": "out.yaml",
    "example antennas": "antennas --force",
    "run --dry-run": _TINY,
    "sweep --dry-run": f"{_TINY} --set sweep.noise.seed=[1,2,3]",
}


def _core_seconds(who: int) -> float:
    return sum(resource.getrusage(who)[:2])


def _process(*words: str) -> Cost:
    # A child's peak memory starts at its parent's, so a small process has to stand between.
    launcher = [sys.executable, "-S", str(Path(__file__).with_name("launch.py"))]
    before = _core_seconds(resource.RUSAGE_CHILDREN)
    done = subprocess.run([*launcher, sys.executable, *words], capture_output=True, text=True)
    code, seconds, kilobytes, _ = done.stdout.lstrip("[").split(",", 3)
    if code != "0":
        raise RuntimeError(f"{' '.join(words)}: {done.stderr}")
    return float(seconds), _core_seconds(resource.RUSAGE_CHILDREN) - before, int(kilobytes) / 1024


def _forked(call: Callable[[], object]) -> Cost:
    """In a copy of this process, which has loaded the API. The memory is what the call adds."""

    def now() -> np.ndarray:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        return np.array([time.perf_counter(), time.process_time(), peak])

    def timed() -> None:
        logging.disable()
        before, _ = now(), call()
        costs.put(tuple((now() - before).tolist()))

    context = multiprocessing.get_context("fork")
    costs, child = context.SimpleQueue(), context.Process(target=timed)
    child.start()
    child.join()
    if child.exitcode:
        raise RuntimeError("the call failed")
    return costs.get()


def _taken_output() -> int:
    """The bytes that a feature has written, which are then removed."""
    sizes = {path: path.stat().st_size for path in Path().glob("out.*")}
    for path in sizes:
        path.unlink()
    return sum(sizes.values())


def _floor(feature: Feature, written: int) -> tuple[float, float]:
    """The MB that are read and written, and the core-seconds of that and of the transforms."""
    named = map(Path, shlex.split(f"{feature.command or ''} {feature.reads}"))
    files = [own for path in named for own in (*path.glob("*"), path) if own.is_file()]
    count, *shape = feature.transforms
    plane = np.ones(shape, np.complex64)
    transforms = count * best_time(lambda: fft.fftn(plane))
    start = time.process_time()
    read = sum(len(path.read_bytes()) for path in files)
    with open("out.bytes", "wb") as file:
        file.write(bytes(written))
        os.fsync(file.fileno())
    seconds = time.process_time() - start
    return (read + _taken_output()) / 2**20, seconds + transforms


def _cells(cost: Cost | None) -> list[str]:
    return [f"{cost[0]:.2f}", f"{cost[1]:.2f}", f"{cost[2]:.0f}"] if cost else ["", "", ""]


def _row(feature: Feature, size: str) -> None:
    called, written = feature.call and _forked(feature.call), _taken_output()
    run = feature.command and _process("-m", "dctmc_cli", *shlex.split(feature.command))
    megabytes, floor = _floor(feature, _taken_output() or written)
    row(feature.name, size, f"{megabytes:.1f}", f"{floor:.3f}", *_cells(run), *_cells(called))


def features(folder: Path, only: Sequence[str] = ()) -> None:
    """With `only`, just the rows that have one of those patterns in their name and size."""

    def wanted(feature: Feature, size: str) -> bool:
        return not only or any(re.search(word, f"{feature.name} {size}") for word in only)

    # An installed package has its bytecode, but a checkout may not.
    compileall.compile_dir(ROOT / "dctmc_cli", quiet=1)
    costs = [f"{side}, {unit}" for side in ("command", "API") for unit in ("s", "core-s", "MB")]
    table("Every feature but the inversion", "feature", "input", "files, MB", "floor, s", *costs)
    row("Python, NumPy and HDF5", *[""] * 3, *_cells(_process("-c", "import h5py")), *_cells(None))
    loading = _process("-c", "import dctmc_cli.api")
    row("loading the API", *[""] * 3, *_cells(None), *_cells(loading))
    with chdir(folder):
        for feature in (Feature(name, None, f"{name} {rest}") for name, rest in PLAIN.items()):
            if wanted(feature, ""):
                _row(feature, "")
    for name, size in SIZES.items():
        (place := folder / name).mkdir(exist_ok=True)
        with chdir(place):
            for feature in (*_imports(size), *_of_a_cell(size), *_of_rings(size)):
                if not wanted(feature, name):
                    continue
                if not (made := place / f"{feature.make.__name__}.made").exists():
                    _forked(lambda make=feature.make, size=size: make(Path(), size))
                    made.touch()
                _row(feature, name)
