"""The lines of a small table, cut into cells, and where its rows of numbers begin and end."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from dctmc_cli.importing.formats.columns import split
from dctmc_cli.importing.formats.lines import HEAD
from dctmc_cli.importing.formats.numbers import COMMENT, GAPS
from dctmc_cli.importing.formats.titles import UNITS, unit_name

#: In the order in which they are preferred, where several would do.
_SEPARATORS = ";|\t, "
#: A number with either decimal mark, and perhaps with its thousands set off.
_DIGITS = r"\d{1,3}(?:[ .,'’]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+"
#: A number, and the unit that may be typed beside it.
QUANTITY = re.compile(rf"([-+]?(?:{_DIGITS})(?:[eEdD][-+]?\d+)?) ?([°º]|[^\W\d_]+)?")
#: What is meant for a number, even if it is damaged: 1.5x, (1.5), inf, or a spreadsheet's #REF!.
_NUMERIC = re.compile(r"[-+(]?[.,]?\d.*|[-+]?inf(inity)?|nan|#?n/?a|#[a-z/0]+[!?]", re.I)
#: A word after a number, which belongs in that number's cell if it is a unit.
_BESIDE = re.compile(r"(?<=\d) ([°º]|[^\W\d_]+)(?!\S)")
_REMARK = re.compile(r"(?<=[\d.°\]])\s*#(?!N/A|[A-Z/0]+[!?]).*")


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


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


def titles_in(line: str, separator: str, width: int) -> list[str]:
    """A header need not have its rows' separator, as one from NumPy's savetxt often does not."""
    line = line[:5000].rstrip().lstrip("#% ")
    if width > 1:
        # What stands before a colon is no title, as in "columns: x y z" or "Source: our lab".
        line = re.sub(r"^[\w ]+: +(?=\w)", "", line)
    for mark in (mark for mark in separator.strip(" ") + ";|,\t" if mark in line):
        return split(line.strip() if mark != separator else line, mark)
    if width == 1:
        return [line.strip().strip('"')]
    # A title of several words can only be told by the wider gaps around it.
    if len(apart := re.split(r"\s{2,}", line.strip())) == width:
        return apart
    return split(re.sub(r"\s+(?=[(\[])(?<=\w\s)", "", line), " ")


def likeliest_separator(lines: list[str]) -> str:
    """Each line votes for the separators that leave the fewest of its digits outside numbers."""
    head = [line[:5000] for line in lines[:HEAD] if not COMMENT.match(line.lstrip())]
    marks = [mark for mark in _SEPARATORS if mark == " " or any(mark in line for line in head)]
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
    best = max(marks, key=votes.__getitem__)
    # Tabs that only line the columns up give each row another count of cells.
    ragged = best == "\t" and len(widths["\t"]) > len(widths[" "]) == 1
    return " " if ragged else best


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's `lines`, cut at that `separator`."""

    lines: list[str]
    separator: str
    workbook: bool

    @cached_property
    def rows(self) -> dict[int, list[str]]:
        """The cells of each line that is neither blank, a rule nor a comment, by its index."""
        rows = {}
        for index, line in enumerate(self.lines):
            cells = _cells(line, self.separator)
            if not any(cells) or re.fullmatch(r"[-=:|+\s]{4,}|`{3}\w*\s*", line):
                continue
            # In a workbook's column of labels, # may start one. Text has rows commented out.
            if not COMMENT.match(cells[0]) or (self.workbook and any(map(is_numeric, cells))):
                rows[index] = cells
        return rows

    @cached_property
    def usual(self) -> tuple[int, tuple[int, ...]]:
        """The first line that has its numbers where most lines do, and the columns of those."""
        weights, firsts = Counter[tuple[int, ...]](), dict[tuple[int, ...], int]()
        for (index, cells), _ in zip(self.rows.items(), range(2 * HEAD), strict=False):
            if columns := tuple(n for n, cell in enumerate(cells) if is_numeric(cell)):
                weights[columns] += len(columns)
                firsts.setdefault(columns, index)
        columns = max(reversed(weights), key=weights.__getitem__, default=())
        return firsts.get(columns, len(self.lines)), columns

    def resembles_row(self, index: int) -> bool:
        """Whether a line above or below the table is a damaged row, and not a remark."""
        cells, (_, columns) = self.rows[index], self.usual
        found = [n for n, cell in enumerate(cells) if is_numeric(cell)]
        if all(is_numeric(cell) or cell.lower() in GAPS for cell in cells):
            return True
        beside = index - 1 in self.rows if index > self.usual[0] else index + 1 in self.rows
        return beside and 2 * len(found) >= max(len(columns), sum(map(bool, cells)))
