"""A scene's figures: how they are measured, stored and compared."""

import json
import logging
import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from catalogue import Scene
from counted import COUNTS, counting
from coverage_of_bars import Coverage
from filelock import FileLock
from threadpoolctl import threadpool_limits

from dctmc_cli import api

STORED = Path(__file__).with_name("scoreboard.jsonl")
SEED = 37
#: An image with a larger error is wrong.
WRONG = 0.5


@dataclass(frozen=True)
class Score:
    """`remarks` has the codes of the caveats, or the error that ended the run.

    `coverage` is the share of the body that 2σ holds, and `width` is ‖σ‖ over the real error, for
    each of Re χ, Im χ and ρ that has bars. The processor's `seconds` are never compared.
    """

    seed: int
    scene: str
    kind: str
    exit: int
    error: float | None = None
    coverage: dict[str, float] = field(default_factory=dict)
    width: dict[str, float] = field(default_factory=dict)
    factorizations: int = 0
    solves: int = 0
    products: int = 0
    seconds: float = 0.0
    remarks: list[str] = field(default_factory=list)
    #: Of some random regions: the error of the mean, over its σ.
    regions: list[float] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        if self.error is None:
            return "no result"
        if self.exit:
            return "failed" if self.error > WRONG else "exit 3, though right"
        return "wrong, with exit 0" if self.error > WRONG else "solved"

    @property
    def bars(self) -> Coverage:
        return Coverage(
            {p: (held, self.width[p]) for p, held in self.coverage.items()}, self.regions
        )


OUTCOMES = "solved", "exit 3, though right", "failed", "wrong, with exit 0", "no result"


def score(scene: Scene, seed: int) -> Score:
    """Runs on one thread. A run that raises gets the exit code that the command line would give."""
    messages = logging.getLogger("dctmc_cli")
    quiet = logging.NullHandler()
    messages.addHandler(quiet)
    with threadpool_limits(1):
        scan = scene.draw(seed)
        with counting() as tally:
            began, failure = time.process_time(), None
            try:
                result = scan.run()
            except Exception as error:
                failure = error
            seconds = round(time.process_time() - began, 1)
    messages.removeHandler(quiet)
    counts = {name: round(tally[name]) for name in COUNTS}
    spent = Score(seed, scene.name, scene.kind, 1, seconds=seconds, **counts)
    if failure is not None:
        code = 2 if isinstance(failure, api.InputError) else 1
        return replace(spent, exit=code, remarks=[f"{type(failure).__name__}: {failure}"])
    found = scan.judge(result)
    return replace(
        spent,
        exit=result.exit_code,
        error=float(f"{found.error:.3g}"),
        coverage={part: round(held, 2) for part, (held, _) in found.bars.parts.items()},
        width={part: float(f"{width:.3g}") for part, (_, width) in found.bars.parts.items()},
        remarks=[caveat.code for caveat in result.caveats],
        regions=[round(float(own), 2) for own in found.bars.regions],
    )


def read(path: Path = STORED) -> dict[tuple[int, str], Score]:
    """By seed and scene. The file has a line for each, which keeps its diffs readable."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return {(own.seed, own.scene): own for own in (Score(**json.loads(line)) for line in lines)}


def store(new: Score, scenes: set[str], path: Path = STORED) -> None:
    """Replaces that scene's line, and drops those that are not of the `scenes` any more."""
    with FileLock(f"{path}.lock"):
        kept = [
            own
            for own in (read(path) | {(new.seed, new.scene): new}).values()
            if own.scene in scenes
        ]
        kept.sort(key=lambda own: (own.seed, own.kind, own.scene))
        lines = (json.dumps(asdict(own), ensure_ascii=False) + "\n" for own in kept)
        path.write_text("".join(lines), encoding="utf-8")


@dataclass(frozen=True)
class Tolerance:
    """The largest change that is no move: a difference for `coverage`, and factors for the rest."""

    error: float
    count: float
    coverage: float
    width: float

    def __str__(self) -> str:
        return (
            f"a factor of {self.error} in an error, {self.count} in a count or {self.width} in the "
            f"bars' width, or {self.coverage} in a coverage"
        )


SAME_MACHINE = Tolerance(error=1.05, count=1.05, coverage=0.05, width=1.2)
#: The bars come from random probes, which another BLAS turns differently: their width then changes
#: by up to a third, and their coverage by 0.1. Errors and counts change by a few percent at most.
ANY_MACHINE = Tolerance(error=1.15, count=1.25, coverage=0.2, width=1.8)
#: These are added before the ratios are taken, so that round-off and one more step do not count.
LEAST_ERROR, LEAST_COUNT = 1e-3, 5


@dataclass(frozen=True)
class Move:
    figure: str
    old: float | None
    new: float | None
    worse: bool

    def __str__(self) -> str:
        old, new = ("none" if own is None else f"{own:g}" for own in (self.old, self.new))
        return f"{self.figure} {old} → {new} ({'WORSE' if self.worse else 'better'})"


def moves(old: Score, new: Score, tolerance: Tolerance) -> list[Move]:
    """What differs by more than the tolerance."""
    found = []
    if old.exit != new.exit:
        # Exit 0 is the right code for a right image, and exit 3 for a wrong one.
        deserved = 0 if new.error is not None and new.error <= WRONG else 3
        found.append(Move("exit", old.exit, new.exit, new.exit != deserved))
    if old.error is None or new.error is None:
        return found
    ratios = [("error", LEAST_ERROR, tolerance.error)]
    for name, least, factor in ratios + [(name, LEAST_COUNT, tolerance.count) for name in COUNTS]:
        before, after = getattr(old, name), getattr(new, name)
        if not 1 / factor <= (after + least) / (before + least) <= factor:
            found.append(Move(name, before, after, not after < before))
    for part in old.coverage | new.coverage:
        before, after = old.coverage.get(part), new.coverage.get(part)
        if before is None or after is None:
            found.append(Move(f"coverage of {part}", before, after, after is None))
            continue
        if round(abs(after - before), 2) > tolerance.coverage:
            found.append(Move(f"coverage of {part}", before, after, after < before))
        # Wider bars always cover more, so their width is held too: it should be the error's own.
        widths = old.width[part], new.width[part]
        if max(widths) > tolerance.width * min(widths):
            off = [max(width, 1 / max(width, 1e-9)) for width in widths]
            found.append(Move(f"‖σ‖ over the error of {part}", *widths, off[1] > off[0]))
    return found
