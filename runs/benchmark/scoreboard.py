"""The scoreboard: seeded scenes of every kind, inverted with configs that give only the grid."""

import json
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from measure import ROOT, row, table
from media import MEDIA, draw_medium
from scenes import RECIPES, draw

from dctmc_cli import api

#: An image with a larger error ‖χ − χ_true‖/‖χ_start − χ_true‖ is wrong.
WRONG = 0.5
#: One with a smaller error than this is good, and should not be called undetermined.
GOOD = 0.15
#: The target's voxels are those with over this share of its largest |χ|.
TARGET = 0.05


@dataclass(frozen=True)
class Board:
    """`checkout` holds the code to run. Scenes whose name has none of the words `only` are skipped.

    With several `jobs`, each run gets one thread.
    """

    seed: int = 2
    only: tuple[str, ...] = ()
    checkout: Path = ROOT
    jobs: int = 1
    time_limit: float = 120


@dataclass(frozen=True)
class Score:
    """`unrefined` is the error before the refinement, if there was one.

    `covered` is the share of the target's voxels whose truth lies within 2σ, for noisy data.
    """

    error: float
    unrefined: float | None
    seconds: float
    status: str
    warned: bool
    caveats: list[str]
    covered: float | None

    @property
    def outcome(self) -> str:
        if self.status != "converged" or (self.error > WRONG and self.warned):
            return "failed and said so"
        return "solved" if self.error <= WRONG else "silently wrong"


def _score(scene: Path, board: Board) -> Score:
    output = scene / f"result-{board.checkout.resolve().name}.h5"
    command = [sys.executable, "-m", "dctmc_cli", "invert", scene / "grid.yaml", "--force"]
    command += ["--data", scene / "data.h5", "-o", output, "--time-limit", board.time_limit]
    command += ["--threads", 1] * (board.jobs > 1)
    began = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), cwd=board.checkout, capture_output=True, text=True, check=False
    )
    seconds = time.perf_counter() - began
    if done.returncode not in (0, 3):
        raise RuntimeError(f"{scene.name}: {done.stderr}")
    result = api.read_result(output)
    assert result.data.truth is not None and result.eta_chi is not None
    start = np.zeros(result.grid.shape) if result.initial is None else result.initial
    empty = result.data.truth.error(start.ravel())
    refining = np.flatnonzero(result.history["stage"] == "refine")
    unrefined = float(result.history["eta_chi"][refining[0] - 1] / empty) if len(refining) else None
    warned = "warning:" in done.stderr
    truth, covered = result.data.truth.chi, None
    if result.uncertainty is not None and result.noise_level:
        within = np.abs(result.chi - truth) <= 2 * result.uncertainty
        sought = np.abs(truth - start)
        covered = float(np.mean(within[sought > TARGET * sought.max()]))
    codes = [caveat.code for caveat in result.caveats]
    return Score(result.eta_chi / empty, unrefined, seconds, result.status, warned, codes, covered)


def scoreboard(folder: Path, board: Board) -> None:
    """Scenes that `folder` holds already are not made again."""
    scenes = []
    makers = {recipe.name: partial(draw, recipe) for recipe in RECIPES}
    for name, make in (makers | {name: partial(draw_medium, name) for name in MEDIA}).items():
        if board.only and not any(word in name for word in board.only):
            continue
        scene = folder.absolute() / f"seed-{board.seed}" / name
        if not (scene / "data.h5").exists():
            config, data = make(board.seed)
            scene.mkdir(parents=True, exist_ok=True)
            (scene / "grid.yaml").write_text(json.dumps(config))
            api.write_data(scene / "data.h5", data)
        scenes.append(scene)
    header = ("scene", "error", "before refinement", "seconds", "status", "caveats", "outcome")
    table(f"Scoreboard, seed {board.seed}", *header)
    scores = []
    with ThreadPoolExecutor(board.jobs) as pool:
        for scene, s in zip(scenes, pool.map(lambda at: _score(at, board), scenes), strict=True):
            row(
                scene.name,
                s.error,
                s.unrefined or "",
                s.seconds,
                s.status,
                " ".join(s.caveats),
                s.outcome,
            )
            scores.append(s)
    counts = Counter(score.outcome for score in scores)
    outcomes = ("solved", "failed and said so", "silently wrong")
    table("Totals", *outcomes, "median error", "worst refinement", "seconds")
    row(
        *(counts[outcome] for outcome in outcomes),
        float(np.median([score.error for score in scores])),
        f"{max((s.error / s.unrefined for s in scores if s.unrefined), default=1):.2f}×",
        round(sum(score.seconds for score in scores)),
    )
    good = [s for s in scores if s.error < GOOD]
    shares = [s.covered for s in scores if s.covered is not None]
    table("Doubt", "good images called undetermined", "truth within 2σ on 80% of the target")
    row(
        f"{sum('undetermined' in s.caveats for s in good)} of {len(good)}",
        f"{sum(share >= 0.8 for share in shares)} of {len(shares)}",
    )
