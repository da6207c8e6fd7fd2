"""A bare matrix of complex numbers in a text file, as MATLAB and NumPy write one."""

import re
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import COMMENT, GAPS, line_error
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan)"
#: MATLAB's -0.02+0.0015i, and NumPy's (-0.02+0.0015j). Either part may be missing.
_COMPLEX = re.compile(rf"[-+]?{_REAL}(?:[-+]{_REAL}[ij]|[ij])?")
#: The sign between a number's two parts, which MATLAB's display sets off with spaces.
_LOOSE_SIGN = re.compile(r"(?<=[\dn.]) +([-+]) +(?=[\dn.])")


def _cells(line: str) -> list[str]:
    """Where semicolons or tabs separate them, a comma is a decimal one."""
    line = re.sub(r"[()\"']", "", line.lower().replace("−", "-").rstrip("\r\n"))
    line = _LOOSE_SIGN.sub(r"\1", line).replace("+-", "-")
    if mark := next((mark for mark in ";\t," if mark in line), None):
        return [cell.strip().replace(",", ".") for cell in line.split(mark)]
    return line.split()


def _is_row(cells: list[str]) -> bool:
    return any(cell[-1:] in ("i", "j") and _COMPLEX.fullmatch(cell) for cell in cells)


def is_matrix(head: list[str]) -> bool:
    """Whether the first line that is no comment holds complex numbers."""
    lines = (line for line in head if line.strip() and not COMMENT.match(line))
    return _is_row(_cells(next(lines, "")))


def _number(path: Path, line: int, cell: str) -> complex:
    if cell in GAPS:
        return complex(np.nan, np.nan)
    if not _COMPLEX.fullmatch(cell):
        raise line_error(path, line, f"{cell[:40]!r} is not a number such as 1-2i; mend the row")
    return complex(cell.replace("i", "j"))


def read_matrix(lines: Lines) -> Array:
    """(rows, columns), with NaN for an empty cell."""
    path, rows = lines.path, list[Array]()
    for number, line in enumerate(lines, 1):
        if COMMENT.match(line) or not any(cells := _cells(line)):
            continue
        if rows and len(cells) != len(rows[0]):
            fault = f"has {len(cells)} numbers, but the first row has {len(rows[0])}"
            raise line_error(path, number, f"{fault}; mend the row, or copy the file again")
        # A row that was cut inside its last number would read as a real one.
        if not line.endswith("\n") and cells[-1] not in GAPS and not _is_row(cells[-1:]):
            fault = f"the file ends inside the number {cells[-1]!r}, so it is truncated"
            raise line_error(
                path, number, f"{fault}; copy it again, or end the line if it is whole"
            )
        check_declared_size(str(path), (len(rows) + 1) * len(cells))
        rows.append(np.array([_number(path, number, cell) for cell in cells]))
    values = np.array(rows)
    if np.isinf(values).any():
        raise InputError(f"{path}: holds an infinite number; write NaN where nothing was measured")
    # A separator at the end of every line makes no column.
    return values[:, :-1] if np.isnan(values[:, -1]).all() and not cells[-1] else values
