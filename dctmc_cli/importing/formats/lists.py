"""A short list of numbers in a text file: one or a few for each view."""

import re
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.numerics import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)


def _cells(line: str, commas: bool) -> list[str]:
    """Where `commas` separate the cells, a decimal comma can only stand in quotes."""
    line = re.sub(
        r'"(\s*[-+]?\d*),(\d+[-+eE\d]*\s*)"', r"\1.\2", line.split("#")[0].replace("−", "-")
    )
    return re.findall(r"[^\s;,\"'\[\]°]+", line if commas else line.replace(",", "."))


def read_list(path: Path, encoding: str | None, widths: tuple[int, ...], views: int) -> Array:
    """Rows of one of those `widths`, after any title. A first column that counts them is
    dropped."""
    lines, readings = list(Lines(path, encoding)), []
    for commas in (True, False):
        rows, stray = [], None
        for number, line in enumerate(lines, 1):
            if (cells := _cells(line, commas)) and all(map(_NUMBER.fullmatch, cells)):
                if stray:
                    break
                rows.append([float(cell) for cell in cells])
            elif cells and rows:
                stray = stray or number
        else:
            stray = None
        if stray or len({len(row) for row in rows}) != 1:
            readings.append((stray, np.empty((0, 0))))
            continue
        table = np.array(rows)
        counts = len(table) > 1 and table[0, 0] in (0, 1) and np.all(np.diff(table[:, 0]) == 1)
        table = table[:, 1:] if counts and table.shape[1] > min(widths) else table
        readings.append((None, table.T if table.shape == (1, views) and widths == (1,) else table))
    fitting = [table for _, table in readings if table.shape[1] in widths]
    # "1,5" is a count and a number only if it cannot be one and a half.
    if (
        len(fitting) == 2
        and not np.array_equal(fitting[0], fitting[1])
        and not any("." in line.split("#")[0] for line in lines)
    ):
        raise InputError(f"{path}: its commas may be decimal ones or not; write decimal points")
    if fitting:
        return fitting[0]
    where = f"line {readings[0][0]} is not numbers" if readings[0][0] else "its lines do not fit"
    raise InputError(
        f"{path}: {where}; give {' or '.join(map(str, widths))} number(s) on a line for each view"
    )
