"""Timing whole processes, and the units that their times are given in."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli import api

ROOT = Path(__file__).resolve().parents[2]
PEERS = ROOT / ".venv-peers/bin/python"
# The literal iteration and the random targets are the tests' own.
sys.path.append(str(ROOT / "tests"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    output: Any


def process(*command: object, env: dict[str, str] | None = None) -> Measured:
    """The wall time, the peak resident memory and the JSON output of a command."""
    words = [str(word) for word in command]
    # A child's peak memory starts at its parent's, so a small process has to stand between.
    launcher = [sys.executable, Path(__file__).with_name("launch.py")]
    done = subprocess.run(
        [*launcher, *words], stdout=subprocess.PIPE, env=os.environ | (env or {}), check=True
    )
    code, seconds, kilobytes, output = json.loads(done.stdout)
    if code not in (0, 3):
        raise RuntimeError(f"{' '.join(words)} failed")
    return Measured(seconds, kilobytes / 1024, json.loads(output))


def dctmc(*arguments: object) -> Measured:
    """On the processor, unless the arguments name a device."""
    named = any(str(word).startswith("--device") for word in arguments)
    device = ["--device=cpu"] * (arguments[0] in ("simulate", "invert", "sweep") and not named)
    return process(sys.executable, "-m", "dctmc_cli", *arguments, *device, "--json", "--quiet")


def simulate_and_invert(config: Path, folder: Path, *overrides: str) -> tuple[Measured, Measured]:
    flags = [config, "--force", *(f"--set={override}" for override in overrides)]
    made = dctmc("simulate", *flags, "-o", folder / "data.h5")
    return made, dctmc("invert", *flags, "--data", folder / "data.h5", "-o", folder / "result.h5")


def best_time(action: Any, repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def dense_iteration_seconds() -> float:
    """One iteration of the paper's standard algorithm on the small target, in N×N matrices."""
    from dense_reference import DenseProblem

    config = api.load_config({"target": {"kind": "small", "contrast": 1.75}})
    data = api.simulate(config).measurements
    dense = DenseProblem(0.2, config.grid.build().points(), data.survey, data.scattered[0], 1e-12)
    alpha = dense.iteration(np.zeros(len(dense.identity), complex))
    return best_time(lambda: dense.iteration(alpha))


def matrix_rate() -> float:
    """Complex double-precision matrix multiplication, in real operations a second."""
    matrix = np.random.default_rng(0).random((2000, 4000)).view(complex)
    return 8 * 2000**3 / best_time(lambda: matrix @ matrix)


def table(title: str, *header: str) -> None:
    print(f"\n### {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )
