"""The table of `--positions`, for inputs that number their channels or ports."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.lists import PORT, STATION, Layout, read_rows
from dctmc_cli.importing.positions import flattened
from dctmc_cli.importing.raw import ImportOptions, agreed
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS

_AXES = {x: (x, rf"(source|src|tx|s|detector|det|receiver|rx|r) ?{x}") for x in "xyz"}
POSITIONS = Layout("channel", _AXES, (2, 3), STATION, LENGTH_UNITS, PORT, STATION, axes=True)


@dataclass(frozen=True, eq=False)
class Positions:
    """`points` (count, ndim), in the order of their `numbers` (count,) if the table gives any."""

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
            return self.points
        if numbers is None:
            if channels.min() != 0 and channels.max() < count:
                raise InputError(
                    f"{self.path}: {scan} may count its channels from 0 or from 1; add a column "
                    "named channel"
                )
            numbers = np.arange(count) + (channels.min() != 0)
        for channel in np.setdiff1d(channels, numbers)[:1]:
            raise InputError(f"{self.path}: lacks channel {channel:g}, which {scan} uses; add it")
        return self.points[np.searchsorted(numbers, channels)]


def read_positions(scan: Path, options: ImportOptions, whole: bool = True) -> Positions:
    """A table that is not the `whole` of the transducers keeps a coordinate that is constant."""
    if options.positions is None:
        raise InputError(f"{scan}: numbers its channels; give their table with --positions")
    table = read_rows(Path(options.positions), POSITIONS, options)
    agreed(table.path, "--length-unit", options.length_unit, table.unit)
    path, points = table.path, table.values
    if whole:
        points = flattened(path, points, points, options.dimensions)[0]
    return Positions(path, points, table.keys, table.unit)


def named_table(scan: Path, options: ImportOptions, role: str) -> Array | None:
    """The points of `--sources` or `--detectors`, if that names a file.

    They are in `--length-unit`, or without that flag in metres if the table states its unit.
    """
    if not Path(name := options.names.get(role, "")).is_file():
        return None
    table = read_positions(scan, replace(options, positions=name), whole=False)
    return table.points if options.length_unit else table.points * LENGTH_UNITS[table.unit or "m"]
