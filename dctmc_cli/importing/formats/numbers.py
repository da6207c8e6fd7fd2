"""Numbers in text files, and rows of them turned into fields."""

import contextlib
import itertools
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array

#: What people and programs write where nothing was measured.
GAPS = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})
#: The start of a comment line. A spreadsheet's #N/A, #REF! or #NAME? is a damaged cell instead.
COMMENT = re.compile(r"%|#(?!N/A$|[A-Z/0]+[!?]$)")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ",."}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
#: CHUNK rows are held as text at a time.
CHUNK = 4096

#: A row's line number, its cells, and whether the file ends inside the last of them.
Row = tuple[int, list[str], bool]


def line_error(path: Path, line: int, message: str) -> InputError:
    return InputError(f"{path}, line {line}: {message}")


def check_width(path: Path, line: int, count: int, width: int, beyond: Iterable[str]) -> None:
    """For a row of `count` cells, with those `beyond` the table's last column."""
    if count < width:
        fault = f"has {count} of {width} columns, so the file is truncated or damaged"
        raise line_error(path, line, f"{fault}; mend the row")
    if any(beyond):
        cure = "mend the row; with decimal commas, separate the columns by semicolons"
        raise line_error(path, line, f"has {count} columns, but the table has {width}; {cure}")


def _number(cell: str, thousands: str) -> float:
    if cell.lower() in GAPS:
        return np.nan
    cell = re.sub(r"[ '\u2019]", "", cell) if _SPACED.fullmatch(cell) else cell
    cell = cell.replace(thousands, "").replace(",", ".")
    # Fortran writes its exponents with a D.
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", cell))


@dataclass(eq=False)
class Rows:
    """A file's data rows, which `read` gives afresh for each pass, and the columns' names."""

    path: Path
    names: list[str]
    read: Callable[[], Iterator[Row]]
    lines: "array[int]" = field(default_factory=lambda: array("q"))

    def error(self, row: int, message: str) -> InputError:
        return line_error(self.path, self.lines[row], message)

    def _marks(self) -> dict[tuple[str, str, int], tuple[int, str]]:
        """The first line and cell in which a mark, in a column, has each role that it can have."""
        seen: dict[tuple[str, str, int], tuple[int, str]] = {}
        for line, cells, _ in self.read():
            for column, cell in enumerate(cells):
                if "," not in cell and ((".", "decimal", column) in seen and cell.count(".") < 2):
                    continue
                for mark, other in (",.", ".,"):
                    if mark in cell:
                        whole = cell.split(other)[0]
                        grouped = _GROUPED[mark].fullmatch(whole)
                        sure = whole != cell or cell.count(mark) > 1
                        role = "decimal" if not grouped else "thousands" if sure else "either"
                        seen.setdefault((mark, role, column), (line, cell))
        return seen

    def _thousands(self, decimal: str | None) -> str:
        """The mark that is not the decimal one. A file that could be read either way is refused."""
        seen = self._marks()
        roles = {key[:2] for key in seen}
        commas = (",", "decimal") in roles or (".", "thousands") in roles
        mark, other = ",." if (commas if decimal is None else decimal == "comma") else ".,"
        name = "comma" if mark == "," else "point"
        for (own, role, column), (line, cell) in sorted(seen.items(), key=lambda item: item[1]):
            sure = decimal is not None or (other, "thousands", column) in seen
            mixed = own == other and not sure and (mark, "decimal", column) in seen
            if mixed or (own, role) in ((other, "decimal"), (mark, "thousands")):
                cure = "write every number with the same decimal mark"
                fault = f"{cell!r} does not fit the decimal {name} used elsewhere"
                raise line_error(self.path, line, f"{fault}; {cure}")
            if own == other and not sure and (mark, "decimal") not in roles:
                fault = f"the comma in {cell!r} may mark decimals or thousands"
                raise line_error(self.path, line, f"{fault}; add --decimal comma or point")
        return other

    def _converted(self, rows: list[Row], thousands: str) -> Array:
        if thousands == ",":
            with contextlib.suppress(ValueError):
                return np.array([[float(cell) for cell in cells] for _, cells, _ in rows])
        values = np.empty((len(rows), len(self.names)))
        for row, (line, cells, _) in zip(values, rows, strict=True):
            for column, cell in enumerate(cells):
                try:
                    row[column] = _number(cell, thousands)
                except ValueError:
                    fault = f"{self.names[column]} is {cell[:40]!r}, which is not a number"
                    raise line_error(self.path, line, f"{fault}; mend the row") from None
        return values

    def numbers(self, decimal: str | None, may_be_missing: list[bool]) -> Array:
        """The cells as floats (rows, columns), with NaN for gaps where a column allows them."""
        thousands, stream = self._thousands(decimal), self.read()
        flat, last = array("d"), list[Row]()
        while rows := list(itertools.islice(stream, CHUNK)):
            if (last := [*last, *rows][-200:])[-1][2]:
                self._refuse_cut_number(last)
            self.lines.extend(line for line, _, _ in rows)
            flat.frombytes(self._converted(rows, thousands).tobytes())
        values = np.frombuffer(flat).reshape(-1, len(self.names))
        wrong = np.isinf(values) | (np.isnan(values) & ~np.array(may_be_missing))
        for index, column in np.argwhere(wrong)[:1]:
            problem = "is infinite" if np.isinf(values[index, column]) else "is missing"
            optional = may_be_missing[column]
            cure = "leave it empty if it was not measured" if optional else "mend or remove the row"
            raise self.error(index, f"{self.names[column]} {problem}; {cure}")
        return values

    def _refuse_cut_number(self, rows: list[Row]) -> None:
        """For a file with no final line end: its last number must look like those above it."""
        *others, last = (cells[-1].lstrip("+-") for _, cells, _ in rows)
        if len(others) < 3:
            return
        lengths = {len(cell) for cell in others}
        fixed = len(lengths) == 1 and all("e" in cell.lower() for cell in others)
        if len(last) < min(lengths) - (0 if fixed else 4):
            fault = f"the file ends inside the number {last!r}, so it is truncated"
            cure = "copy it again, or end the line if it is whole"
            raise line_error(self.path, rows[-1][0], f"{fault}; {cure}")

    def gather(
        self, places: tuple[Array, ...], shape: tuple[int, ...], fields: dict[str, Array]
    ) -> dict[str, Array]:
        """Put each row's values at its (frequency, detector, source) in `places`.

        A row may repeat another, but not contradict it.
        """
        check_declared_size(f"{self.path}: Φ of shape {shape}", math.prod(shape) * len(fields))
        flat = np.ravel_multi_index(places, shape)
        _, first, group = np.unique(flat, return_index=True, return_inverse=True)
        arrays = {}
        for name, values in fields.items():
            earlier = values[first[group]]
            differs = (values != earlier) & ~(np.isnan(values) & np.isnan(earlier))
            for row in np.flatnonzero(differs)[:1]:
                fault = f"this is a duplicate of line {self.lines[first[group[row]]]}"
                cure = "keep one of them, or their mean"
                raise self.error(row, f"{fault}, with a conflicting value; {cure}")
            arrays[name] = np.full(shape, complex(np.nan, np.nan))
            arrays[name].flat[flat] = values
        return arrays
