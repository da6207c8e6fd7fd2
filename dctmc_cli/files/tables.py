"""Tables as CSV, in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dctmc_cli.config.sweep import as_text
from dctmc_cli.files.result import StoredResult

#: The columns of a history, in the order that they are exported in.
HISTORY = "iteration", "stage", "seconds", "misfit", "eta_chi", "eta_phi", "active_voxels"


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe."""
    text = "" if value is None else as_text(value)
    formula = isinstance(value, str) and text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if formula else text


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def histories(results: Iterable[StoredResult], paths: Sequence[Path]) -> bytes:
    """A row for each iteration of each result."""
    rows: list[Sequence[Any]] = [("file", "method", "contrast", "status", *HISTORY)]
    for result, path in zip(results, paths, strict=True):
        contrast = result.data.truth.contrast if result.data.truth else None
        blank = [None] * len(result.history["iteration"])
        columns = [result.history[n].tolist() if n in result.history else blank for n in HISTORY]
        run = str(path), result.method, contrast, result.status
        rows += [(*run, *step) for step in zip(*columns, strict=True)]
    return csv_bytes(rows)
