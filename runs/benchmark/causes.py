"""Seeded scans, each with one habit or mistake: is a cause that is named the true one?"""

import json
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measure import row, table

from dctmc_cli import api

from instruments import HABITS, MISTAKES, Ring, save  # isort: skip

#: How a reason begins that names no cause.
UNNAMED = "the ", "stopped"


def _outcome(folder: Path, seed: int) -> tuple[str, str]:
    kinds = [*HABITS, *MISTAKES]
    kind, scene = kinds[seed % len(kinds)], Ring.drawn(seed)
    (folder := folder / str(seed)).mkdir()
    (folder / "grid.yaml").write_text(json.dumps(scene.grid))
    # Every other round of the mistakes has no reference.
    habits = [kind, *["no-reference"] * (kind in MISTAKES and seed // len(kinds) % 2)]
    for line in (
        f"import {save(scene, habits, folder, seed)} -o data.h5",
        "invert grid.yaml --data data.h5 -o result.h5 --threads 1 --time-limit 60",
    ):
        command = [sys.executable, "-m", "dctmc_cli", *line.split()]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode not in (0, 3):
            return kind, "traceback" if "Traceback" in done.stderr else "refused"
    result = api.read_result(folder / "result.h5")
    if not result.exit_code:
        if scene.error(result) < 0.15:
            return kind, "right"
        said = any(MISTAKES.get(kind, "?") in caveat.message for caveat in result.caveats)
        return kind, "wrong, with the true cause as a caveat" if said else "silently wrong"
    if result.reason.startswith(UNNAMED):
        return kind, "exit 3, no cause"
    return kind, "true cause" if MISTAKES.get(
        kind, "?"
    ) in result.reason else f"false: {result.reason}"


def causes(folder: Path, jobs: int, count: int = 115) -> None:
    table(f"{count} scans, each with one habit or mistake", "kind", "outcome", "scans")
    with ThreadPoolExecutor(jobs) as pool:
        found = Counter(pool.map(lambda seed: _outcome(folder, seed), range(count)))
    for (kind, outcome), number in sorted(found.items()):
        row(kind, outcome, number)
