"""The runs that a config's `sweep` section stands for."""

import hashlib
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dctmc_cli import limits
from dctmc_cli.config.loading import Document, with_files_under
from dctmc_cli.errors import InputError

#: The axis of the data files. It is no key of a config.
DATA = "data"
#: The sections that only `simulate` reads.
SIMULATED = ("target", "sources", "detectors", "orientations", "noise", "missing", "simulation")


@dataclass(frozen=True)
class SweepPoint:
    """One combination: a `name` that is safe for a file, and the swept keys' values."""

    name: str
    values: dict[str, Any]

    def applied_to(self, document: Document) -> Document:
        """A whole section is set before any key inside it, whichever the sweep lists first.

        A file that the config names is relative to the config, and one from `--set` to this folder.
        """
        document = _files_under(document, Path.cwd())
        for key, value in sorted(self.values.items(), key=lambda item: item[0].count(".")):
            if key != DATA:
                origin = _origin(document, key)
                folder = Path(document.source).parent if origin.startswith("line") else Path()
                document = _files_under(document.with_value(key, value, origin), folder.absolute())
        return document


def _files_under(document: Document, folder: Path) -> Document:
    return replace(document, values=with_files_under(document.values, folder))


def _origin(document: Document, key: str) -> str:
    """Where the sweep lists that key."""
    for place, origin in document.origins.items():
        axis = "".join(map(str, place[1:])).replace(" ", "")
        if place[:1] == ("sweep",) and key in swept_keys([axis]):
            return origin
    return document.origins.get(("sweep",), "sweep")


def as_text(value: Any) -> str:
    """A swept value as it would be written in YAML."""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, sort_keys=True).replace('"', "")


def flattened(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its value. Keys that are joined by commas each get the prefix."""
    for name, value in node.items():
        key = ",".join(
            start + end.strip() for start in prefix.split(",") for end in name.split(",")
        )
        if isinstance(value, dict) and value:
            yield from flattened(value, key.replace(",", ".,") + ".")
        else:
            yield key, value


def swept_keys(axes: Iterable[str]) -> list[str]:
    """An axis is one key, or several that move together, with commas between them."""
    return [key for axis in axes for key in axis.split(",")]


def _each(axis: str, value: Any) -> dict[str, Any]:
    """A list with an entry for each of an axis's keys is dealt out; all get any other value."""
    keys = swept_keys([axis])
    if keys[1:] and isinstance(value, list) and len(value) == len(keys):
        return dict(zip(keys, value, strict=True))
    return dict.fromkeys(keys, value)


def labelled(paths: Sequence[Path]) -> dict[str, Path]:
    """Each file once, under its name and as many of its folders as tell it from the others.

    So a run keeps its name when the files move, or are given from another folder.
    """
    files = list(dict.fromkeys(path.absolute() for path in paths))
    tails = [[file.parts[-n:] for n in range(1, len(file.parts) + 1)] for file in files]
    counts = Counter(itertools.chain(*tails))
    labels = [Path(*next(tail for tail in own if counts[tail] == 1)).as_posix() for own in tails]
    return dict(zip(labels, files, strict=True))


def sweep_axes(document: Document, data: Sequence[str] = ()) -> dict[str, list[Any]]:
    """Each axis with its values, after the labels of the `data` files if those vary too."""
    section, where = document.values.get("sweep") or {}, document.where(("sweep",))
    if not isinstance(section, dict) or not (section or data):
        raise InputError(
            f"{where}: sweep: is missing; add one, as in sweep: {{noise.seed: [1, 2]}}"
        )
    axes = dict(flattened(section))
    for key, count in Counter(swept_keys(key for key, _ in flattened(section))).items():
        if count > 1:
            raise InputError(f"{where}: sweep.{key}: is swept twice; keep one")
    for key, values in axes.items():
        here = f"{document.where(('sweep', key))}: sweep.{key}"
        if DATA in swept_keys([key]):
            raise InputError(f"{here}: is no key of a config; give each file with its own --data")
        if not isinstance(values, list) or not values:
            raise InputError(f"{here}: must be a list of one or more values, in [ ]")
        if len({as_text(_each(key, value)) for value in values}) < len(values):
            raise InputError(f"{here}: lists a value twice; remove one")
        if data and all(own.split(".")[0] in SIMULATED for own in swept_keys([key])):
            raise InputError(
                f"{here}: has no effect on the files of --data; remove one or the other"
            )
    if len(data) > 1 or not axes:
        axes = {DATA: list(data)} | axes
    if (count := math.prod(map(len, axes.values()))) > limits.SWEEP_RUNS:
        raise InputError(
            f"{where}: sweep: {count:,} runs is over the limit of {limits.SWEEP_RUNS:,}; split it"
        )
    return axes


def sweep_points(axes: dict[str, list[Any]]) -> Iterator[SweepPoint]:
    """Every combination, the last key varying fastest.

    A name depends on its own values alone, so it survives the lists being extended. Its digest
    keeps apart values that look alike once they are made safe for a file name.
    """
    for combination in itertools.product(*axes.values()):
        values: dict[str, Any] = {}
        for axis, value in zip(axes, combination, strict=True):
            values |= _each(axis, value)
        shown = values | ({DATA: values[DATA].removesuffix(".h5")} if DATA in values else {})
        words = "_".join(f"{key.split('.')[-1]}-{as_text(value)}" for key, value in shown.items())
        slug = re.sub(r"\.\.+|[^A-Za-z0-9._+-]+", "-", words)
        slug = re.sub(r"-{2,}(?![0-9])", "-", slug).replace("-_", "_")[:120].strip("-.")
        digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:8]
        yield SweepPoint(f"{slug}_{digest}", values)
