"""The benchmark: `python runs/benchmark/run.py [SECTION...]` prints its tables as Markdown."""

import argparse
import os
import tempfile
from functools import cache
from pathlib import Path

from changes import differences, resolutions
from microscopes import microscopes

# As the command line does, before NumPy loads.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")

import numpy as np
import scoreboard
from accuracy import accuracy
from bowls import bowls, peers, workers
from causes import causes
from completion import completion
from diffuse import diffuse, diffuse_paper
from features import features
from gpus import cores, gpu
from measure import (
    ROOT,
    Measured,
    best_time,
    dctmc,
    dense_iteration_seconds,
    matrix_rate,
    row,
    simulate_and_invert,
    table,
)
from microwaves import microwaves
from optics import optics, volumes
from race import race
from rings import rings
from scores import SEED

from dctmc_cli import api
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.fast.support import choose_support, joint_indicator
from dctmc_cli.runner.setup.posing import pose

unit = cache(dense_iteration_seconds)


def _report(name: str, run: Measured) -> None:
    summary = run.output
    error = summary["eta_chi"] or f"misfit {summary['misfit']:.2g}"
    row(name, summary["status"], error, run.seconds, run.seconds / unit(), round(run.megabytes))


def speed(folder: Path, measured: list[Path]) -> None:
    table(
        f"Whole `dctmc invert` processes; a dense iteration takes {unit():.2f} s",
        "case",
        "status",
        "η_χ",
        "seconds",
        "dense iterations",
        "MB",
    )
    for kind, contrasts in (("tiny", [3]), ("small", [1.75]), ("large", [0.002, 0.02, 0.2, 1, 2])):
        for contrast in contrasts:
            _, run = simulate_and_invert(
                ROOT / f"configs/paper/{kind}.yaml", folder, f"target.contrast={contrast}"
            )
            _report(f"{kind}, χ₀ = {contrast}", run)
    for path in measured:
        dctmc("import", path, "-o", folder / "data.h5", "--force")
        flags = ["--data", folder / "data.h5", "-o", folder / "result.h5", "--force"]
        _report(path.stem, dctmc("invert", ROOT / "configs/fresnel.yaml", *flags))


def paper(folder: Path) -> None:
    """Both forms on the whole large grid. The cheap one's span holds a move of its anchor."""
    table(
        "The paper's iteration on 13,500 voxels", "form", "iterations", "set-up, s", "each, s", "MB"
    )
    for form, count in (("literal", 2), ("cheap", 45)):
        settings = [f"solver={{variant: standard, form: {form}, iterations: {count}}}"]
        _, run = simulate_and_invert(ROOT / "configs/paper/large.yaml", folder, *settings)
        seconds = api.read_result(folder / "result.h5").history["seconds"]
        row(form, count, seconds[0], (seconds[-1] - seconds[0]) / count, round(run.megabytes))


def rate(folder: Path) -> None:
    """The hot path is a completion step; its work is counted from the shapes of its matrices."""
    config = api.load_config({"target": {"kind": "large", "contrast": 1}})
    problem = pose(config, api.simulate(config)).problem
    stages = Stages(problem)
    stage = Stage(
        "completion", choose_support(problem.grid, joint_indicator(stages.frequencies, 0), 0), 1
    )
    position = stages.begin(stage, Opening(problem.unknowns.reference))
    for _ in range(3):
        position = stages.advance(stage, position)[1]
    seconds = best_time(lambda: stages.advance(stage, position))
    side, n = stages.modes(stage, 0).detector, len(stage.voxels)
    r, p, q = len(side.sigma), side.rank(1e-9), side.rank(1e-3)
    # Two LU factorizations, their solves, the Gram matrices, the whitening, and four real Cholesky.
    products = (
        2 * n**3 / 3 + n**2 * (r + p + 4 * q) + n**2 * (p + q) + n * (3 * p**2 + 6 * p * q + r**2)
    )
    reached, peak = (8 * products + 4 * n**3 / 3) / seconds, matrix_rate()
    table(
        "Arithmetic rate",
        "matrix multiply, GFLOP/s",
        f"completion step on {n} voxels, GFLOP/s",
        "share",
    )
    row(peak / 1e9, reached / 1e9, f"{reached / peak:.0%}")


def scale(folder: Path) -> None:
    table(
        "Time and memory against size, with 0.1% noise",
        "case",
        "voxels",
        "data",
        "status",
        "η_χ",
        "simulate, s",
        "invert, s",
        "MB",
    )
    for name in (
        "paper/small",
        "paper/large",
        "scale/ten_times_large",
        "ultrasound_ring",
        "scale/ultrasound_256",
    ):
        overrides = ["noise.level=0.001", *(["target.contrast=0.1"] if "paper" in name else [])]
        made, run = simulate_and_invert(ROOT / f"configs/{name}.yaml", folder, *overrides)
        sizes = (
            f"{api.read_result(folder / 'result.h5').grid.size:,}",
            f"{made.output['measurements']:,}",
        )
        memory = round(max(made.megabytes, run.megabytes))
        row(
            name,
            *sizes,
            run.output["status"],
            run.output["eta_chi"],
            made.seconds,
            run.seconds,
            memory,
        )


def sweeps(folder: Path) -> None:
    table("Sweeps of the tiny target", "sweep", "computed", "seconds", "MB")

    def sweep(name: str, output: str, runs: int, *flags: object) -> None:
        contrasts = np.linspace(0.01, 1, runs).round(6).tolist()
        setting = f"--set=sweep.target.contrast={contrasts}"
        run = dctmc(
            "sweep", ROOT / "configs/paper/tiny.yaml", setting, "-o", folder / output, *flags
        )
        row(name, runs - run.output["skipped"], run.seconds, round(run.megabytes))

    sweep("40 runs, serial, 2 threads", "serial", 40, "--threads", 2)
    sweep("40 runs, `--jobs 2`", "parallel", 40, "--threads", 2, "--jobs", 2)
    sweep("the same again", "parallel", 40, "--jobs", 2)
    smaller = [
        "--set=sources.shape=[6,6]",
        "--set=detectors.shape=[6,6]",
        "--set=solver.variant=standard",
    ]
    for runs in (100, 1000):
        sweep(
            f"{runs:,} runs of 3 iterations, serial",
            f"many{runs}",
            runs,
            *smaller,
            "--set=solver.iterations=3",
        )


if __name__ == "__main__":
    sections = {
        "scoreboard": lambda _: scoreboard.main(
            ["--size=all", "--verbose", f"--seed={arguments.seed}", f"--jobs={arguments.jobs}"]
        ),
        "differences": lambda folder: differences(arguments.seed),
        "resolution": lambda folder: resolutions(arguments.seed),
        "speed": lambda folder: speed(folder, arguments.fresnel),
        "paper": paper,
        "rate": rate,
        "race": lambda folder: race(folder, arguments.seconds, arguments.only),
        "rings": lambda folder: rings(folder, unit()),
        "optics": lambda folder: optics(folder, arguments.scans, unit()),
        "volumes": lambda folder: volumes(folder, unit()),
        "bowls": lambda folder: bowls(folder, unit()),
        "peers": peers,
        "workers": workers,
        "gpu": lambda folder: gpu(folder, arguments.device, arguments.tiny),
        "cores": lambda folder: cores(folder, arguments.tiny),
        "microwaves": lambda folder: microwaves(folder, unit()),
        "diffuse": diffuse,
        "diffuse-paper": lambda _: diffuse_paper(),
        "microscopes": lambda _: microscopes(arguments.seed, arguments.jobs),
        "causes": lambda folder: causes(folder, arguments.jobs),
        "completion": lambda folder: completion(ROOT / "docs/images/completion.png"),
        "scale": scale,
        "sweeps": sweeps,
        "features": lambda folder: features(folder, arguments.only),
        "accuracy": lambda folder: accuracy(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"any of {', '.join(sections)}; by default all but gpu and cores",
    )
    parser.add_argument("--seconds", type=float, default=40, help="the time allowed to each rival")
    parser.add_argument(
        "--fresnel", type=Path, nargs="+", default=[], help="Institut Fresnel files to time too"
    )
    parser.add_argument(
        "--scans", type=Path, nargs="+", default=[], help="folders of your own scans, for optics"
    )
    parser.add_argument("--only", nargs="+", default=[], help="words in races' or features' names")
    parser.add_argument("--seed", type=int, default=SEED, help="of the seeded scenes")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, on one thread each")
    parser.add_argument("--device", default="cuda", help="of the section gpu")
    parser.add_argument("--tiny", action="store_true", help="only try the sections gpu and cores")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    for chosen in arguments.sections or [name for name in sections if name not in ("gpu", "cores")]:
        with tempfile.TemporaryDirectory() as scratch:
            sections[chosen](Path(scratch))
