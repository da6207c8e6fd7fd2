"""The runs that a config's `sweep` section stands for."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dctmc_cli import limits
from dctmc_cli.config.loading import Document
from dctmc_cli.errors import InputError


@dataclass(frozen=True)
class SweepPoint:
    """One combination: a `name` that is safe for a file, and the swept keys' values."""

    name: str
    values: dict[str, Any]

    def applied_to(self, document: Document) -> Document:
        for key, value in self.values.items():
            document = document.with_value(
                key, value, document.origins.get(("sweep", key), "sweep")
            )
        return document


def as_text(value: Any) -> str:
    """A swept value as it would be written in YAML."""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, sort_keys=True).replace('"', "")


def _flatten(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def sweep_axes(document: Document) -> dict[str, list[Any]]:
    """Each swept key with its values."""
    section, where = document.values.get("sweep"), document.where(("sweep",))
    if not isinstance(section, dict) or not section:
        raise InputError(
            f"{where}: sweep: is missing; add one, as in sweep: {{noise.seed: [1, 2]}}"
        )
    axes = dict(_flatten(section))
    for key, values in axes.items():
        here = f"{document.where(('sweep', key))}: sweep.{key}"
        if not isinstance(values, list) or not values:
            raise InputError(f"{here}: must be a list of one or more values, in [ ]")
        if len({as_text(value) for value in values}) < len(values):
            raise InputError(f"{here}: lists a value twice; remove one")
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
        values = dict(zip(axes, combination, strict=True))
        words = "_".join(f"{key.split('.')[-1]}-{as_text(value)}" for key, value in values.items())
        slug = re.sub(r"\.\.+|[^A-Za-z0-9._+-]+", "-", words)
        slug = re.sub(r"-{2,}(?![0-9])", "-", slug).replace("-_", "_")[:120].strip("-.")
        digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:8]
        yield SweepPoint(f"{slug}_{digest}", values)
