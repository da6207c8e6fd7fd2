"""The header of a table of measurements: its columns, their units, and the rows under it."""

import itertools
import logging
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from dctmc_cli.importing.formats.cells import is_numeric, split
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import COMMENT, Row, Rows, check_width, line_error
from dctmc_cli.importing.formats.titles import one_unit, row_of_units, words_and_unit
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

log = logging.getLogger(__name__)

FIELDS = ("scattered", "total", "incident")
PARTS = ("real", "imag", "magnitude", "phase")
ENDS = ("source", "detector")
_SYNONYMS = {
    "source": ("s", "src", "tx", "transmitter", "sources", "shot"),
    "detector": ("d", "r", "det", "rx", "rec", "receiver", "detectors"),
    "real": ("re",),
    "imag": ("im", "imaginary"),
    "magnitude": ("mag", "amplitude", "amp", "abs"),
    "phase": ("angle", "arg", "ang"),
    "wavenumber": ("k", "wavenumbers", "wave"),
    "frequency": ("f", "freq", "frequencies"),
    "scattered": ("phi", "scat"),
    "total": ("tot",),
    "incident": ("inc",),
    "channel": ("port", "ch", "element", "antenna", "transducer", "id", "index", "no"),
    "": ("field", "part", "number", "position", "pos"),
}
_WORDS = {other: word for word, others in _SYNONYMS.items() for other in others}
_UNITS = {*LENGTH_UNITS, *FREQUENCY_UNITS, "deg", "rad", "db", "lin"}
#: In Re(phi) the bracket holds one of these words, and in x (mm) a unit.
_NAMES = {word for name in (*FIELDS, *PARTS) for word in (name, *_SYNONYMS[name])}

#: Our name for a column, by the set of words in its title.
MEASUREMENTS = {frozenset([name]): name for name in ("wavenumber", "frequency", *ENDS)}
MEASUREMENTS |= {frozenset((end, "channel")): end for end in ENDS}
MEASUREMENTS |= {frozenset((end, axis)): f"{end}_{axis}" for end in ENDS for axis in "xyz"}
MEASUREMENTS |= {frozenset((role, part)): f"{role}_{part}" for role in FIELDS for part in PARTS}
MEASUREMENTS |= {frozenset([part]): f"scattered_{part}" for part in PARTS}


def _column(title: str) -> tuple[str | None, str | None]:
    """Our name for a column's title, or None; and the unit in it, if any."""
    words, unit = words_and_unit(title, _UNITS, _NAMES)
    if len(words) == 1 and re.fullmatch(r"[sdr][xyz]", words[0]):
        words = [*words[0]]
    if words in (["db"], ["deg"]):
        words, unit = ["magnitude" if words == ["db"] else "phase"], words[0]
    return MEASUREMENTS.get(frozenset(_WORDS.get(word, word) for word in words) - {""}), unit


@dataclass(frozen=True)
class Header:
    """The index of its last line, its separator, and each cell's title and (name, unit).

    If a column gives the polarization, only the rows of the `wanted` one are read.
    """

    index: int
    separator: str
    titles: list[str]
    columns: list[tuple[str | None, str | None]]
    wanted: str | None = None
    #: Those of the rows read so far.
    polarizations: set[str] = field(default_factory=set)
    #: The lines so far that were taken for comments, though they look like labelled rows.
    commented: set[int] = field(default_factory=set)

    @property
    def known(self) -> list[str]:
        return [name for name, _ in self.columns if name]

    def unit(self, path: Path, names: tuple[str, ...], choices: Collection[str]) -> str | None:
        """The one unit that the columns whose names start so state."""
        units = {unit for name, unit in self.columns if name and unit and name.startswith(names)}
        return one_unit(path, dict.fromkeys(units, self.index + 1), choices)

    def _cells(self, lines: Lines) -> Iterator[Row]:
        used = [index for index, (name, _) in enumerate(self.columns) if name]
        width = max(index for index, title in enumerate(self.titles) if title) + 1
        modes = [i for i, title in enumerate(self.titles) if title.lower().startswith("pol")]
        for number, line in itertools.islice(enumerate(lines, start=1), self.index + 1, None):
            cells = split(line, self.separator)
            if not any(cells) or cells == self.titles:
                continue
            if COMMENT.match(cells[0]):
                # In a column of labels, # may start one. But text has whole rows commented out.
                labelled = used[0] > 0 and len(cells) >= width and is_numeric(cells[used[0]])
                if not (labelled and lines.workbook):
                    self.commented.update([number] if labelled else [])
                    continue
            cells += [""] * (width - len(cells) if lines.workbook else 0)
            check_width(lines.path, number, len(cells), width, cells[width:])
            if modes and (mode := cells[modes[0]].lower()) in ("te", "tm"):
                if self.wanted not in (None, mode):
                    continue
                self.polarizations.add(mode)
                if len(self.polarizations) > 1:
                    cure = "the table has both TE and TM rows; choose with --polarization"
                    raise line_error(lines.path, number, cure)
            cut = not line.endswith("\n") and used[-1] == width - 1
            yield number, [cells[index] for index in used], cut

    def rows(self, lines: Lines) -> Rows:
        for name in (name for name in self.known if self.known.count(name) > 1):
            raise line_error(lines.path, self.index + 1, f"two columns mean {name}; keep one")
        unknown = (t for t, (name, _) in zip(self.titles, self.columns, strict=True) if not name)
        if ignored := [title for title in unknown if title and not title.lower().startswith("pol")]:
            log.warning("%s: ignoring the columns %s", lines.path, ", ".join(ignored))
        if next(self._cells(lines), None) is None:
            cure = "no rows follow the header; check that the file was copied in full"
            cure += ", and --polarization" * bool(self.wanted)
            raise line_error(lines.path, self.index + 1, cure)
        return Rows(lines.path, self.known, lambda: self._cells(lines))


def _header(index: int, line: str, separator: str) -> Header:
    titles = split(line[:5000].lstrip("#% "), separator)
    # Beside i and j, k is an index too.
    indices = {"i", "j", "k"} if {"i", "j"} <= {title.lower() for title in titles} else set()
    columns = [(None, None) if t.lower() in indices else _column(t) for t in titles]
    if ("source", None) in columns and not {"detector_y", "detector_z"} & {*dict(columns)}:
        # Beside tx, rx is the receiver's number, not its x.
        pairs = zip(titles, columns, strict=True)
        columns = [("detector", None) if t.lower() == "rx" else column for t, column in pairs]
    # Where positions are given, the channels' numbers add nothing.
    placed = {name.split("_")[0] for name, _ in columns if name and name[-2:] in ("_x", "_y", "_z")}
    columns = [(None, None) if column[0] in placed else column for column in columns]
    return Header(index, separator, titles, columns)


def _with_units(header: Header, head: list[str]) -> Header:
    """With the row of units under it, if there is one."""
    below = next((i for i in range(header.index + 1, len(head)) if head[i].strip()), header.index)
    cells = split(head[below].lstrip("#% "), header.separator)
    units = row_of_units(cells, len(header.titles), bool(COMMENT.match(head[below])))
    if cells == header.titles or len(units) < 2 or not any(units):
        return header
    pairs = zip(header.columns, itertools.chain(units, itertools.repeat("")), strict=False)
    columns = [(name, own or unit or None) for (name, own), unit in pairs]
    return replace(header, index=below, columns=columns)


def find_header(head: list[str]) -> Header | None:
    """The line and separator that give the most known columns, if those say where things are."""
    candidates = [
        _header(index, line, separator)
        for index, line in enumerate(head)
        if re.search("[a-df-zA-DF-Z]", line)
        for separator in ",;\t| "
    ]
    best = max(candidates, key=lambda header: len(set(header.known)), default=None)
    places = [n for n in best.known if n.startswith(ENDS)] if best else []
    return _with_units(best, head) if best and len(places) >= 2 else None
