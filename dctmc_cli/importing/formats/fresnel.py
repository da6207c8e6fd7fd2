"""The Institut Fresnel's 2D microwave measurements of 2001 and 2005.

Columns: transmitter, receiver, frequency in GHz, then Re and Im of the total field and of the
incident field, for exp(+iωt). The geometry is that of Belkebir and Saillard (Inverse Problems 17,
1565) and of Geffrin, Sabouroux and Eyraud (Inverse Problems 21, S117).
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.importing.formats.columns import find_header
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import COMMENT, Row, Rows, line_error
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.numerics import Array

SPEED_OF_LIGHT = 299_792_458.0
_COLUMNS = [
    "transmitter",
    "receiver",
    "frequency",
    "Re total",
    "Im total",
    "Re incident",
    "Im incident",
]


@dataclass(frozen=True)
class _Rig:
    """Radii in metres; `receivers` fill the circle, and each view uses those from 60° to 300°."""

    year: int
    source_radius: float
    receiver_radius: float
    receivers: int

    @property
    def per_view(self) -> int:
        return self.receivers * 2 // 3 + 1


_RIGS = (_Rig(2001, 0.72, 0.76, 72), _Rig(2005, 1.67, 1.67, 360))


def _cells(line: str) -> list[str]:
    line = line.replace('"', "").strip()
    if ";" in line:
        return [cell.strip() for cell in line.rstrip("; ").split(";")]
    spaced = line.split()
    if len(spaced) > 1 and not spaced[0].endswith(","):
        return spaced
    return [cell.strip() for cell in line.rstrip(", ").split(",")]


def _is_row(cells: list[str]) -> bool:
    return (
        len(cells) == len(_COLUMNS)
        and all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells[:2])
        and all(re.match(r"[-+]?([.,]?\d|inf|nan)", cell.lower()) for cell in cells[2:])
    )


def _first_row(lines: list[str]) -> int | None:
    return next((index for index, line in enumerate(lines[:200]) if _is_row(_cells(line))), None)


def is_fresnel(lines: list[str]) -> bool:
    """Seven numbers a row, the first two whole, under no header that names our columns."""
    first = _first_row(lines)
    header = None if first is None else find_header(lines[:first])
    # A Fresnel file's own header may name its transmitters and receivers, but not all that we need.
    return first is not None and (header is None or len(header.known) < 5)


def _polarization(path: Path, header: list[str]) -> str | None:
    """From the header, or else from the file's name."""
    for line in (*header, path.stem):
        stated = re.findall(r"(?i)polari[sz]ation\W+(t[em])\b", line)
        found = {
            word.lower() for word in stated or re.findall(r"(?<![A-Z])T[EM](?![A-Za-z])", line)
        }
        if len(found) == 1:
            return found.pop()
    return None


def _ring(radius: float, degrees: Array) -> Array:
    return radius * np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=1)


def _views(rows: Rows, rig: _Rig, transmitter: Array, receiver: Array) -> int:
    """The number of views, from where each one's receivers lie: a cut file has fewer."""
    for views in (36,) if rig.year == 2001 else (transmitter.max() + 1, 8, 18):
        angle = (receiver * 360 / rig.receivers - transmitter * 360 / views) % 360
        stray = np.flatnonzero((angle < 59) | (angle > 301) | (transmitter >= views))
        if not stray.size and views > 1:
            return int(views)
    raise rows.error(
        stray[0],
        "this receiver is not 60° to 300° from its transmitter, as on the Institut Fresnel's rigs; "
        "for other data, write a CSV file with a header",
    )


def _rows(lines: Lines, first: int) -> Iterator[Row]:
    for number, line in itertools.islice(enumerate(lines, start=1), first, None):
        if any(cells := _cells(line)) and not COMMENT.match(cells[0]):
            if len(cells) != len(_COLUMNS):
                raise line_error(
                    lines.path,
                    number,
                    f"has {len(cells)} of 7 columns, so the file is truncated or damaged; "
                    "copy it again",
                )
            yield number, cells, line[-1] != "\n"


def read_fresnel(lines: Lines, options: ImportOptions) -> RawData:
    first = _first_row(lines.head) or 0
    rows = Rows(lines.path, _COLUMNS, lambda: _rows(lines, first))
    values = rows.numbers(options.decimal, [False] * 3 + [True] * 4)
    numbers = values[:, :2]
    for row in np.flatnonzero(((numbers < 1) | (numbers > 360) | (numbers % 1 != 0)).any(axis=1))[
        :1
    ]:
        raise rows.error(
            row,
            "transmitters and receivers are numbered from 1 to 360; for other data, write a CSV "
            "file with a header",
        )
    transmitter, receiver = numbers.astype(int).T - 1
    rig = next(rig for rig in _RIGS if receiver.max() < rig.receivers)
    views = _views(rows, rig, transmitter, receiver)
    frequencies, frequency = np.unique(values[:, 2], return_inverse=True)
    fields = {
        "total": values[:, 3] + 1j * values[:, 4],
        "incident": values[:, 5] + 1j * values[:, 6],
    }
    shape = (len(frequencies), rig.receivers, views)
    places = (frequency, receiver, transmitter)
    fields = rows.gather(places, shape, fields)
    present = np.zeros(shape, bool)
    present[places] = True
    # Rows that are missing here and there are gaps; a short last view is a cut.
    counts = present.sum(axis=(0, 1))
    if (
        counts[-1] < max(1, counts[:-1].min())
        or counts.max() < rig.per_view * len(frequencies) // 2
    ):
        raise rows.error(
            -1,
            f"the file is truncated: it ends with {present.sum():,} of the "
            f"{views * rig.per_view * len(frequencies):,} rows of {views} views; copy it again",
        )
    return RawData(
        f"fresnel-{rig.year}",
        fields,
        _ring(rig.source_radius, 360 * np.arange(views) / views),
        _ring(rig.receiver_radius, 360 * np.arange(rig.receivers) / rig.receivers),
        frequencies,
        in_hertz=True,
        length_unit="m",
        frequency_unit="ghz",
        wave_speed=SPEED_OF_LIGHT,
        time_convention="plus",
        calibrate="frequency",
        polarization=_polarization(lines.path, lines.head[:first]),
    )
