"""Numbers in text files, and rows of them turned into fields."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.memory import check_declared_size
from dctmc_cli.physics import Array

#: What people and programs write where nothing was measured.
GAPS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
#: The start of a comment line. A spreadsheet's #N/A, #REF! or #NAME? is a damaged cell instead.
COMMENT = re.compile(r"%|#(?!N/A$|[A-Z/0]+[!?]$)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def line_error(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


@dataclass(frozen=True, eq=False)
class Rows:
    """The cells of a file's data rows, with the rows' line numbers and the columns' names."""

    path: Path
    lines: list[int]
    cells: list[list[str]]
    names: list[str]

    def error(self, row: int, message: str) -> InputError:
        return line_error(self.path, self.lines[row], message)

    def _uses_commas(self, decimal: str | None) -> bool:
        """Whether the decimal mark is a comma. A file that could be read either way is refused."""
        found = {
            mark: [
                (i, c)
                for i, row in enumerate(self.cells)
                if mark in "".join(row)
                for c in row
                if mark in c
            ][:1000]
            for mark in ",."
        }
        commas = bool(found[","]) if decimal is None else decimal == "comma"
        if other := found["." if commas else ","]:
            row, cell = other[0]
            raise self.error(
                row,
                f"{cell!r} does not fit the decimal {'comma' if commas else 'point'} "
                "used elsewhere; "
                "write every number with the same decimal mark, and no thousands separators",
            )
        if decimal is None and commas and all(_GROUPED.fullmatch(cell) for _, cell in found[","]):
            row, cell = found[","][0]
            raise self.error(
                row,
                f"the comma in {cell!r} may mark decimals or thousands; if decimals, add "
                "--decimal comma",
            )
        return commas

    def numbers(self, decimal: str | None, may_be_missing: list[bool]) -> Array:
        """The cells as floats (rows, columns), with NaN for gaps where a column allows them."""
        commas = self._uses_commas(decimal)
        values = np.empty((len(self.cells), len(self.names)))
        for index, row in enumerate(self.cells):
            try:
                values[index] = [float(cell.replace(",", ".") if commas else cell) for cell in row]
            except ValueError:
                values[index] = [self._odd_number(index, column) for column in range(len(row))]
        wrong = np.isinf(values) | (np.isnan(values) & ~np.array(may_be_missing))
        for index, column in np.argwhere(wrong)[:1]:
            problem = "is infinite" if np.isinf(values[index, column]) else "is missing"
            cure = (
                "leave it empty if it was not measured"
                if may_be_missing[column]
                else "mend or remove the row"
            )
            raise self.error(index, f"{self.names[column]} {problem}; {cure}")
        return values

    def _odd_number(self, row: int, column: int) -> float:
        cell = self.cells[row][column]
        if cell.lower() in GAPS:
            return np.nan
        try:
            # Fortran writes its exponents with a D.
            return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell.replace(",", ".")))
        except ValueError:
            raise self.error(
                row, f"{self.names[column]} is {cell[:40]!r}, which is not a number; mend the row"
            ) from None

    def refuse_cut_number(self) -> None:
        """For a file with no final line end: its last number must look like those above it."""
        if len(self.cells) < 4:
            return
        last, others = (
            self.cells[-1][-1].lstrip("+-"),
            [row[-1].lstrip("+-") for row in self.cells[-200:-1]],
        )
        lengths = {len(cell) for cell in others}
        fixed = len(lengths) == 1 and all("e" in cell.lower() for cell in others)
        if len(last) < min(lengths) - (0 if fixed else 4):
            raise self.error(
                -1,
                f"the file ends inside the number {last!r}, so it is truncated; copy it again, or "
                "end the line if it is whole",
            )

    def gather(
        self, places: Array, shape: tuple[int, ...], fields: dict[str, Array]
    ) -> dict[str, Array]:
        """Put each row's values at its (frequency, detector, source) in `places` (3, rows).

        A row may repeat another, but not contradict it.
        """
        check_declared_size(
            f"{self.path}: Φ of shape {shape}", shape[0] * shape[1] * shape[2] * len(fields)
        )
        flat = np.ravel_multi_index(tuple(places), shape)
        _, first, group = np.unique(flat, return_index=True, return_inverse=True)
        arrays = {}
        for name, values in fields.items():
            earlier = values[first[group]]
            for row in np.flatnonzero(
                (values != earlier) & ~(np.isnan(values) & np.isnan(earlier))
            )[:1]:
                raise self.error(
                    row,
                    f"this is a duplicate of line {self.lines[first[group[row]]]}, with a "
                    "conflicting value; "
                    "keep one of them, or their mean",
                )
            arrays[name] = np.full(shape, complex(np.nan, np.nan))
            arrays[name].flat[flat] = values
        return arrays
