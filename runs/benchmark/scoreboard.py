"""Run seeded scenes of every kind of scan, and print what has moved from the stored figures.

It scores the dctmc that Python imports, so PYTHONPATH can name another checkout. The exit code is 1
if a figure is worse and was not stored.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean, median

from catalogue import SCENES, SIZES, Scene, board
from counted import COUNTS, missing
from coverage_of_bars import coverage_table
from measure import row, table
from scores import (
    LEAST_ERROR,
    OUTCOMES,
    SAME_MACHINE,
    SEED,
    STORED,
    Score,
    moves,
    read,
    score,
    store,
)
from specimens import STUDIED, UNSEEN

from dctmc_cli import api

#: An image with a smaller error is good, and should not have exit 3.
GOOD = 0.15


def _by_name(seed: int, name: str) -> Score:
    return score(next(scene for scene in SCENES if scene.name == name), seed)


def scored(scenes: list[Scene], seed: int, jobs: int) -> Iterator[Score]:
    if jobs == 1:
        yield from (score(scene, seed) for scene in scenes)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(_by_name, seed), [scene.name for scene in scenes])


def _figures(own: Score) -> str:
    words = [f"exit {own.exit}", f"error {own.error}"]
    words += [f"coverage of {part} {held}" for part, held in own.coverage.items()]
    words += [f"{getattr(own, name)} {name}" for name in (*COUNTS, "seconds")]
    return ", ".join(words + own.remarks)


def _totals(scores: list[Score]) -> list[str]:
    errors = [own.error + LEAST_ERROR for own in scores if own.error is not None]
    held = [own.coverage["Re χ"] for own in scores if "Re χ" in own.coverage]
    return [
        str(sum(own.outcome == "solved" for own in scores)),
        f"{geometric_mean(errors) - LEAST_ERROR:.3f}" if errors else "none",
        f"{mean(held):.2f}" if held else "none",
        *(str(round(sum(getattr(own, name) for own in scores))) for name in (*COUNTS, "seconds")),
    ]


def by_kind(pairs: list[tuple[Score, Score]]) -> None:
    """From each scene's stored and new figures."""
    header = "kind", "scenes", "worse", "better", "solved", "typical error", "mean coverage"
    table("By kind, stored → now", *header, *COUNTS, "seconds")
    for kind in [*dict.fromkeys(new.kind for _, new in pairs), "all"]:
        chosen = [pair for pair in pairs if kind in (pair[1].kind, "all")]
        ways = [{move.worse for move in moves(*pair, SAME_MACHINE)} for pair in chosen]
        before, after = (_totals(list(side)) for side in zip(*chosen, strict=True))
        row(
            kind,
            len(chosen),
            *(sum(worse in own for own in ways) or "" for worse in (True, False)),
            *(a if a == b else f"{a} → {b}" for a, b in zip(before, after, strict=True)),
        )


def outcomes(scores: list[Score]) -> None:
    """The tables of docs/performance.md."""
    counts, errors = Counter(own.outcome for own in scores), [own.error for own in scores]
    good = [own for own in scores if own.error is not None and own.error < GOOD]
    table("Outcomes", *OUTCOMES, "median error", f"exit 3, of the images under {GOOD:.0%}")
    row(
        *(counts[outcome] for outcome in OUTCOMES),
        median(1.0 if error is None else error for error in errors),
        f"{sum(own.exit != 0 for own in good)} of {len(good)}",
    )
    groups = {own.name: "unseen specimens" for own in UNSEEN}
    groups |= {own.name: "studied specimens" for own in STUDIED}
    bars: dict[str, list] = {}
    for own in scores:
        if own.exit == 0:
            bars.setdefault(groups.get(own.scene, "simple bodies"), []).append(own.bars)
    coverage_table(bars)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--size",
        choices=SIZES,
        help="quick is what the tests run; small, the default, adds a few to each kind; all adds "
        "the large scenes, and is the default with --only; strong is twenty strong bodies instead",
    )
    kinds = list(dict.fromkeys(scene.kind for scene in SCENES))
    add("--kind", nargs="+", choices=kinds, metavar="KIND", help=f"any of {', '.join(kinds)}")
    add("--only", nargs="+", metavar="WORD", help="scenes with one of these words in their name")
    add("--seed", type=int, default=SEED, help="draws the bodies, the arrays and the noise")
    add("--store", action="store_true", help="store each scene's figures as soon as it has run")
    add("--file", type=Path, default=STORED, help="the stored figures")
    add("--jobs", type=int, default=1, help="scenes at a time, on one thread each")
    add("--verbose", action="store_true", help="print every scene, and the error bars' table")
    return parser


def main(words: list[str] | None = None) -> int:
    given = (parser := _parser()).parse_args(words)
    scenes = [
        scene
        for scene in board(given.size or ("all" if given.only else "small"))
        if scene.kind in (given.kind or [scene.kind])
        and any(word in scene.name for word in given.only or [""])
    ]
    if not scenes:
        parser.error("no scene is of that size and kind, and has such a name")
    print(f"{len(scenes)} scenes on seed {given.seed}, with {Path(api.__file__).parent}")
    print(f"A move is a change of exit code or of caveats, or over {SAME_MACHINE}.\n")
    for routine in missing():
        print(f"NOT COUNTED: {routine} is gone; name its successor in counted.py")
    stored, pairs, worse = read(given.file), [], False
    for new in scored(scenes, given.seed, given.jobs):
        old = stored.get((new.seed, new.scene))
        moved = moves(old, new, SAME_MACHINE) if old else []
        if old is None or given.verbose:
            print(f"{new.scene}{'' if old else ' (not stored)'}: {_figures(new)}", flush=True)
        changes = list(map(str, moved))
        if old and set(old.remarks) != set(new.remarks):
            changes.append(f"remarks {old.remarks} → {new.remarks}")
        if changes:
            print(f"{new.scene}: {'; '.join(changes)}", flush=True)
        if given.store:
            store(new, {scene.name for scene in SCENES}, given.file)
        pairs.append((old or new, new))
        worse |= any(move.worse for move in moved)
    by_kind(pairs)
    if given.verbose:
        outcomes([new for _, new in pairs])
    return int(worse and not given.store)


if __name__ == "__main__":
    sys.exit(main())
