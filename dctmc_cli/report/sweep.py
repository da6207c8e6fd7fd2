"""The page of a sweep: a table that sorts, with a thumbnail for each run."""

import io
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import is_result, latest, read_result
from dctmc_cli.plotting.canvas import layer_of
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import settings_of, varying_keys
from dctmc_cli.report.page import ETA_CHI, Markup, number, page, picture, tag
from dctmc_cli.report.result import standing
from dctmc_cli.studies.scores import scores_of
from dctmc_cli.studies.summaries import read_summaries, result_names

#: A thumbnail has at most PIXELS pixels along a side.
PIXELS = 64
_FIGURES = {
    "misfit": "misfit",
    "error": "error",
    "eta_chi": ETA_CHI,
    "iterations": "iterations",
    "seconds": "seconds",
}

Row = dict[str, Any]


def _thumbnail(result: StoredResult) -> Markup:
    """Of Re χ, in 3D through the strongest slice."""
    strength = np.abs(result.chi).sum(axis=(0, 1))
    layer, buffer = layer_of(result.chi.real, int(np.argmax(strength))).T, io.BytesIO()
    every = math.ceil(max(layer.shape) / PIXELS)
    imsave(
        buffer,
        layer[::every, ::every],
        cmap="viridis",
        format="png",
        origin="upper" if Frame.of(result).downwards else "lower",
    )
    return picture(buffer.getvalue(), "Re χ", class_="thumbnail")


def _runs(folder: Path) -> dict[str, Row]:
    rows, names = read_summaries(folder), result_names(folder)
    if len(names | rows.keys()) > limits.REPORT_RUNS:
        raise InputError(
            f"{folder}: has over the limit of {limits.REPORT_RUNS:,} runs; read summary.csv"
        )
    for name in sorted(names):
        try:
            # A run that has failed may have left an earlier sweep's result in place.
            if rows.get(name, {}).get("status") == "failed" or not is_result(folder / name):
                continue
            result = read_result(latest(folder / name))
            row = (
                result.summary()
                | scores_of(result)
                | {
                    "thumbnail": _thumbnail(result),
                    "settings": settings_of(result),
                }
            )
        except InputError as error:
            row = {"status": "unreadable", "reason": str(error)}
        rows[name] = rows.get(name, {}) | row
    if not rows:
        raise InputError(f"{folder}: holds no results; give a result, or the folder of a sweep")
    return rows


def _cell(value: object) -> Markup:
    return tag("td", number(value), data_value="" if value is None else value)


def sweep_page(folder: Path, title: str) -> bytes:
    rows, group = _runs(folder), "values"
    keys = list(dict.fromkeys(key for row in rows.values() for key in row.get(group, {})))
    if not keys:
        # With no summary, the columns are the settings that differ.
        group, own = "settings", [row["settings"] for row in rows.values() if "settings" in row]
        keys = varying_keys(own)
    lines = []
    for name, row in rows.items():
        codes = [caveat["code"] for caveat in row.get("caveats", [])]
        lines.append(
            tag(
                "tr",
                tag("td", row.get("thumbnail", "")),
                *(_cell(row.get(group, {}).get(key)) for key in keys),
                tag(
                    "td",
                    row["status"].replace("_", " "),
                    class_=standing(row["status"], bool(codes)),
                ),
                *(_cell(row.get(key)) for key in _FIGURES),
                tag("td", ", ".join(codes)),
                tag("td", row["reason"], class_="long"),
                tag("td", name, class_="long"),
            )
        )
    names = [
        *(key or "method" for key in keys),
        "status",
        *_FIGURES.values(),
        "caveats",
        "reason",
        "file",
    ]
    header = tag("tr", tag("th", "image"), *(tag("th", tag("button", name)) for name in names))
    counts = Counter(row["status"].replace("_", " ") for row in rows.values())
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    table = tag("table", tag("thead", header), tag("tbody", *lines))
    body = [
        tag("p", f"{tally}. Click a heading to sort. Each image has its own colour scale."),
        tag("div", table, class_="scroll"),
    ]
    return page(title, body, "table.js")
