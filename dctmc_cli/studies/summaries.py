"""What a sweep's folder holds: its results, and the tables that say what was swept."""

import csv
from pathlib import Path
from typing import Any

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.text import text_lines


def read_summaries(folder: Path) -> dict[str, dict[str, Any]]:
    """By file, each run's `status`, `reason`, and swept `values` as text.

    The tables also know the runs that left no result. Of several shards', the latest holds.
    """
    rows = {}
    paths = [*folder.glob("summary.csv"), *folder.glob("summary-*-of-*.csv")]
    for path in sorted(paths, key=lambda path: path.stat().st_mtime):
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
