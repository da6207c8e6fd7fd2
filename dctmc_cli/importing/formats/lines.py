"""The lines of a text file or of a workbook's sheet, read afresh for each pass and never held."""

import contextlib
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.extras import library
from dctmc_cli.memory import format_bytes
from dctmc_cli.text import read_bytes, text_lines

#: A header is looked for in the first HEAD lines.
HEAD = 200
#: A cell with a formula and no value. One whose value is empty text has the type str.
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*>\s*'
    rb"<f(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v\s*/>|<v></v>)?\s*</c>"
)


def is_workbook(path: Path) -> bool:
    damaged = contextlib.suppress(zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError)
    if read_bytes(path, 2) == b"PK" and zipfile.is_zipfile(path):
        with damaged, zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    return False


def _with_numbers(sheets: list[Any]) -> list[Any]:
    """The sheets that hold a table, and not just notes; failing that, the first."""

    def has_numbers(row: tuple[object, ...]) -> bool:
        return sum(bool(re.fullmatch(r"[-+−\d.,eE\s]+", str(cell))) for cell in row) > 1

    tables = [s for s in sheets if any(map(has_numbers, s.iter_rows(1, HEAD, values_only=True)))]
    return tables or sheets[:1]


def _sheet_lines(path: Path) -> Iterator[str]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.TEXT_BYTES:
            limit = format_bytes(limits.TEXT_BYTES)
            raise InputError(f"{path}: unpacks to over the limit of {limit}")
        for name in archive.namelist():
            if cell := name.startswith("xl/worksheets/") and _UNCOMPUTED.search(archive.read(name)):
                raise InputError(
                    f"{path}: the formula in {cell[1].decode()} has no stored value; open the "
                    "workbook in a spreadsheet program, and save it again"
                )
    openpyxl = library(path, "openpyxl")
    try:
        with open(path, "rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                # The stated size may be stale, and rows beyond it would be dropped.
                sheet.reset_dimensions()
            sheets = _with_numbers(book.worksheets)
            if len(sheets) > 1:
                names = ", ".join(sheet.title for sheet in sheets)
                raise InputError(
                    f"{path}: has several sheets of numbers ({names}); save the one meant by itself"
                )
            for row in itertools.chain(*(s.iter_rows(values_only=True) for s in sheets)):
                line = io.StringIO()
                cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
                csv.writer(line, delimiter="\t", lineterminator="\n").writerow(cells)
                yield line.getvalue()
    except (OSError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is not a whole workbook ({error}); save it again") from None


class Lines:
    """Each line comes with its end, which a last line may lack. `head` holds the first few."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding, self.workbook = path, encoding, is_workbook(path)
        self.head = [line.rstrip("\n") for line in itertools.islice(self, HEAD)]
        if not any(line.strip() for line in self):
            raise InputError(f"{path}: is empty; check that it was copied in full")

    def __iter__(self) -> Iterator[str]:
        if self.workbook:
            return _sheet_lines(self.path)
        return text_lines(self.path, limits.TEXT_BYTES, self.encoding)
