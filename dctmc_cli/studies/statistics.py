"""The runs in groups of equal settings, with the mean and the spread of each metric."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import stdev
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.studies.runs import METHOD, Run, is_number, known_key, telling, varying

log = logging.getLogger(__name__)

STATISTICS = ("mean", "std", "median")


@dataclass(frozen=True)
class Group:
    """Runs with the same `values`, as text, of the keys that they are grouped by."""

    values: tuple[str, ...]
    runs: list[Run]

    @property
    def failed(self) -> int:
        return sum(run.failed for run in self.runs)

    @property
    def scored(self) -> int:
        """Those with an image. Those that have failed the verdict are among them, since leaving
        them out would flatter the method that fails most."""
        return sum(bool(run.metrics) for run in self.runs)

    def counts(self) -> dict[str, int]:
        return {"runs": len(self.runs), "failed": self.failed, "scored": self.scored}

    def statistics(self, metric: str) -> dict[str, float | None]:
        """The deviation is the sample's, with n − 1, and so takes two runs."""
        found = [run.metrics[metric] for run in self.runs if metric in run.metrics]
        if not found:
            return dict.fromkeys(STATISTICS)
        # NumPy's deviation of equal numbers is their mean's round-off, and not 0.
        spread = stdev(found) if found[1:] and np.isfinite(found).all() else None
        return {"mean": float(np.mean(found)), "std": spread, "median": float(np.median(found))}

    def row(self, keys: Sequence[str], metrics: Sequence[str]) -> dict[str, Any]:
        """With columns such as `error_mean`."""
        settings = {key: self.runs[0].settings.get(key) for key in keys}
        figures = {f"{m}_{name}": v for m in metrics for name, v in self.statistics(m).items()}
        return settings | self.counts() | figures


def grouped(runs: Sequence[Run], keys: Sequence[str]) -> list[Group]:
    """Numbers ascend, and words keep the order in which the sweep has them."""
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(run.values(keys), []).append(run)
    firsts = [[*dict.fromkeys(column)] for column in zip(*groups, strict=True)]

    def order(group: Group) -> list[tuple[int, float]]:
        settings = (group.runs[0].settings.get(key) for key in keys)
        cells = zip(settings, group.values, firsts, strict=True)
        return [(0, v) if is_number(v) else (1, first.index(text)) for v, text, first in cells]  # type: ignore[misc]

    return sorted((Group(*pair) for pair in groups.items()), key=order)


def warn_of_repeats(runs: Sequence[Run]) -> None:
    keys = varying(runs)
    if count := len(runs) - len({run.values(keys) for run in runs}):
        log.warning(
            "%d of the runs have the settings and the seeds of another, and are averaged with it; "
            "they may be copies, or differ in their data file or their start",
            count,
        )


def table_keys(runs: Sequence[Run], by: Sequence[str]) -> list[str]:
    """Those that `by` names, or else all that differ but for the seeds."""
    warn_of_repeats(runs)
    if not by:
        return [METHOD, *telling(runs, [METHOD])]
    keys = list(dict.fromkeys(known_key("--by", name, runs) for name in by))
    if hidden := telling(runs, keys):
        log.warning(
            "the runs also differ in %s, which the rows average over or do not show; --by or "
            "--where parts them",
            ", ".join(hidden),
        )
    return keys


def check_measured(runs: Sequence[Run], metric: str) -> None:
    if not any(metric in run.metrics for run in runs):
        why = "their data hold no truth" if any(r.metrics for r in runs) else "none has an image"
        raise InputError(f"these runs have no {metric}, since {why}")
