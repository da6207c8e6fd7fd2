"""Time to a given η_χ, for `fast` and for its rivals."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from measure import PEERS, ROOT, process, row, simulate_and_invert, table

from dctmc_cli import api

#: Each rival runs with each of its settings, and is credited with the best.
RIVALS = {
    "L-BFGS": ("lbfgs", ["free", "positive"]),
    "RegPy IRGNM": ("regpy", ["0.5", "0.1"]),
}
PLANE_RIVALS = RIVALS | {
    "eispy2d DBIM": ("distorted_born", ["10", "50"]),
    "eispy2d CSI": ("contrast_source", ["-"]),
}
RING_RIVALS = {
    "SuperLU and L-BFGS": ("frequency_domain", ["3", "6"]),
    "Deepwave and L-BFGS": ("time_domain", ["8", "24"]),
}


@dataclass(frozen=True)
class Case:
    """The goals are `shares` of the empty image's η_χ. `patience` multiplies the rivals' time."""

    config: str
    contrast: float | None
    rivals: dict[str, tuple[str, list[str]]]
    shares: tuple[float, float] = (1 / 3, 1 / 20)
    patience: float = 1


CASES = {
    "weak 2D, χ₀ = 0.05": Case("scale/race_2d", 0.05, PLANE_RIVALS),
    "strong 2D, χ₀ = 0.25": Case("scale/race_2d", 0.25, PLANE_RIVALS),
    "small, χ₀ = 0.175": Case("paper/small", 0.175, RIVALS),
    "small, χ₀ = 1.75": Case("paper/small", 1.75, RIVALS),
    "ring, to 1/3 and 1/6": Case("scale/race_ring", None, RING_RIVALS, (1 / 3, 1 / 6), 3),
}


def _first(trace: list[tuple[float, float]], goal: float) -> float:
    return min((seconds for seconds, error in trace if error <= goal), default=np.inf)


def race(folder: Path, seconds: float, only: list[str]) -> None:
    table(
        f"Seconds to a share of the empty image's η_χ, in at most {seconds:g} s, or on the ring "
        "three times that (in brackets, over ours)",
        *("case", "method", "1/3", "1/20", "least η_χ", "MB"),
    )
    for title, case in CASES.items():
        if only and not any(word in title for word in only):
            continue
        changes = [f"target.contrast={case.contrast}", "noise.level=0.001"] if case.contrast else []
        _, ours = simulate_and_invert(ROOT / f"configs/{case.config}.yaml", folder, *changes)
        result = api.read_result(folder / "result.h5")
        assert result.data.truth is not None
        history, data = result.history, result.data.measurements
        goals = [share * history["eta_chi"][0] for share in case.shares]
        own = [
            _first(list(zip(history["seconds"], history["eta_chi"], strict=True)), goal)
            for goal in goals
        ]
        row(title, "dctmc fast", *own, result.eta_chi, round(ours.megabytes))
        # The rivals work in voxels.
        h, survey = result.grid.spacing, data.survey
        arrays = {"sources": survey.sources, "plane_waves": survey.plane_waves}
        arrays |= {"detectors": survey.detectors / h, "scattered": data.scattered}
        arrays["wavenumbers"] = data.wavenumbers * h
        if not survey.plane_waves:
            arrays |= {"sources": survey.sources / h, "scattered": data.scattered * h**survey.ndim}
        np.savez(folder / "problem.npz", truth=result.data.truth.chi, noise=0.001, **arrays)
        for name, (method, settings) in case.rivals.items():
            python = Path(sys.executable) if method in ("lbfgs", "frequency_domain") else PEERS
            if not python.exists():
                row("", name, "not installed: `make peers`", "", "", "")
                continue
            script = [python, Path(__file__).with_name("rivals.py"), folder / "problem.npz", method]
            runs = [
                process(*script, setting, case.patience * seconds, env={"PYTHONPATH": str(ROOT)})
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
