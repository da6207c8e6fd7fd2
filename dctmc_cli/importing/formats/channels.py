"""The table of `--positions`, for inputs that number their channels or ports."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.columns import POSITIONS, Header, find_header, split
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import COMMENT, line_error
from dctmc_cli.importing.positions import flattened
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS


@dataclass(frozen=True, eq=False)
class Positions:
    """`points` (count, ndim), with their `numbers` (count,) if the table gives any."""

    path: Path
    points: Array
    numbers: Array | None
    unit: str | None

    def of(self, scan: Path, channels: Array, every: bool = False) -> Array:
        """The points of the scan's channel numbers. A scan may have to use `every` point."""
        count, numbers = len(self.points), self.numbers
        if every and len(channels) != count:
            raise InputError(
                f"{self.path}: has {count} positions, but {scan} has {len(channels)} channels"
            )
        if every:
            return self.points if numbers is None else self.points[np.argsort(numbers)]
        if numbers is None:
            if channels.min() != 0 and channels.max() < count:
                raise InputError(
                    f"{self.path}: {scan} may count its channels from 0 or from 1; add a column "
                    "named channel"
                )
            numbers = np.arange(count) + (channels.min() != 0)
        for channel in np.setdiff1d(channels, numbers)[:1]:
            raise InputError(f"{self.path}: lacks channel {channel:g}, which {scan} uses; add it")
        order = np.argsort(numbers)
        return self.points[order[np.searchsorted(numbers[order], channels)]]


def _bare_header(lines: Lines) -> Header:
    """For a table of two numbers a row, or of three if the first cannot be a channel's."""
    rows = [(n, row) for n, row in enumerate(lines.head) if row.strip() and not COMMENT.match(row)]
    for index, line in rows[:1]:
        separator = next((mark for mark in ";\t," if mark in line), " ")
        axes = list("xyz?"[: len(split(line, separator))])
        firsts = [split(row, separator)[0] for _, row in rows]
        whole = all(re.fullmatch(r"\d+([.,]0*)?|\d\.\d*0{8}e\+\d+", cell) for cell in firsts)
        numbered = whole and len(set(firsts)) == len(firsts)
        if len(axes) in (2, 2 if numbered else 3) and not re.search("[a-df-z]", line.lower()):
            return Header(index - 1, separator, axes, [(axis, None) for axis in axes])
    raise InputError(f"{lines.path}: needs a header that names x, y and perhaps z and channel")


def read_positions(scan: Path, options: ImportOptions, whole: bool = True) -> Positions:
    """A table that is not the `whole` of the transducers keeps a coordinate that is constant."""
    if options.positions is None:
        raise InputError(f"{scan}: numbers its channels; give their table with --positions")
    lines = Lines(Path(options.positions), options.encoding)
    header = find_header(lines.head, POSITIONS) or _bare_header(lines)
    rows = header.rows(lines)
    values = rows.numbers(options.decimal, [False] * len(rows.names))
    columns = dict(zip(rows.names, values.T, strict=True))
    points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
    numbers = columns.get("channel")
    if numbers is not None and len(np.unique(numbers)) < len(numbers):
        raise line_error(lines.path, header.index + 1, "a channel is listed twice; keep one")
    if whole:
        points = flattened(lines.path, points, points, options.dimensions)[0]
    return Positions(
        lines.path, points, numbers, header.unit(lines.path, tuple("xyz"), LENGTH_UNITS)
    )


def named_table(scan: Path, options: ImportOptions, role: str) -> Array | None:
    """The points of `--sources` or `--detectors`, in metres if it says so, if that names a file."""
    if not Path(name := options.names.get(role, "")).is_file():
        return None
    table = read_positions(scan, replace(options, positions=name), whole=False)
    points = table.of(scan, np.arange(len(table.points)), every=True)
    return (
        points
        * LENGTH_UNITS[table.unit or "m"]
        / LENGTH_UNITS[(table.unit and options.length_unit) or "m"]
    )
