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
from coverage_of_bars import Coverage, coverage, coverage_table
from large import LARGE
from measure import ROOT, row, table
from media import MEDIA, draw_medium
from scenes import RECIPES, draw
from specimens import SPECIMENS, STUDIED, UNSEEN, draw_specimen
from strong import SHAPES, draw_strong

from dctmc_cli import api

#: An image with a larger error ‖χ − χ_true‖/‖χ_start − χ_true‖ is wrong.
WRONG = 0.5
#: One with a smaller error than this is good, and should not be called undetermined.
GOOD = 0.15


@dataclass(frozen=True)
class Board:
    """`checkout` holds the code to run. Scenes whose name has none of the words `only` are skipped.

    With several `jobs`, each run gets one thread.
    """

    seed: int = 37
    only: tuple[str, ...] = ()
    checkout: Path = ROOT
    jobs: int = 1
    time_limit: float = 120
    #: Whether to take twenty strong bodies instead.
    strong: bool = False


@dataclass(frozen=True)
class Score:
    """`unrefined` is the error before the refinement, if there was one."""

    error: float
    unrefined: float | None
    seconds: float
    solves: float
    status: str
    warned: bool
    caveats: list[str]
    bars: Coverage

    @property
    def outcome(self) -> str:
        if self.status != "converged" or (self.error > WRONG and self.warned):
            return "failed and said so"
        return "solved" if self.error <= WRONG else "silently wrong"


def _score(scene: Path, board: Board) -> Score:
    output = scene / f"result-{board.checkout.resolve().name}.h5"
    counter, tally = Path(__file__).with_name("counted.py"), output.with_suffix(".solves")
    command = [sys.executable, counter, tally, "invert", scene / "grid.yaml", "--force"]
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
    codes, error = [caveat.code for caveat in result.caveats], result.eta_chi / empty
    cost = seconds, float(tally.read_text())
    return Score(error, unrefined, *cost, result.status, warned, codes, coverage(result))


def scoreboard(folder: Path, board: Board) -> None:
    """Scenes that `folder` holds already are not made again."""
    scenes = []
    makers = {recipe.name: partial(draw, recipe) for recipe in RECIPES}
    makers |= {name: partial(draw_medium, name) for name in MEDIA} | LARGE
    makers |= {name: partial(draw_specimen, specimen) for name, specimen in SPECIMENS.items()}
    if board.strong:
        makers = {f"strong-{SHAPES[n % 4]}-{n}": partial(draw_strong, n) for n in range(20)}
    for name, make in makers.items():
        if board.only and not any(word in name for word in board.only):
            continue
        scene = folder.absolute() / f"seed-{board.seed}" / name
        if not (scene / "data.h5").exists():
            config, data = make(board.seed)
            scene.mkdir(parents=True, exist_ok=True)
            (scene / "grid.yaml").write_text(json.dumps(config))
            api.write_data(scene / "data.h5", data)
        scenes.append(scene)
    header = ("scene", "error", "before refinement", "seconds", "forward solves", "status")
    header += ("caveats", "outcome", "within 2σ", "‖σ‖ over the error")
    table(f"Scoreboard, seed {board.seed}", *header)
    scores = []
    with ThreadPoolExecutor(board.jobs) as pool:
        for scene, s in zip(scenes, pool.map(lambda at: _score(at, board), scenes), strict=True):
            row(
                scene.name,
                s.error,
                s.unrefined or "",
                s.seconds,
                round(s.solves),
                s.status,
                " ".join(s.caveats),
                s.outcome,
                *(" ".join(f"{part[n]:.2f}" for part in s.bars.parts.values()) for n in (0, 1)),
            )
            scores.append(s)
    counts = Counter(score.outcome for score in scores)
    outcomes = ("solved", "failed and said so", "silently wrong")
    table("Totals", *outcomes, "median error", "worst refinement", "seconds", "forward solves")
    row(
        *(counts[outcome] for outcome in outcomes),
        float(np.median([score.error for score in scores])),
        f"{max((s.error / s.unrefined for s in scores if s.unrefined), default=1):.2f}×",
        round(sum(score.seconds for score in scores)),
        round(sum(score.solves for score in scores)),
    )
    good = [s for s in scores if s.error < GOOD]
    table("Verdicts", "good images", "called undetermined", "with exit 3")
    row(
        len(good),
        sum("undetermined" in s.caveats for s in good),
        sum(s.status != "converged" for s in good),
    )
    groups = {"unseen specimens": UNSEEN, "studied specimens": STUDIED}
    names = {group: {specimen.name for specimen in chosen} for group, chosen in groups.items()}
    names["simple bodies"] = {scene.name for scene in scenes} - set(SPECIMENS)
    passed = {
        at.name: s.bars for at, s in zip(scenes, scores, strict=True) if s.status == "converged"
    }
    coverage_table(
        {group: [passed[n] for n in passed if n in chosen] for group, chosen in names.items()}
    )
