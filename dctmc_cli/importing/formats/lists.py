"""A short list of numbers in a text file: one or a few for each view, sample or trace."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.numerics import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
#: A cell that begins as a number does, or that marks a gap, belongs to a row and not to a title.
_LIKE_NUMBER = re.compile(r"[-+]?\.?\d.*|nan|n/?a|[-+]?inf|#.*", re.I)
#: The start of a remark. A spreadsheet's #N/A or #REF! is a damaged cell instead.
_REMARK = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
#: The titles of a vector's columns, such as x, dx, k_x or "light x".
VECTOR_COLUMNS = tuple(rf"(\w{{,2}}|\w+[_ ]){axis}" for axis in "xyz")
#: A unit after a column's name.
_UNIT = re.compile(r"\([^)]*\)|\[[^\]\d]*\]")


@dataclass(frozen=True, eq=False)
class _Reading:
    """The `table` with the cells of the `title` above it; or the line that spoils it."""

    table: Array
    title: list[str]
    stray: int | None = None


def _cells(line: str, commas: bool) -> list[str]:
    """Where `commas` separate the cells, a decimal comma can only stand in quotes."""
    line = re.sub(r'"(\s*[-+]?\d*),(\d+[-+eE\d]*\s*)"', r"\1.\2", line.replace("−", "-"))
    return re.findall(r"[^\s;,\"'\[\]°]+", line if commas else line.replace(",", "."))


def _reading(lines: list[str], commas: bool) -> _Reading:
    rows: dict[int, list[float]] = {}
    texts: dict[int, list[str]] = {}
    for number, line in enumerate(lines, 1):
        if (cells := _cells(_REMARK.split(line)[0], commas)) and all(map(_NUMBER.fullmatch, cells)):
            rows[number] = [float(cell) for cell in cells]
        elif cells:
            texts[number] = cells
    if len(widths := {len(row) for row in rows.values()}) != 1:
        return _Reading(np.empty((0, 0)), [])
    first, last, width = min(rows), max(rows), widths.pop()
    for number, cells in texts.items():
        numeric = sum(bool(_LIKE_NUMBER.fullmatch(cell)) for cell in cells)
        damaged = 2 * numeric >= width == len(cells) or (
            width > 1 and numeric >= max(width, len(cells) - 1)
        )
        if first < number < last or (damaged and first - 1 <= number <= last + 1):
            return _Reading(np.empty((0, 0)), [], number)
    above = next((line for line in reversed(lines[: first - 1]) if line.strip()), "")
    title = _UNIT.sub("", above).lstrip("#% \t")
    names = [name.strip(" \"'\n") for name in re.split(r"[,;\t]", title.strip())]
    return _Reading(np.array([*rows.values()]), names if len(names) == width else title.split())


def _titled(reading: _Reading, columns: tuple[str, ...]) -> Array | None:
    """The columns that the title names, in the order of their patterns; None if it names few."""
    if len(reading.title) != reading.table.shape[1]:
        return None
    found = [
        [n for n, name in enumerate(reading.title) if re.fullmatch(pattern, name, re.I)]
        for pattern in columns
    ]
    order = [numbers[0] for numbers in found if len(numbers) == 1]
    return reading.table[:, order] if len(set(order)) == len(order) > 1 else None


def read_list(
    path: Path,
    encoding: str | None,
    widths: tuple[int, ...],
    count: int | None = None,
    columns: tuple[str, ...] = (),
    item: str = "view",
) -> Array:
    """Rows of one of those `widths`, one for each `item`, after any title.

    Where the title has names that match the patterns of the `columns`, it gives their order.
    Otherwise, if the rows' `count` is known, a first column that counts them is dropped.
    """
    lines, fitting = list(Lines(path, encoding)), []
    readings = [_reading(lines, commas) for commas in (True, False)]
    for reading in readings:
        if (table := _titled(reading, columns)) is None:
            table = reading.table
            counts = len(table) > 1 and table[0, 0] in (0, 1) and np.all(np.diff(table[:, 0]) == 1)
            table = table[:, 1:] if count and counts and table.shape[1] > min(widths) else table
            table = table.T if table.shape == (1, count) and widths == (1,) else table
        fitting += [table] * (table.shape[1] in widths)
    # "1,5" is a count and a number only if it cannot be one and a half.
    if (
        len(fitting) == 2
        and not np.array_equal(fitting[0], fitting[1])
        and not any("." in line.split("#")[0] for line in lines)
    ):
        raise InputError(f"{path}: its commas may be decimal ones or not; write decimal points")
    if fitting:
        return fitting[0]
    stray = readings[0].stray
    where = f"line {stray} is not numbers" if stray else "its lines do not fit"
    raise InputError(
        f"{path}: {where}; give {' or '.join(map(str, widths))} number(s) on a line for each {item}"
    )
