"""Tables with one measurement a row: CSV files and workbooks."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.channels import read_positions
from dctmc_cli.importing.formats.columns import ENDS, FIELDS, Header, find_header
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.numbers import Rows, line_error
from dctmc_cli.importing.positions import flattened
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

log = logging.getLogger(__name__)

_EXPECTED = (
    "source_x, source_y, detector_x, detector_y (and _z in 3D) or tx and rx; wavenumber or "
    "frequency; real and imag, or magnitude and phase"
)


def _parts(header: Header, field: str) -> list[str]:
    """The two columns that give a field."""
    names = [f"{field}_{part}" for part in ("real", "imag", "magnitude", "phase")]
    polar = not set(names[:2]) & set(header.known) and set(names[2:]) & set(header.known)
    return names[2:] if polar else names[:2]


def _check_columns(path: Path, header: Header, fields: list[str]) -> None:
    known = header.known
    axes = [axis for axis in "xyz" if any(f"{end}_{axis}" in known for end in ENDS)]
    axes = axes if len(axes) != 1 else sorted({*axes, "y" if "x" in axes else "x"})
    needed = [f"{end}_{axis}" for end in ENDS for axis in axes] or [*ENDS]
    needed.append("frequency" if "frequency" in known else "wavenumber")
    needed += [name for field in fields for name in _parts(header, field)]
    if missing := [name.removeprefix("scattered_") for name in needed if name not in known]:
        fault = f"the header lacks {', '.join(missing)}"
        raise line_error(path, header.index + 1, f"{fault}; it needs {_EXPECTED}")


def _field(header: Header, rows: Rows, columns: dict[str, Array], field: str) -> Array:
    names, path = _parts(header, field), rows.path
    first, second = (columns[name] for name in names)
    for row in np.flatnonzero(np.isnan(first) != np.isnan(second))[:1]:
        fault = f"only one part of the {field} field is given, as if truncated"
        raise rows.error(row, f"{fault}; give both or neither")
    if names[0].endswith("real"):
        return first + 1j * second
    if (dict(header.columns)[names[0]] or "").startswith("db"):
        first = 10 ** (np.minimum(first, 2000) / 20)
    for row in np.flatnonzero(first < 0)[:1]:
        raise rows.error(row, "the magnitude is negative; if it is in decibels, title it (dB)")
    unit = header.unit(path, (names[1],), ("deg", "rad"))
    if unit is None:
        unit = "deg" if np.any(np.abs(second) > 6.3) else "rad"
        log.warning("%s: the phase has no unit, and by its range is read as (%s)", path, unit)
    return first * np.exp(1j * (np.radians(second) if unit == "deg" else second))


def read_table(lines: Lines, options: ImportOptions) -> RawData:
    path, header = lines.path, find_header(lines.head)
    if header is None:
        raise InputError(
            f"{path}: the format is not recognised; a table needs a header line with {_EXPECTED}"
        )
    names = [f for f in FIELDS if any(name.startswith(f) for name in header.known)] or ["scattered"]
    _check_columns(path, header, names)
    header = replace(header, wanted=options.polarization)
    rows = header.rows(lines)
    values = rows.numbers(options.decimal, [name.startswith(FIELDS) for name in rows.names])
    if header.commented:
        first, count = min(header.commented), len(header.commented)
        skipped = f"{count} rows start with # or %, from line {first} on"
        log.warning("%s: %s, and are skipped as comments", path, skipped)
    columns = dict(zip(rows.names, values.T, strict=True))
    key = "wavenumber" if "wavenumber" in columns else "frequency"
    for row in np.flatnonzero(columns[key] < 0)[:1]:
        raise rows.error(row, f"the {key} must be positive; mend the row")
    spectrum, frequency = distinct(columns[key][:, None])
    (sources, source), (detectors, detector) = (
        distinct(np.column_stack([columns[n] for n in sorted(columns) if n.startswith(end)]))
        for end in ENDS
    )
    unit = header.unit(path, ("source_", "detector_", "wavenumber"), LENGTH_UNITS)
    if "source" in columns:
        table = read_positions(path, options)
        if unit and table.unit and unit != table.unit:
            fault = f"is in {table.unit}, but {path} is in {unit}"
            raise InputError(f"{table.path}: {fault}; use one unit")
        # In the order of their numbers, so that a transducer has the same place on both sides.
        source = np.argsort(np.argsort(sources[:, 0]))[source]
        detector = np.argsort(np.argsort(detectors[:, 0]))[detector]
        points = table.of(path, np.concatenate([np.sort(sources[:, 0]), np.sort(detectors[:, 0])]))
        (sources, detectors), unit = np.split(points, [len(sources)]), unit or table.unit
    elif not options.plane_waves:
        sources, detectors = flattened(path, sources, detectors, options.dimensions)
    fields = {name: _field(header, rows, columns, name) for name in names}
    del values, columns
    shape = (len(spectrum), len(detectors), len(sources))
    return RawData(
        "xlsx" if lines.workbook else "csv",
        rows.gather((frequency, detector, source), shape, fields),
        sources,
        detectors,
        spectrum[:, 0],
        key == "frequency",
        length_unit=unit,
        frequency_unit=header.unit(path, ("frequency",), FREQUENCY_UNITS),
        polarization=next(iter(header.polarizations), None),
    )
