"""What a sweep's folder holds: its results, and the tables that say what was swept."""

import csv
import logging
from pathlib import Path
from typing import Any

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.text import text_lines

log = logging.getLogger(__name__)


def _latest(folder: Path) -> list[Path]:
    """From old to new: those of the last whole sweep, and of any shards that were run since."""
    paths = [*folder.glob("summary.csv"), *folder.glob("summary-*-of-*.csv")]
    paths.sort(key=lambda path: path.stat().st_mtime)
    counts = [path.stem.partition("-of-")[2] or "1" for path in paths]
    for start in reversed(range(len(paths))):
        if str(counts[start:].count(counts[start])) == counts[start]:
            return paths[start:]
    if paths:
        found = f"{counts.count(counts[-1])} of its {counts[-1]} shards"
        log.warning("%s: only %s have a summary, and the others' runs are left out", folder, found)
    return paths


def read_summaries(folder: Path) -> dict[str, dict[str, Any]]:
    """By file, each run's `status`, `reason`, and swept `values` as text.

    The tables also know the runs that left no result. Of several shards', the latest holds.
    """
    rows = {}
    for path in _latest(folder):
        try:
            header, *lines = filter(None, csv.reader(text_lines(path, limits.TEXT_BYTES)))
            swept = header[1 : header.index("status")]
            if header[0] != "file":
                raise ValueError
        except (csv.Error, ValueError):
            raise InputError(
                f"{path}: is not a sweep's summary, whose first line is file,…,status,… with "
                "commas; run the sweep again, which writes it afresh"
            ) from None
        for line in (line for line in lines if line[0].endswith(".h5")):
            cells = {key: cell.removeprefix("'") for key, cell in zip(header, line, strict=False)}
            outcome = {key: cells.get(key, "") for key in ("status", "reason")}
            rows[line[0]] = outcome | {"values": {key: cells.get(key, "") for key in swept}}
    return rows


def result_names(folder: Path) -> set[str]:
    """Of the files that may be results, with those that so far have only a checkpoint."""
    return {
        path.name.removesuffix(".checkpoint")
        for kind in ("h5", "h5.checkpoint")
        for path in folder.glob(f"*.{kind}")
    }
