"""Halve and double each constant that shapes an image, and print how far the scoreboard moves.

A constant is tried on a few scenes that run a function which names it. For a factor between ½ and
1, or between 1 and 1.25, it is the distance from 1 that is halved and doubled.
"""

import argparse
import importlib
import inspect
import pkgutil
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields, replace
from functools import cache
from types import CodeType, ModuleType
from typing import Any
from unittest.mock import patch

from catalogue import SIZES, Scene, board
from measure import row, table
from scores import LEAST_ERROR, SEED, Score, read, score

import dctmc_cli
from dctmc_cli.inverse.descent import stages

PACKAGES = "inverse", "instrument", "priors", "problem"


@dataclass(frozen=True)
class Constant:
    """A module's number, or the entry at `index` of its tuple or dict of numbers."""

    module: ModuleType
    name: str
    index: int | str | None = None

    def __str__(self) -> str:
        place = self.module.__name__.removeprefix("dctmc_cli.")
        return f"{place}.{self.name}" + f"[{self.index}]" * (self.index is not None)

    @property
    def value(self) -> Any:
        whole = getattr(self.module, self.name)
        return whole if self.index is None else whole[self.index]

    @property
    def holders(self) -> list[ModuleType]:
        """Its own module, and those that have imported it."""
        whole = getattr(self.module, self.name)
        return [module for module in _modules() if vars(module).get(self.name) is whole]

    @property
    def marks(self) -> set[tuple[str, str]]:
        return {(module.__file__, self.name) for module in self.holders}

    def set(self, value: Any, stack: ExitStack) -> None:
        whole = getattr(self.module, self.name)
        if isinstance(whole, tuple):
            value = tuple(value if n == self.index else old for n, old in enumerate(whole))
        elif isinstance(whole, dict):
            value = whole | {self.index: value}
        for module in self.holders:
            stack.enter_context(patch.object(module, self.name, value))
        # A function's defaults were bound when it was defined.
        for function in filter(inspect.isfunction, vars(self.module).values()):
            if isinstance(whole, float) and (old := function.__defaults__):
                function.__defaults__ = tuple(value if own is whole else own for own in old)
                stack.callback(setattr, function, "__defaults__", old)


@dataclass(frozen=True)
class Setting:
    """One field of one of the descents' schedules."""

    schedule: str
    name: str

    def __str__(self) -> str:
        return f"schedule {self.schedule}: {self.name}"

    @property
    def value(self) -> Any:
        return getattr(stages.SCHEDULES[self.schedule], self.name)

    @property
    def marks(self) -> set[tuple[str, str]]:
        return {("", f"schedule {self.schedule}")}

    def set(self, value: Any, stack: ExitStack) -> None:
        changed = replace(stages.SCHEDULES[self.schedule], **{self.name: value})
        stack.enter_context(patch.dict(stages.SCHEDULES, {self.schedule: changed}))


@cache
def _modules() -> list[ModuleType]:
    modules = []
    for own in pkgutil.walk_packages(dctmc_cli.__path__, "dctmc_cli."):
        # Some need PyTorch, which no scene uses.
        with suppress(ModuleNotFoundError):
            modules += [] if "__main__" in own.name else [importlib.import_module(own.name)]
    return modules


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and value != 0


def constants(packages: list[str]) -> Iterator[Constant | Setting]:
    for module in _modules():
        if module.__name__.split(".")[1] not in packages:
            continue
        with open(module.__file__, encoding="utf-8") as file:
            defined = {
                name.strip()
                for line in file
                if line[0].isupper()
                for name in line.split("=")[0].split(",")
            }
        for name, value in vars(module).items():
            if name in defined and _is_number(value):
                yield Constant(module, name)
            elif name in defined and isinstance(value, tuple | dict):
                entries = value.items() if isinstance(value, dict) else enumerate(value)
                yield from (Constant(module, name, n) for n, own in entries if _is_number(own))
    usual = stages.Schedule()
    for key, schedule in stages.SCHEDULES.items() if "inverse" in packages else ():
        for name in (field.name for field in fields(schedule)):
            own = getattr(schedule, name)
            if _is_number(own) and (own != getattr(usual, name) or key == "gradient"):
                yield Setting(key, name)


def varied(value: float) -> list[float]:
    if isinstance(value, int):
        return [value // 2, 2 * value]
    origin = 1 if 0.5 < value < 1.25 and value != 1 else 0
    return [round(origin + factor * (value - origin), 12) for factor in (0.5, 2)]


def traced(scene: Scene, seed: int) -> tuple[Score, set[tuple[str, str]]]:
    """Its score, and the (file, name) of the globals in each function that it has called."""
    codes: set[CodeType] = set()
    schedules: set[tuple[str, str]] = set()

    class Watched(dict):
        def __getitem__(self, key: str) -> Any:
            schedules.add(("", f"schedule {key}"))
            return super().__getitem__(key)

    with patch.object(stages, "SCHEDULES", Watched(stages.SCHEDULES)):
        sys.settrace(lambda frame, *_: codes.add(frame.f_code))
        found = score(scene, seed)
        sys.settrace(None)
    names = {(code.co_filename, name) for code in codes for name in code.co_names}
    return found, schedules | names


def _chosen(constant: Constant | Setting, runs: dict, seconds: float) -> list[Scene]:
    """Scenes that use it, each of another kind while there are such, for about that long."""
    users = [scene for scene, (_, names) in runs.items() if names & constant.marks]
    random.Random(str(constant)).shuffle(users)
    users = sorted(users, key=lambda s: [u for u in users if u.kind == s.kind].index(s))
    chosen: list[Scene] = []
    for scene in users:
        if len(chosen) < 2 or sum(runs[s][0].seconds for s in [*chosen, scene]) <= seconds:
            chosen.append(scene)
    return chosen


def _effect(pairs: list[tuple[Score, Score]]) -> str:
    """The range of the errors' ratios, the ratio of the work, and any change of exit code."""
    if any(a.error is not None and b.error is None for a, b in pairs):
        return "out of its range"
    errors = [((b.error or 0) + LEAST_ERROR) / ((a.error or 0) + LEAST_ERROR) for a, b in pairs]
    before, after = (
        sum(own.solves + own.products for own in side) for side in zip(*pairs, strict=True)
    )
    words = [f"error ×{min(errors):.2f}–{max(errors):.2f}", f"work ×{after / (before or 1):.2f}"]
    exits = [f"{a.scene} exit {a.exit} → {b.exit}" for a, b in pairs if a.exit != b.exit]
    return ", ".join(words + exits)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="WORD", help="constants with one of these words in their name")
    add("--packages", nargs="+", default=PACKAGES)
    add("--size", choices=SIZES, default="all")
    add("--only", nargs="+", default=[""], help="scenes with one of these words in their name")
    add("--seed", type=int, default=SEED + 1)
    add("--longest", type=float, default=2.5, help="the most seconds stored for a scene to be used")
    add("--seconds", type=float, default=3, help="for each value of a constant")
    given = parser.parse_args(words)
    stored = {name: own.seconds for (_, name), own in read().items()}
    scenes = [
        replace(scene, draw=cache(scene.draw))
        for scene in board(given.size)
        if stored.get(scene.name, 0) <= given.longest and any(w in scene.name for w in given.only)
    ]
    runs = {scene: traced(scene, given.seed) for scene in scenes}
    table(f"Constants, on seed {given.seed}", "constant", "value", "scenes", "halved", "doubled")
    for constant in constants(given.packages):
        if not any(word in str(constant) for word in given.names or [""]):
            continue
        chosen, effects = _chosen(constant, runs, given.seconds), []
        for value in varied(constant.value):
            with ExitStack() as stack:
                constant.set(value, stack)
                pairs = [(runs[scene][0], score(scene, given.seed)) for scene in chosen]
            effects.append(_effect(pairs) if pairs else "no scene uses it")
        row(str(constant), f"{constant.value:.3g}", len(chosen), *effects)


if __name__ == "__main__":
    main()
