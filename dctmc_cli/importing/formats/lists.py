"""Small tables, with a row for each antenna, view, pair, pick, sample or frequency.

All are read by the same rules, and a `Layout` says what one kind holds. Titles say which column is
which, and the layout's order settles what they leave open. Other columns are ignored, with a
warning.
"""

import contextlib
import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.cells import QUANTITY, Cells, is_numeric, likeliest_separator
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import Row, Rows, check_width, line_error
from dctmc_cli.importing.formats.titles import caption_units, one_unit, row_of_units, words_and_unit
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array
from dctmc_cli.units import QUANTITIES, UNITS, unit_name

log = logging.getLogger(__name__)

#: Patterns for the words of a column's title. An earlier one goes before a later one.
Titles = tuple[str, ...]

#: One of these words is a key of any table. Beside other words they add nothing, nor do fillers.
_COUNTER = "n|no|nr|num|number|idx|index"
_FILLER = "id|in|pos|positions?|coord|coordinate"
#: Words that people write on to another, as in tracenum or terr.
_GLUED = re.compile(r"(?<=[a-z])(num(ber)?|no|nr|idx?|index|err(or)?)(?![a-z])")
_GROUPED = re.compile(r"[1-9]\d{0,2}([ .,'’]\d{3})+")
#: A unit whose prefix we do not know, such as a µ from another code page.
_PREFIXED = re.compile(r"[^ -~]?.(m|s|hz)")

PORT: Titles = "(port|channel|chan|ch)s?", "(antenna|ant|element|transducer)s?", "id|index|no"
STATION: Titles = (r"(sensor|station|dipole|source|src|tx|transmitter|shot|det\w*|rx|rec\w*)s?",)
#: A vector's columns, such as dx, k_x or "light x", which go before a position's plain x.
VECTOR: dict[str, Titles] = {
    x: (rf"([a-qsu-z]|dir|vec|pol|cos|\w+ ){x}|{x} (dir\w*|comp\w*)", x, rf"\w{{,2}}{x}")
    for x in "xyz"
}


@dataclass(frozen=True)
class Layout:
    """A row for each `item`, with one of those `widths` of values, which are the first `columns`.

    A `key` orders the rows only if it counts them. `ids` are the items' own numbers, which may have
    gaps, and `labels` say nothing of the order. With no `units`, a unit is of no matter.
    """

    item: str
    columns: Mapping[str, Titles]
    widths: tuple[int, ...]
    key: Titles = ()
    units: Collection[str] = ()
    ids: Titles = ()
    labels: Titles = ()
    #: Whether the key is a required id, and so is the first column if no title names it.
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


class _Header:
    """The columns that the `titles` on the line of that `index` give to each part of a layout."""

    def __init__(self, index: int, titles: list[str], layout: Layout) -> None:
        self.index, self.titles, self.named = index, titles, dict[str, list[int]]()
        self._words = [*map(_telling_words, titles)]
        # Failing a whole title for the first value, a title's start will do, as in time_picked.
        for more in "", "( .*)?":
            for name, patterns in layout.columns.items():
                if found := self._find((*patterns, name.split()[-1][0]), more):
                    self.named.setdefault(name, found)
            if next(iter(layout.columns)) in self.named:
                break
        self.ids = self._find((*layout.key, _COUNTER) if layout.keyed else layout.ids)
        self.keys = self._find(layout.key) + self._find((_COUNTER,))
        self.labels = self._find(layout.labels, ".*")

    def _find(self, patterns: Titles, more: str = "") -> list[int]:
        """The columns, not yet a value's, that match the first pattern that any of them does."""
        left = sorted({*range(len(self.titles))}.difference(*self.named.values()))
        words = self._words
        found = ([n for n in left if re.fullmatch(f"({p}){more}", words[n])] for p in patterns)
        return next(filter(None, found), [])


def _telling_words(title: str) -> str:
    words = _GLUED.sub(r" \g<0>", " ".join(words_and_unit(title, UNITS)[0])).split()
    return " ".join([w for w in words if not re.fullmatch(f"{_COUNTER}|{_FILLER}", w)] or words[:1])


def _numbering(cells: list[str]) -> Array | None:
    """The whole numbers in a column, which may be alike labels such as P1 or view_007.tif."""
    if any(map(str.isdigit, cells)):
        # Beside a plain 7, the mark in 1,000 or 1.000 can only set off thousands.
        cells = [re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell for cell in cells]
    with contextlib.suppress(ValueError):
        numbers = np.array([float(re.sub(r",0*$", "", cell)) for cell in cells])
        return numbers if np.all(np.isfinite(numbers)) and np.all(numbers % 1 == 0) else None
    found = [own for cell in cells if (own := re.fullmatch(r"(.*\D|)(\d{1,15})(\D*)", cell[:200]))]
    alike = len(found) == len(cells) and len({own.group(1, 3) for own in found}) == 1
    return np.array([float(own[2]) for own in found]) if alike else None


def _counts_rows(cells: list[str]) -> bool:
    """Whether those are 0, 1, 2, … or 1, 2, 3, …, in any order."""
    numbers = sorted(found) if cells[1:] and (found := _numbering(cells)) is not None else []
    return numbers in ([*range(len(cells))], [*range(1, len(cells) + 1)])


class _Reading:
    """A file's cells, taken as a table of that layout."""

    def __init__(self, path: Path, cells: Cells, layout: Layout) -> None:
        self.path, self.cells, self.layout = path, cells, layout
        if not cells.numeric:
            raise InputError(f"{path}: has no rows of numbers; {layout.cure}")
        # The header is the line that names the most columns, and of those the lowest.
        self.header = max(
            filter(self._is_header, (_Header(n, cells.titles(n), layout) for n in cells.above)),
            key=lambda own: (len(own.named), bool(own.ids + own.keys), own.index),
            default=_Header(-1, [], layout),
        )
        self.rows = cells.under(self.header.index)

    def error(self, index: int, message: str) -> InputError:
        return line_error(self.path, index + 1, message)

    def column(self, n: int) -> list[str]:
        return [cells[n] if n < len(cells) else "" for _, cells in self.rows]

    def _is_header(self, header: _Header) -> bool:
        cells, layout, titles, named = self.cells, self.layout, header.titles, len(header.named)
        numbering, least = header.ids + header.keys + header.labels, min(layout.widths)
        spaced = cells.separator == " " and cells.width > 1
        if any(map(QUANTITY.fullmatch, titles)):
            return False
        if len(titles) <= cells.numeric[-1] or (spaced and len(titles) > cells.width):
            return named > 1 and 2 * (named + len(numbering)) > len(titles)
        if named >= least:
            return True
        # Titles that we do not know could be any remark, such as "Source, our lab".
        if cells.stands_apart(header.index) or not all(titles[n] for n in cells.numeric[1:]):
            return False
        if header.index in cells.rows and (layout.axes or not spaced):
            return bool(numbering) or not any(re.search(r"\b\d", title) for title in titles)
        return not layout.axes and bool(header.ids or (numbering and cells.numeric[least:]))

    def _key(self) -> int | None:
        """The column that the titles make the key. One of names, such as N1 and S1, is none."""
        header, layout, least = self.header, self.layout, min(self.layout.widths)
        for n in header.ids[:1]:
            if _numbering(cells := self.column(n)) is not None or any(map(is_numeric, cells)):
                return n
        # In "shot,channel" the channel is needed as a value, as a coordinate never is.
        spare = self.cells.numeric[least:] or len(header.named) >= least or "x" in layout.columns
        for n in header.keys:
            cells, own = self.column(n), header.titles[n].lower() == layout.item
            if ((spare or own) and _counts_rows(cells)) or (own and len({*cells}) < len(cells)):
                return n
        return None

    def _untitled_key(self, free: list[int], width: int) -> int | None:
        """The first of the `free` columns, if it numbers the rows of that `width`."""
        layout, cells = self.layout, self.column(free[0])
        distinct = (ids := _numbering(cells)) is not None and len({*ids[ids >= 0]}) == len(ids)
        if layout.axes and width == 3 and distinct and cells[1:] and not self.header.titles:
            fault = f"its first column may be x or the {layout.item}'s number, so it needs a header"
            raise InputError(f"{self.path}: {fault}, such as x,y,z or {layout.item},x,y")
        required = layout.keyed and (distinct or not self.header.titles)
        return free[0] if required or (width - 1 in layout.widths and _counts_rows(cells)) else None

    def _columns(self) -> tuple[int | None, dict[str, int]]:
        """The key's column, and that of each value."""
        header, layout, least = self.header, self.layout, min(self.layout.widths)
        for name, found in [*header.named.items(), (layout.item, header.ids)]:
            if len({tuple(self.column(n)) for n in found}) > 1:
                titles = " and ".join(header.titles[n] for n in found)
                raise self.error(header.index, f"both {titles} mean {name}; keep one")
        key, named = self._key(), {name: found[0] for name, found in header.named.items()}
        lacking = [name for name in [*layout.columns][:least] if name not in named]
        if len(named) >= least and (layout.axes or next(iter(layout.columns)) in named):
            lacking = []
        free = [n for n in self.cells.numeric if n not in (key, *named.values())]
        unknown = [n for n in free if n not in header.keys + header.labels]
        free = unknown if len(named) + len(unknown) >= least else free
        if key is None and free and (layout.keyed or (lacking and not header.labels)):
            key = self._untitled_key(free, len(named) + len(free))
        free = [n for n in free if n != key]
        # One known title leaves the others to the order, but two show that we know this header.
        in_order = lacking and len(named) < 2 and not (layout.axes and header.titles)
        if in_order and len(free) >= len(lacking) and len(named) + len(free) in layout.widths:
            others, lacking = [name for name in layout.columns if name not in named], []
            named.update(zip(others, free, strict=False))
        if lacking := lacking + [layout.item] * (layout.keyed and key is None):
            fault = "the header lacks" if header.titles else "no title or column gives"
            line = header.index if header.titles else self.cells.first
            raise self.error(line, f"{fault} {', '.join(lacking)}; {layout.cure}")
        return key, {name: named[name] for name in layout.columns if name in named}

    def _ignore_others(self, key: int | None, used: Collection[int]) -> None:
        header, ignored = self.header, []
        for n in sorted({*range(max(len(header.titles), self.cells.width))} - {key, *used}):
            title, cells = "".join(header.titles[n : n + 1]) or f"number {n + 1}", self.column(n)
            keylike = n not in header.labels and (n in header.keys or _counts_rows(cells))
            numbers = _numbering(cells) if keylike and key is None else None
            if numbers is not None and np.any(np.diff(numbers) < 0):
                fault = f"the column {title} may number the rows, and is out of order"
                cure = f"remove it, or title it {self.layout.item} and count from 0 or 1"
                raise InputError(f"{self.path}: {fault}; {cure}")
            ignored += [title] * any(cells)
        if ignored:
            log.warning("%s: ignoring the columns %s", self.path, ", ".join(ignored))

    def _unit(self, columns: dict[str, int], stated: dict[str, int]) -> str | None:
        """`stated` gives the line's number for each unit that stands beside a value."""
        header, cells, allowed = self.header, self.cells, self.layout.units
        kind = next(units for units in QUANTITIES if units & {*allowed})
        for index in range(header.index, cells.first) if header.titles else ():
            remark = index != header.index and index not in cells.rows
            row = row_of_units(cells.titles(index), len(header.titles), remark)
            for name, unit in ((name, row[n]) for name, n in columns.items() if n < len(row)):
                # A bracket may hold any remark, and a title that we do not know any unit.
                foreign = name in header.named and (unit in UNITS or _PREFIXED.fullmatch(unit))
                stated |= {unit: index + 1} if unit in kind or foreign else {}
        # In a header of several columns, a unit may be that of an ignored one.
        above = [n for n in cells.above if n != header.index or cells.width == 1]
        captions = {u: n + 1 for n in above for u in caption_units(cells.lines[n]) if u in kind}
        return one_unit(self.path, stated or captions, allowed)

    def _keys(self, cells: list[str]) -> Array:
        if (keys := _numbering(cells)) is None:
            row = next((n for n, c in enumerate(cells) if _numbering([cells[0], c]) is None), 0)
            fault = f"the {self.layout.item}'s number is {cells[row][:40]!r}"
            raise self.error(self.rows[row][0], f"{fault}; give each row a whole number")
        for row in np.setdiff1d(range(len(keys)), np.unique(keys, return_index=True)[1])[:1]:
            fault = f"{self.layout.item} {keys[row]:.0f} is listed twice"
            raise self.error(self.rows[row][0], f"{fault}; keep one")
        return keys

    def table(self, decimal: str | None) -> Table:
        (key, columns), layout = self._columns(), self.layout
        least, units, rows = self.cells.numeric[-1] + 1, dict[str, int](), list[Row]()
        for index, cells in self.rows:
            beyond = filter(is_numeric, cells[len(self.header.titles) or least :])
            check_width(self.path, index + 1, len(cells), least, beyond)
            own = [cells[n] if n < len(cells) else "" for n in columns.values()]
            for n, cell in enumerate(own):
                found = layout.units and not cell[-1:].isdigit() and QUANTITY.fullmatch(cell)
                if found and found[2] and (beside := unit_name(found[2])) in UNITS:
                    own[n], units[beside] = found[1], index + 1
            rows.append((index + 1, own, False))
        # People type a short last number, but a program that writes exponents does not.
        if layout.axes or all(re.search(r"\d{4}[eE][-+]\d\d$", row[1][-1]) for row in rows[:-1]):
            rows[-1] = index + 1, own, self.cells.lines[index].endswith(own[-1] or "\0")
        self._ignore_others(key, columns.values())
        unit, gaps = self._unit(columns, units) if layout.units else None, [layout.gaps] * len(own)
        numbers = Rows(self.path, [*columns], lambda: iter(rows)).numbers
        try:
            values = numbers(decimal, gaps)
        except InputError:
            # The flag may be meant for another file, so it only settles what this one leaves open.
            values = numbers(None, gaps)
        if key is None:
            return Table(self.path, values, None, unit)
        order = np.argsort(keys := self._keys(self.column(key)))
        return Table(self.path, values[order], keys[order], unit)


def read_rows(
    path: Path, layout: Layout, options: ImportOptions, count: int | None = None
) -> Table:
    """`count` is how many rows are expected, if that is known; the caller checks it."""
    lines, decimal = list(file := Lines(path, options.encoding)), options.decimal
    separator = "\t" if file.workbook else likeliest_separator(lines)
    # "1,5" is two numbers, or one and a half. A header such as "view,angle" tells which.
    text = "".join(line for line in lines if line.lstrip()[:1] not in "#%")
    wholes = re.findall(r"(?m)^ *([-+]?\d+),\d+(?:[eE][-+]?\d+| ?°)?\s*$", text)
    if wholes and separator in ", ":
        two = layout.keyed or layout.widths != (1,) or re.search(r"[^\d\s],[^\d\s]|,\d+\.", text)
        hinted = _counts_rows(wholes) or re.match(r"[#% ]*\w*[^\W\d], ?\w+ *[\n(\[]", lines[0])
        either = not two and hinted and not re.search(r"(?m)^ *[-+]?\d+\s*$", text)
        if either and not decimal:
            fault = "its commas may be decimal ones or not"
            raise InputError(f"{path}: {fault}; add --decimal comma or point")
        decimal = "point" if two or (either and decimal == "point") else "comma"
        separator = "," if decimal == "point" else " "
    cells = Cells(lines, separator, file.workbook)
    if layout.widths == (1,):
        cells.turn_single_line(count)
    return _Reading(path, cells, layout).table(decimal)
