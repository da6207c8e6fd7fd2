"""Small tables, with a row for each antenna, view, pair, pick, sample or frequency.

All are read by the same rules, and a `Layout` says what one kind holds.

- Titles say which column is which. Without them, the columns come in the layout's order.
- A key column numbers the rows, which may then come in any order.
- A unit may stand in a title, in a row under the titles, in a caption, or beside the numbers.
- Any other column is ignored with a warning, unless it may be a key that puts the rows in
  another order.
"""

import contextlib
import logging
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.cells import (
    QUANTITY,
    Cells,
    is_numeric,
    likeliest_separator,
    titles_in,
)
from dctmc_cli.importing.formats.lines import HEAD, Lines
from dctmc_cli.importing.formats.numbers import GAPS, Row, Rows, line_error
from dctmc_cli.importing.formats.titles import UNITS, unit_name, words_and_unit
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: Patterns for the words of a column's title. An earlier one goes before a later one.
Titles = tuple[str, ...]

#: A title with only these words is a key of any table. Beside other words they add nothing.
_COUNTERS = {"n", "no", "nr", "num", "number", "id", "idx", "index"}
_FILLERS = {"in", "position", "positions", "pos", "coordinate", "coord"}
#: The end of a caption such as "Positions (mm)", "angles in degrees" or "unit: mm".
_CAPTION = re.compile(r"\D*(?:[(\[]|\bin |\bunits?\W+)([^\s\d()\[\],;\"]+?)[)\]]?[\s,;.\"]*", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}([ .,'’]\d{3})+")
#: The label of a row that a spreadsheet has added below the table.
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.I)

ANTENNA: Titles = (
    r"(port|channel|chan|ch)s?",
    r"(antenna|ant|element|transducer|sensor|station|dipole)s?",
    r"(source|src|tx|transmitter|shot|detector|det|rx|rec|receiver)s?",
)
#: A vector's columns, such as dx, k_x or "light x", which go before a position's plain x.
VECTOR: dict[str, Titles] = {
    x: (rf"([a-qsu-z]|dir|vec|pol|cos|\w+ ){x}|{x} (dir\w*|comp\w*)", x, rf"\w{{,2}}{x}")
    for x in "xyz"
}


@dataclass(frozen=True)
class Layout:
    """A row for each `item`, with one of those `widths` of values, which are the first `columns`.

    `units` are those that the values may have; with none, a unit is of no matter.
    """

    item: str
    columns: Mapping[str, Titles]
    widths: tuple[int, ...]
    key: Titles = ()
    units: Collection[str] = ()
    #: Whether the key is required, and so is the first column if no title names it.
    keyed: bool = False
    #: Whether the columns are coordinates: any two will do, but a header must name them.
    axes: bool = False
    #: Whether a value may be missing, and is then NaN.
    gaps: bool = False

    @property
    def cure(self) -> str:
        least, names = min(self.widths), [*self.columns]
        needed = ", ".join([f"the {self.item}'s number"] * self.keyed + names[:least])
        more = "".join(f" and perhaps {name}" for name in names[least:])
        return f"give {needed}{more} on a line for each {self.item}"


@dataclass(frozen=True, eq=False)
class Table:
    """`values` (rows, width) in their `unit`, in the order of their `keys` (rows,) if any."""

    path: Path
    values: Array
    keys: Array | None
    unit: str | None
    ignored: list[str]


@dataclass(frozen=True)
class _Header:
    """The index of its line, its titles, and the column of each value and of the key."""

    index: int
    titles: list[str]
    units: list[str | None]
    named: dict[str, list[int]] = field(default_factory=dict)
    keys: list[int] = field(default_factory=list)


def _matching(words: dict[int, list[str]], patterns: Titles) -> list[int]:
    """The columns whose titles match the first pattern that any of them does."""
    plain = {n: " ".join(w for w in own if w not in _COUNTERS) for n, own in words.items()}
    found = ([n for n, text in plain.items() if re.fullmatch(own, text)] for own in patterns)
    return next(filter(None, found), [])


def _header(index: int, titles: list[str], layout: Layout) -> _Header:
    parsed = [words_and_unit(title, UNITS) for title in titles]
    words = {n: [w for w in own if w not in _FILLERS] for n, (own, _) in enumerate(parsed)}
    words = {n: own for n, own in words.items() if own}
    counters = [n for n, own in words.items() if set(own) <= _COUNTERS]
    words = {n: own for n, own in words.items() if n not in counters}
    named = {}
    for name, patterns in layout.columns.items():
        if columns := _matching(words, patterns):
            named[name] = columns
            words = {n: own for n, own in words.items() if n not in columns}
    keys = _matching(words, layout.key) or counters
    return _Header(index, titles, [unit for _, unit in parsed], named, keys)


def _numbering(cells: list[str]) -> Array | None:
    """The whole numbers in a column, which may be alike labels such as P1 or view_007.tif."""
    if any(map(str.isdigit, cells)):
        # Beside a plain 7, the mark in 1,000 or 1.000 can only set off thousands.
        cells = [re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell for cell in cells]
    with contextlib.suppress(ValueError):
        numbers = np.array([float(re.sub(r",0*$", "", cell)) for cell in cells])
        return numbers if np.all(np.isfinite(numbers)) and np.all(numbers % 1 == 0) else None
    parts = [re.fullmatch(r"(.*\D|)(\d{1,15})(\D*)", cell[:200]) for cell in cells]
    found = [part for part in parts if part]
    if len(found) < len(cells) or len({part.group(1, 3) for part in found}) > 1:
        return None
    return np.array([float(part[2]) for part in found])


def _counts_rows(numbers: Array | None) -> bool:
    """Whether those are 0, 1, 2, … or 1, 2, 3, …, in any order."""
    if numbers is None or len(numbers) < 2:
        return False
    return numbers.min() in (0, 1) and bool(np.all(np.diff(np.sort(numbers)) == 1))


class _Reading:
    """A file's cells, taken as a table of that layout."""

    def __init__(self, path: Path, cells: Cells, layout: Layout, count: int | None) -> None:
        self.path, self.cells, self.layout, self.count = path, cells, layout, count
        self.first, self.numeric = cells.usual
        if not self.numeric:
            raise InputError(f"{path}: has no rows of numbers; {layout.cure}")
        #: Each row's line index and cells.
        self.rows = [(index, own) for index, own in cells.rows.items() if index >= self.first]
        self._turn_single_line()
        self.header = self._find_header()
        self._trim()

    def error(self, index: int, message: str) -> InputError:
        return line_error(self.path, index + 1, message)

    def column(self, n: int) -> list[str]:
        return [cells[n] if n < len(cells) else "" for _, cells in self.rows]

    def _turn_single_line(self) -> None:
        """One line may hold a whole list."""
        (index, cells), size = self.rows[0], len(self.numeric)
        listed = size == self.count if self.count else size > 2
        alone = not any(is_numeric(cell) for _, own in self.rows[1:] for cell in own)
        if self.layout.widths == (1,) and listed and alone:
            self.rows = [(index, [cell]) for cell in cells[self.numeric[0] : self.numeric[-1] + 1]]
            self.numeric = (0,)

    def _titles(self, index: int) -> list[str]:
        line, width = self.cells.lines[index], len(self.rows[0][1])
        return titles_in(line, self.cells.separator, width)

    @property
    def _compact(self) -> bool:
        """Whether the rows follow one another with no blank line between."""
        return self.first + 1 in self.cells.rows

    def _is_header(self, header: _Header) -> bool:
        titles, width = header.titles, len(self.rows[0][1])
        known = len(header.keys) + sum(map(len, header.named.values()))
        if any(map(QUANTITY.fullmatch, titles)):
            return False
        # A remark such as "Source, our lab" stands apart from the rows.
        apart = not self.cells.lines[header.index + 1].strip(" \t\n,;") and self._compact
        if apart and sum(map(bool, titles)) == 2 and len(header.named) < min(self.layout.widths):
            return False
        if header.named and 2 * known > sum(map(bool, titles)):
            return True
        spaced = self.cells.separator == " " and len(titles) > width
        if len(titles) <= self.numeric[-1] or (spaced and width > 1):
            return False
        if header.named:
            return True
        # Titles that we do not know could be any remark.
        commented = header.index not in self.cells.rows
        doubtful = commented and width > 1 and (not header.keys or self.layout.axes)
        wordy = not header.keys and any(re.search(r"\b\d", title) for title in titles)
        whole = all(titles[n] for n in self.numeric[1:] or self.numeric)
        return whole and not (doubtful or wordy) and len(titles) <= width

    def _find_header(self) -> _Header | None:
        """The line above the rows that names the most columns, and of those the lowest."""
        above = range(max(0, self.first - HEAD), self.first)
        headers = [_header(n, self._titles(n), self.layout) for n in above]
        return max(
            filter(self._is_header, headers),
            key=lambda own: (len(own.named), bool(own.keys), own.index),
            default=None,
        )

    def _trim(self) -> None:
        """Take in the damaged rows above the first whole one, and leave out remarks below."""
        cells, start = self.cells, self.header.index + 1 if self.header else 0
        above = [index for index in cells.rows if start <= index < self.first]
        units = [index for index in above if self.header and self._units_row(index) is not None]
        damaged = [n for n in above if n not in units and (self.header or cells.resembles_row(n))]
        self.rows[:0] = [(index, cells.rows[index]) for index in damaged]
        if repeated := self.header and cells.rows.get(self.header.index):
            self.rows = [(index, own) for index, own in self.rows if own != repeated]
        while self.rows[-1][0] > self.first and not self._is_row(*self.rows[-1]):
            self.rows.pop()

    def _is_row(self, index: int, cells: list[str]) -> bool:
        placed = all(n < len(cells) and is_numeric(cells[n]) for n in self.numeric)
        return (placed or self.cells.resembles_row(index)) and not _SUMMARY.fullmatch(cells[0])

    def _units_row(self, index: int) -> list[str] | None:
        """The unit of each column, if that line under the titles can be a row of units."""
        units = [unit_name(cell) for cell in self._titles(index)]
        if not self.header or any(is_numeric(unit) or re.search(r"\d", unit) for unit in units):
            return None
        if index in self.cells.rows:
            return units
        return units if len(units) == len(self.header.titles) and UNITS & set(units) else None

    def _key(self, header: _Header) -> int | None:
        """The key's column. Several columns may be titled as keys only if they agree."""
        if header.keys[1:] and any(
            self.column(n) != self.column(header.keys[0]) for n in header.keys
        ):
            names = " and ".join(header.titles[n] for n in header.keys)
            raise self.error(header.index, f"both {names} may number the rows; keep one")
        return next(iter(header.keys), None)

    def _by_titles(self, header: _Header) -> tuple[int | None, dict[str, int]]:
        layout, key = self.layout, self._key(header)
        for name, columns in header.named.items():
            if columns[1:]:
                titles = " and ".join(header.titles[n] for n in columns)
                raise self.error(header.index, f"both {titles} mean {name}; keep one")
        needed = [*layout.columns][: min(layout.widths)]
        if len(header.named) >= len(needed) and (layout.axes or needed[0] in header.named):
            needed = []
        missing = [name for name in needed if name not in header.named]
        missing += [layout.item] * (layout.keyed and key is None)
        if missing:
            fault = f"the header lacks {', '.join(missing)}"
            raise self.error(header.index, f"{fault}; {layout.cure}")
        return key, {name: columns[0] for name, columns in header.named.items()}

    def _by_order(self) -> tuple[int | None, dict[str, int]]:
        layout, key = self.layout, self._key(self.header) if self.header else None
        columns = [n for n in self.numeric if n != key]
        if key is None and (layout.keyed or len(columns) - 1 in layout.widths):
            numbers, fits = _numbering(self.column(columns[0])), len(columns) in layout.widths
            names = set() if numbers is None else set(numbers[numbers >= 0])
            if layout.axes and fits and 1 < len(names) == len(self.rows):
                raise InputError(
                    f"{self.path}: its first column may be x or the {layout.item}'s number, so it "
                    f"needs a header, such as x,y,z or {layout.item},x,y"
                )
            if layout.keyed or _counts_rows(numbers):
                key = columns.pop(0)
        if len(columns) not in layout.widths:
            fault = f"has {len(self.numeric)} number(s), and no titles that say which to read"
            raise self.error(self.first, f"{fault}; {layout.cure}")
        return key, dict(zip(layout.columns, columns, strict=False))

    def _ignored(self, used: set[int | None], keyed: bool) -> list[str]:
        """The titles of the columns that are not `used`. Rows of another width are refused."""
        titles = self.header.titles if self.header else []
        known = {*range(len(titles)), *used}
        for index, cells in self.rows:
            if len(cells) <= self.numeric[-1]:
                fault = f"has {len(cells)} of {self.numeric[-1] + 1} columns"
                raise self.error(index, f"{fault}; mend the row, or copy the file again")
            if stray := [c for n, c in enumerate(cells) if n not in known and is_numeric(c)]:
                fault = f"{stray[0][:40]!r} stands outside the table's columns"
                cure = "mend the row; with decimal commas, separate the columns by semicolons"
                raise self.error(index, f"{fault}; {cure}")
        ignored = []
        for n in sorted(set(range(max(len(titles), len(self.rows[0][1])))) - used):
            title = titles[n] if n < len(titles) and titles[n] else f"number {n + 1}"
            numbers = None if keyed else _numbering(self.column(n))
            if numbers is not None and _counts_rows(numbers) and np.any(np.diff(numbers) < 0):
                raise InputError(
                    f"{self.path}: the column {title} may number the rows, and is out of order; "
                    f"title it {self.layout.item} to go by it, or else remove it"
                )
            ignored += [title] * any(self.column(n))
        return ignored

    def _stated_units(self, columns: list[int]) -> Iterator[tuple[str, int]]:
        """Each unit that is stated above the values, with its line's index."""
        if header := self.header:
            stated = [header.units[n] for n in columns if n < len(header.units)]
            # A title that we do not know may have anything in its brackets.
            known = [u for u in stated if u and (header.named or u in UNITS)]
            yield from ((unit, header.index) for unit in known)
            for index in range(header.index + 1, self.first):
                units = self._units_row(index) or []
                yield from ((units[n], index) for n in columns if n < len(units) and units[n])

    def _caption_units(self) -> Iterator[tuple[str, int]]:
        for index in range(max(0, self.first - HEAD), self.first):
            line = self.cells.lines[index][:200]
            found = _CAPTION.fullmatch(line)
            if (unit := unit_name(found[1] if found else line.lstrip("#%"))) in self.layout.units:
                yield unit, index

    def _one_unit(self, stated: dict[str, int]) -> str | None:
        allowed = self.layout.units
        for unit in (unit for unit in stated if allowed and unit not in allowed):
            raise self.error(stated[unit], f"the unit is {unit}; use one of {', '.join(allowed)}")
        if len(stated) > 1:
            fault = f"the units are {', '.join(sorted(stated))}"
            raise self.error(max(stated.values()), f"{fault}; use one of them throughout")
        return next(iter(stated), None) if allowed else None

    def _keys(self, key: int) -> Array:
        cells, item = self.column(key), self.layout.item
        if (keys := _numbering(cells)) is None:
            odd = (n for n, cell in enumerate(cells) if _numbering([cells[0], cell]) is None)
            row = next(odd, 0)
            fault = f"the {item}'s number is {cells[row][:40]!r}"
            raise self.error(self.rows[row][0], f"{fault}; give each row a whole number")
        _, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
        for row in np.flatnonzero(firsts[group] != np.arange(len(keys)))[:1]:
            raise self.error(self.rows[row][0], f"{item} {keys[row]:.0f} is listed twice; keep one")
        return keys

    def table(self, decimal: str | None) -> Table:
        header, layout, lines = self.header, self.layout, self.cells.lines
        titled = header is not None and (header.named or layout.axes)
        key, columns = self._by_titles(header) if header and titled else self._by_order()
        ignored = self._ignored({key, *columns.values()}, key is not None)
        units, rows = dict(self._stated_units([*columns.values()])), list[Row]()
        for index, cells in self.rows:
            own = [cells[n] if n < len(cells) else "" for n in columns.values()]
            for n, cell in enumerate(own):
                found = not cell[-1:].isdigit() and cell not in GAPS and QUANTITY.fullmatch(cell)
                if found and found[2] and layout.units and unit_name(found[2]) in UNITS:
                    own[n] = found[1]
                    units.setdefault(unit_name(found[2]), index)
            cut = not lines[index].endswith("\n") and lines[index].endswith(own[-1])
            rows.append((index + 1, own, cut and self.rows[-1][1] is cells))
        unit = self._one_unit(units or dict(self._caption_units()))
        values = Rows(self.path, [*columns], lambda: iter(rows)).numbers(
            decimal, [layout.gaps] * len(columns)
        )
        if key is None:
            return Table(self.path, values, None, unit, ignored)
        order = np.argsort(keys := self._keys(key))
        return Table(self.path, values[order], keys[order], unit, ignored)


def _parsed(file: Lines, layout: Layout, count: int | None, decimal: str | None) -> Table:
    lines = list(file)
    separator = "\t" if file.workbook else likeliest_separator(lines)

    def reading(separator: str, decimal: str | None) -> Table:
        cells = Cells(lines, separator, file.workbook)
        return _Reading(file.path, cells, layout, count).table(decimal)

    # "1,5" is two numbers, or one and a half. A header such as "view,angle" tells which.
    head = "".join(line for line in lines[:HEAD] if line.lstrip()[:1] not in "#%")
    either = re.search(r"^ *[-+]?\d+,\d+([eE][-+]?\d+| ?°)?\s*$", head, re.M)
    if separator not in ", " or not either or re.search(r"[^\d\s],[^\d\s]", head):
        readings = {decimal: separator} if decimal else {}
    else:
        readings = {"point": ",", "comma": " "}
    # The flag may be meant for another file, so it only settles what this one leaves open.
    tables = {}
    for mark, own in readings.items():
        with contextlib.suppress(InputError):
            tables[mark] = reading(own, mark)
    if decimal in tables:
        return tables[decimal]
    if len(tables) > 1:
        raise InputError(
            f"{file.path}: its commas may be decimal ones or not; add --decimal comma or point"
        )
    return next(iter(tables.values())) if tables else reading(separator, None)


def read_rows(
    path: Path, layout: Layout, options: ImportOptions, count: int | None = None
) -> Table:
    """`count` is how many rows are expected, if that is known; the caller checks it."""
    table = _parsed(Lines(path, options.encoding), layout, count, options.decimal)
    if table.ignored:
        log.warning("%s: ignoring the columns %s", path, ", ".join(table.ignored))
    return table
