"""CSV files with one measurement a row."""

import csv
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.importing.numbers import COMMENT, Rows, line_error
from dctmc_cli.files.importing.raw import FREQUENCY_UNITS, LENGTH_UNITS, ImportOptions, RawData
from dctmc_cli.physics import Array

log = logging.getLogger(__name__)

_SYNONYMS = {
    "source": ("s", "src", "tx", "transmitter", "sources"),
    "detector": ("d", "r", "det", "rx", "rec", "receiver", "detectors"),
    "real": ("re",),
    "imag": ("im", "imaginary"),
    "wavenumber": ("k", "wavenumbers", "wave"),
    "frequency": ("f", "freq", "frequencies"),
    "scattered": ("phi", "scat"),
    "total": ("tot",),
    "incident": ("inc",),
    "": ("field", "part", "number", "position", "pos"),
}
_WORDS = {other: word for word, others in _SYNONYMS.items() for other in others}
_FIELDS = ("scattered", "total", "incident")
_COLUMNS = {frozenset(name.split("_")): name for name in ("wavenumber", "frequency")}
_COLUMNS |= {
    frozenset((end, axis)): f"{end}_{axis}" for end in ("source", "detector") for axis in "xyz"
}
_COLUMNS |= {
    frozenset((field, part)): f"{field}_{part}" for field in _FIELDS for part in ("real", "imag")
}
_COLUMNS |= {frozenset([part]): f"scattered_{part}" for part in ("real", "imag")}
_EXPECTED = (
    "source_x, source_y, detector_x, detector_y (and _z in 3D), wavenumber or frequency, real, imag"
)


def _column(title: str) -> tuple[str | None, str | None]:
    """Our name for a column's title, or None; and the unit in it, if any."""
    title = (
        re.sub(r"(?<=[a-z]{2})(?=[XYZ]\b|Re|Im)", " ", title)
        .lower()
        .replace("µ", "u")
        .replace("μ", "u")
    )
    unit = None
    bracket = re.search(r"[(\[]\s*(.*?)\s*[)\]]", title)
    # In Re(phi) the bracket holds part of the name, and in x (mm) a unit.
    if bracket and _WORDS.get(bracket[1], bracket[1]) not in (*_FIELDS, "real", "imag"):
        title, unit = title.replace(bracket[0], " "), bracket[1]
    words = re.findall(
        r"[a-z0-9]+", re.sub(r"^\W*([sdr])([xyz])\b(?![\W_]*[xyz]\b)(?=\s*$)", r"\1 \2", title)
    )
    if len(words) > 1 and words[-1] in LENGTH_UNITS | FREQUENCY_UNITS:
        unit = words.pop()
    return _COLUMNS.get(frozenset(_WORDS.get(word, word) for word in words) - {""}), unit


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Header:
    """The header's index among the lines, its separator, and each cell's (name, unit)."""

    index: int
    separator: str
    columns: list[tuple[str | None, str | None]]

    @property
    def known(self) -> list[str]:
        return [name for name, _ in self.columns if name]


def find_header(lines: list[str]) -> Header | None:
    """The line and separator that give the most known columns, if those include positions."""
    candidates = [
        Header(
            index,
            separator,
            [_column(cell) for cell in _split(line[:5000].lstrip("#% "), separator)],
        )
        for index, line in enumerate(lines[:200])
        if re.search("[xX]", line)
        for separator in ",;\t| "
    ]
    best = max(candidates, key=lambda header: len(set(header.known)), default=None)
    return best if best and sum(name[-2:] in ("_x", "_y") for name in best.known) >= 2 else None


def _check_columns(path: Path, header: Header) -> None:
    known = header.known
    for name in known:
        if known.count(name) > 1:
            raise line_error(path, header.index + 1, f"two columns mean {name}; keep one")
    axes = "xyz" if "source_z" in known or "detector_z" in known else "xy"
    needed = [f"{end}_{axis}" for end in ("source", "detector") for axis in axes]
    needed.append("frequency" if "frequency" in known else "wavenumber")
    fields = [field for field in _FIELDS if any(name.startswith(field) for name in known)]
    needed += [f"{field}_{part}" for field in fields or ["scattered"] for part in ("real", "imag")]
    if missing := [name.removeprefix("scattered_") for name in needed if name not in known]:
        raise line_error(
            path, header.index + 1, f"the header lacks {', '.join(missing)}; it needs {_EXPECTED}"
        )


def _rows(path: Path, lines: list[str], header: Header) -> Rows:
    used = [index for index, (name, _) in enumerate(header.columns) if name]
    titles = _split(lines[header.index].lstrip("#% "), header.separator)
    width = max(index for index, title in enumerate(titles) if title) + 1
    polarisation = next(
        (i for i, title in enumerate(titles) if title.lower().startswith("pol")), None
    )
    if ignored := [
        title
        for title, (name, _) in zip(titles, header.columns, strict=False)
        if title and not name
    ]:
        log.warning("%s: ignoring the columns %s", path, ", ".join(ignored))
    rows = Rows(path, [], [], header.known)
    for number, line in enumerate(lines[header.index + 1 :], start=header.index + 2):
        cells = _split(line, header.separator)
        if not any(cells) or COMMENT.match(cells[0]) or cells == titles:
            continue
        if len(cells) < width:
            raise line_error(
                path,
                number,
                f"has {len(cells)} of {width} columns, so the file is truncated or damaged; "
                "mend the row",
            )
        if any(cells[width:]):
            raise line_error(
                path,
                number,
                f"has {len(cells)} columns, but the header has {width}; with decimal commas, "
                "separate the columns by semicolons",
            )
        if polarisation is not None and cells[polarisation].upper() == "TE":
            raise line_error(
                path, number, "TE polarisation is not a scalar problem; keep only the TM rows"
            )
        rows.lines.append(number)
        rows.cells.append([cells[index] for index in used])
    if not rows.cells:
        raise line_error(
            path,
            header.index + 1,
            "no rows follow the header; check that the file was copied in full",
        )
    if lines[-1].strip() and used[-1] == width - 1:
        rows.refuse_cut_number()
    return rows


def _unit(
    path: Path, header: Header, names: tuple[str, ...], table: dict[str, float]
) -> str | None:
    """The one unit that those columns state."""
    units = {unit for name, unit in header.columns if name and unit and name.startswith(names)}
    units = {re.sub(r"^(1|rad) ?/ ?|\^?-1$", "", unit) for unit in units}
    if len(units) > 1 or not units <= set(table):
        raise line_error(
            path,
            header.index + 1,
            f"the units are {', '.join(sorted(units))}; use one of {', '.join(table)} throughout",
        )
    return next(iter(units), None)


def _distinct(values: Array) -> tuple[Array, Array]:
    """The different rows of `values`, in order of appearance, and each row's number among them."""
    # Rounding joins positions that differ only in the last digits written.
    rounded = np.round(values / (np.abs(values).max() or 1), 9) + 0.0
    _, first, group = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return values[np.sort(first)], np.argsort(np.argsort(first))[group.ravel()]


def read_table(path: Path, lines: list[str], options: ImportOptions) -> RawData:
    header = find_header(lines)
    if header is None:
        raise InputError(
            f"{path}: the format is not recognised; a CSV file needs a header line with {_EXPECTED}"
        )
    _check_columns(path, header)
    rows = _rows(path, lines, header)
    values = rows.numbers(options.decimal, [name.startswith(_FIELDS) for name in rows.names])
    columns = dict(zip(rows.names, values.T, strict=True))
    in_hertz = "wavenumber" not in columns
    key = "frequency" if in_hertz else "wavenumber"
    for row in np.flatnonzero(columns[key] < 0)[:1]:
        raise rows.error(row, f"the {key} must be positive; mend the row")
    spectrum, frequency = _distinct(columns[key][:, None])
    (detectors, detector), (sources, source) = (
        _distinct(
            np.column_stack([columns[name] for name in sorted(columns) if name.startswith(end)])
        )
        for end in ("detector", "source")
    )
    fields = {}
    for field in (field for field in _FIELDS if f"{field}_real" in columns):
        real, imaginary = columns[f"{field}_real"], columns[f"{field}_imag"]
        for row in np.flatnonzero(np.isnan(real) != np.isnan(imaginary))[:1]:
            raise rows.error(
                row,
                f"only one part of the {field} field is given, as if truncated; give "
                "both or neither",
            )
        fields[field] = real + 1j * imaginary
    shape = (len(spectrum), len(detectors), len(sources))
    return RawData(
        "csv",
        rows.gather(np.array([frequency, detector, source]), shape, fields),
        sources,
        detectors,
        spectrum[:, 0],
        in_hertz,
        length_unit=_unit(path, header, ("source", "detector", "wavenumber"), LENGTH_UNITS),
        frequency_unit=_unit(path, header, ("frequency",), FREQUENCY_UNITS),
    )
