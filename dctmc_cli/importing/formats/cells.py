"""The lines of a small table, cut into cells, and where its rows of numbers begin and end."""

import csv
import re
from collections import Counter

from dctmc_cli.importing.formats.lines import HEAD
from dctmc_cli.importing.formats.numbers import COMMENT, GAPS
from dctmc_cli.units import UNITS, unit_name

#: A number with either decimal mark, and perhaps with its thousands set off.
_DIGITS = r"\d{1,3}(?:[ .,'’]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+"
#: A number, and the unit that may be typed beside it.
QUANTITY = re.compile(rf"([-+]?(?:{_DIGITS})(?:[eEdD][-+]?\d+)?) ?([°º]|[^\W\d_]+)?")
#: What is meant for a number, even if it is damaged: 1.5x, (1.5), inf, or a spreadsheet's #REF!.
_NUMERIC = re.compile(r"[-+(]?[.,]?\d.*|[-+]?inf(inity)?|nan|#?n/?a|#[a-z/0]+[!?]", re.I)
#: A word after a number, which belongs in that number's cell if it is a unit.
_BESIDE = re.compile(r"(?<=\d) ([°º]|[^\W\d_]+)(?!\S)")
_REMARK = re.compile(r"(?<=[\d.°\]])\s*#(?!N/A|[A-Z/0]+[!?]).*")
#: The label of a row that a spreadsheet has added below the table.
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.I)


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _numeric(cells: list[str]) -> tuple[int, ...]:
    return tuple(n for n, cell in enumerate(cells) if is_numeric(cell))


def _cells(line: str, separator: str) -> list[str]:
    """Without a remark, or the brackets and semicolons of Python's and MATLAB's arrays."""
    line = _REMARK.sub("", line) if "#" in line else line
    line = line.replace("[", " ").replace("]", " ")
    if separator == " ":
        line = line.replace("\t", " ").strip().rstrip(";,")
        line = _BESIDE.sub(lambda word: word[1] if unit_name(word[1]) in UNITS else word[0], line)
    elif separator == ",":
        line = line.rstrip().rstrip(";")
    return [cell.strip("'") for cell in split(line, separator)]


def likeliest_separator(lines: list[str]) -> str:
    """Each line votes for the separators that leave the fewest of its digits outside numbers."""
    head = [line[:5000] for line in lines[:HEAD] if not COMMENT.match(line.lstrip())]
    marks = [mark for mark in ";|\t, " if mark == " " or any(mark in line for line in head)]
    votes, widths = Counter[str](), {mark: set[int]() for mark in marks}
    for line in filter(str.strip, head):
        strays = {}
        for mark in marks:
            cells = _cells(line, mark)
            spoilt = "".join(cell for cell in cells if not QUANTITY.fullmatch(cell))
            # With spaces, "1 200" is two numbers. It is one only beside another separator.
            unsplit = mark not in line and len(line.split()) > 1
            strays[mark] = sum(map(str.isdigit, line if unsplit else spoilt))
            widths[mark].add(len(cells))
        votes.update(mark for mark in marks if strays[mark] == min(strays.values()))
    # A tie goes to the earlier mark.
    best = max(marks, key=votes.__getitem__)
    # Tabs that only line the columns up give each row another count of cells.
    ragged = best == "\t" and len(widths["\t"]) > len(widths[" "]) == 1
    return " " if ragged else best


class Cells:
    """A file's `lines`, cut at that `separator`.

    `rows` has the cells of each line that is neither blank, a rule nor a comment, by its index.
    Most have their numbers in the columns `numeric`, and the `first` such has `width` cells.
    """

    def __init__(self, lines: list[str], separator: str, workbook: bool) -> None:
        self.lines, self.separator, self.rows = lines, separator, dict[int, list[str]]()
        weights, firsts = Counter[tuple[int, ...]](), dict[tuple[int, ...], int]()
        for index, line in enumerate(lines):
            cells = _cells(line, separator)
            if not any(cells) or re.fullmatch(r"[-=:|+\s]{4,}|`{3}\w*\s*", line):
                continue
            # In a workbook's column of labels, # may start one. Text has rows commented out.
            if not COMMENT.match(cells[0]) or (workbook and any(map(is_numeric, cells))):
                self.rows[index] = cells
                if len(self.rows) < 2 * HEAD and (columns := _numeric(cells)):
                    weights[columns] += len(columns)
                    firsts.setdefault(columns, index)
        self.numeric = max(reversed(weights), key=weights.__getitem__, default=())
        self.first = firsts.get(self.numeric, 0)
        self.width = len(self.rows.get(self.first, ()))
        self.above = range(max(0, self.first - HEAD), self.first)
        self._body = [row for row in self.rows.items() if row[0] >= self.first]

    def turn_single_line(self, count: int | None) -> None:
        """One line may hold a whole list, of `count` numbers if that is known."""
        listed = len(self.numeric) == count if count else len(self.numeric) > 2
        if listed and not any(_numeric(cells) for _, cells in self._body[1:]):
            cells = self.rows[self.first][self.numeric[0] : self.numeric[-1] + 1]
            self._body, self.numeric, self.width = [(self.first, [c]) for c in cells], (0,), 1

    def titles(self, index: int) -> list[str]:
        """A header need not have its rows' separator, as one from NumPy's savetxt often has not."""
        line = self.lines[index][:5000].rstrip().lstrip("#% ")
        if self.width > 1:
            # What stands before a colon is no title, as in "columns: x y z" or "Source: our lab".
            line = re.sub(r"^[\w ]+: +(?=\w)", "", line)
        for mark in (mark for mark in self.separator.strip(" ") + ";|,\t" if mark in line):
            return split(line.strip() if mark != self.separator else line, mark)
        # A title of several words can only be told by the wider gaps around it.
        apart = re.split(r"\s{2,}", line.strip()) if self.width > 1 else [line.strip().strip('"')]
        joined = re.sub(r"(?<=\w) (?=[(\[])", "", line)
        return apart if len(apart) == self.width else split(joined, " ")

    def stands_apart(self, index: int) -> bool:
        """Whether a blank line follows that one, though none parts the rows."""
        return not self.lines[index + 1].strip(" \t\n,;") and self.first + 1 in self.rows

    def _is_row(self, index: int, headed: bool = False) -> bool:
        """Whether a line above or below the usual rows is one, perhaps damaged, or a remark."""
        cells, usual = self.rows[index], {*self.numeric}
        found, beside = {*_numeric(cells)}, index + (1 if index < self.first else -1) in self.rows
        mostly = beside and 2 * len(found) >= max(len(usual), sum(map(bool, cells)))
        placed = found >= usual or (found & usual and mostly) or (found and headed and beside)
        # Under a header, a row of dashes is one of units.
        bare = all(is_numeric(c) or c.lower() in GAPS for c in cells) and (found or not headed)
        return bool(placed or bare) and not _SUMMARY.fullmatch(cells[0])

    def under(self, header: int) -> list[tuple[int, list[str]]]:
        """Each row's line index and cells, with damaged rows but no remarks. -1 is no header."""
        early = (n for n in range(header + 1, self.first) if n in self.rows)
        rows = [(n, self.rows[n]) for n in early if self._is_row(n, header in self.rows)]
        rows += [row for row in self._body if row[1] != self.rows.get(header)]
        while rows[-1][0] > self.first and not self._is_row(rows[-1][0]):
            rows.pop()
        return rows
