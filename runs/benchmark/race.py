"""Time to a given η_χ, for `fast` and for its rivals."""

import sys
from pathlib import Path

import numpy as np
from measure import ROOT, process, row, simulate_and_invert, table

from dctmc_cli import api

PEERS = ROOT / ".venv-peers" / "bin" / "python"
#: The two accuracies, as shares of the empty image's η_χ.
SHARES = (1 / 3, 1 / 20)
CASES = {
    "2D, χ₀ = 0.05": ("configs/scale/race_2d.yaml", 0.05),
    "2D, χ₀ = 0.25": ("configs/scale/race_2d.yaml", 0.25),
    "small, χ₀ = 0.175": ("configs/paper/small.yaml", 0.175),
    "small, χ₀ = 1.75": ("configs/paper/small.yaml", 1.75),
}
#: Each rival runs with each of its settings, and is credited with the best.
RIVALS = {
    "L-BFGS": ("lbfgs", ["free", "positive"]),
    "RegPy IRGNM": ("regpy", ["0.5", "0.1"]),
    "eispy2d DBIM": ("distorted_born", ["10", "50"]),
    "eispy2d CSI": ("contrast_source", ["-"]),
}


def _first(trace: list[tuple[float, float]], goal: float) -> float:
    return min((seconds for seconds, error in trace if error <= goal), default=np.inf)


def race(folder: Path, seconds: float) -> None:
    table(
        f"Seconds to a share of the empty image's η_χ, in at most {seconds:g} s (in "
        "brackets, over ours)",
        *("case", "method", "1/3", "1/20", "least η_χ", "MB"),
    )
    for case, (config, contrast) in CASES.items():
        _, ours = simulate_and_invert(
            ROOT / config, folder, f"target.contrast={contrast}", "noise.level=0.001"
        )
        result = api.read_result(folder / "result.h5")
        assert result.data.truth is not None
        history, data = result.history, result.data.measurements
        goals = [share * history["eta_chi"][0] for share in SHARES]
        own = [
            _first(list(zip(history["seconds"], history["eta_chi"], strict=True)), goal)
            for goal in goals
        ]
        row(case, "dctmc fast", *own, result.eta_chi, round(ours.megabytes))
        arrays = vars(data.survey) | {"scattered": data.scattered, "wavenumbers": data.wavenumbers}
        np.savez(folder / "problem.npz", truth=result.data.truth.chi, noise=0.001, **arrays)
        for name, (method, settings) in RIVALS.items():
            python = Path(sys.executable) if method == "lbfgs" else PEERS
            if name.startswith("eispy2d") and result.grid.ndim == 3:
                continue
            if not python.exists():
                row("", name, "not installed: `make peers`", "", "", "")
                continue
            script = [python, Path(__file__).with_name("rivals.py"), folder / "problem.npz", method]
            runs = [
                process(*script, setting, seconds, env={"PYTHONPATH": str(ROOT)})
                for setting in settings
            ]
            trace = [point for run in runs for point in run.output]
            times = [_first(trace, goal) for goal in goals]
            cells = [
                f"{t:.3g} ({t / o:.2g}×)" if t < np.inf else "no"
                for t, o in zip(times, own, strict=True)
            ]
            row(
                "",
                name,
                *cells,
                min(error for _, error in trace),
                round(max(run.megabytes for run in runs)),
            )
