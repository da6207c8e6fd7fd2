"""Time the imaging of a full matrix of echoes, as whole processes of the command line.

128 elements at 5 MHz record flaws and a saturated back wall in steel, and the grid has 60,000
voxels. The traces are a pulse at each ray's time, and share no code with the package.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SPEED, HERTZ, RATE, SAMPLES, WALL = 5900.0, 5e6, 25e6, 800, 0.06
FLAWS = np.array([[-0.015, 0.02], [0.004, 0.031], [0.018, 0.042]])
GRID = "grid: {shape: [300, 200], spacing: 0.0002, center: [0, 0.03]}\n"


def write_scan(folder: Path, elements: int) -> None:
    x, times = 5e-4 * (np.arange(elements) - (elements - 1) / 2), np.arange(SAMPLES) / RATE
    ranges = np.hypot(x[:, None] - FLAWS[:, 0], FLAWS[:, 1])
    traces, random = np.empty((elements, elements, SAMPLES), np.int16), np.random.default_rng(0)
    for source, shot in enumerate(traces):
        paths = np.column_stack([ranges[source] + ranges, np.hypot(x - x[source], 2 * WALL)])
        sizes = np.column_stack([0.005 / np.sqrt(ranges[source] * ranges), np.full(elements, 1.5)])
        periods = (HERTZ * (times - paths[..., None] / SPEED)).clip(-5, 5).astype(np.float32)
        pulses = sizes[..., None] * np.exp(-((periods / 0.9) ** 2)) * np.cos(2 * np.pi * periods)
        shot[:] = np.clip(2047 * pulses.sum(axis=1) + random.normal(0, 20, shot.shape), -2047, 2047)
    np.savez(folder / "scan.npz", p=traces, xy=np.column_stack([x, 0 * x]))
    (folder / "grid.yaml").write_text(GRID)


def timed(folder: Path, name: str, line: str) -> None:
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-m", "dctmc_cli", *line.split(), "--force", "--quiet"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - began
    print(f"{name:15}{wall:6.1f} s {sum(after[:2]) - sum(before[:2]):6.1f} core-seconds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, default=128)
    parser.add_argument("--folder", type=Path, help="where the scan is kept for another run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.folder or Path(scratch)).mkdir(exist_ok=True)
        if not (folder / "data.h5").exists():
            write_scan(folder, options.elements)
            flags = f"--traces p --axes sdt --sample-rate {RATE} --wave-speed {SPEED} --echoes"
            timed(
                folder, "import", f"import scan.npz -o data.h5 --sources xy --detectors xy {flags}"
            )
        # The first run may have to compile its loops.
        for method in ("delay-and-sum", "delay-and-sum", "dctmc"):
            line = f"invert grid.yaml --data data.h5 -o {method}.h5 --set solver.method={method}"
            timed(folder, method, line)


if __name__ == "__main__":
    main()
