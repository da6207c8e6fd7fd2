"""Measurements held as named arrays, in NumPy, MATLAB or HDF5 files."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files import arrays
from dctmc_cli.files.arrays import ArrayFile, array_format, read_alone
from dctmc_cli.files.data_export import UNREAD
from dctmc_cli.files.dataset import checked_errors
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.importing.formats.channels import named_table, read_positions
from dctmc_cli.importing.formats.clock import positive, time_axis
from dctmc_cli.importing.formats.lists import Layout, read_rows
from dctmc_cli.importing.formats.pairs import as_cube, errors_of_cube, read_pairs
from dctmc_cli.importing.positions import flattened
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.importing.traces import Block, Traces, all_pairs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.units import ANGLE_UNITS, FREQUENCY_UNITS, LENGTH_UNITS

log = logging.getLogger(__name__)

#: One pass over a file whose last axis is not time gathers HELD_BLOCKS blocks of traces.
HELD_BLOCKS = 32
_AXES = {"f": "frequencies", "d": "detectors", "s": "sources", "p": "pairs"}
_SPECTRA = {
    "frequencies": Layout("frequency", {"f": (r"f|freq\w*",)}, (1,), units=FREQUENCY_UNITS),
    "wavenumbers": Layout("wavenumber", {"k": (r"k|wave\w*",)}, (1,), units=LENGTH_UNITS),
}


def _positions(sources: Array, detectors: Array) -> tuple[Array, Array]:
    """Each as (count, ndim). One that is stored the other way round is turned, if that is plain."""
    sources, detectors = np.atleast_2d(sources), np.atleast_2d(detectors)
    for pair in (
        (sources, detectors),
        (sources.T, detectors.T),
        (sources.T, detectors),
        (sources, detectors.T),
    ):
        if pair[0].shape[-1] == pair[1].shape[-1] in (2, 3):
            return pair
    return sources, detectors


def _steered(path: Path, sources: Array, options: ImportOptions) -> Array:
    """The directions of plane waves, which a probe may list as angles from +y towards +x."""
    listed = sources.size == max(sources.shape, default=1) and np.isrealobj(sources)
    if not listed and options.angle_unit:
        raise InputError(f"{path}: --sources holds directions, and no angles; drop --angle-unit")
    vector = sources.size in (2, 3) and np.isclose(np.linalg.norm(sources), 1, atol=1e-3)
    if not listed or (vector and not options.angle_unit):
        return sources
    angles = np.radians(sources.ravel()) if options.angle_unit == "deg" else sources.ravel()
    if options.angle_unit is None and np.abs(angles).max() > np.pi / 2:
        raise InputError(
            f"{path}: --sources: the angles reach {np.abs(angles).max():.3g}, as if in degrees; "
            "give --angle-unit deg, or --angle-unit rad"
        )
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _field(where: str, values: Array, axes: str | None, sizes: dict[str, int]) -> Array:
    """With its axes in the order of their `sizes`. MATLAB drops trailing axes of length 1."""
    usual = "".join(sizes)
    order = (axes or usual).lower()
    order = order if "f" in order else "f" + order
    if sorted(order) != sorted(usual):
        raise InputError(
            f"--axes {axes}: give the letters {', '.join(usual[:-1])} and {usual[-1]} in the order "
            "of the field's axes"
        )
    expected = tuple(sizes[axis] for axis in order)
    if [n for n in values.shape if n != 1] != [n for n in expected if n != 1]:
        cure = (
            "give the order of its axes with --axes"
            if values.size == np.prod(expected)
            else "check the variables"
        )
        *counts, last = (f"{sizes[axis]} {_AXES[axis]}" for axis in usual)
        raise InputError(
            f"{where}: has shape {values.shape}, but there are {', '.join(counts)} and {last}; "
            f"{cure}"
        )
    for entry in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{where}: entry {tuple(entry.tolist())} is infinite; write NaN where nothing "
            "was measured"
        )
    return values.reshape(expected).transpose([order.index(axis) for axis in usual]).astype(complex)


class _Bare:
    """A file that holds nothing but one field, in the place of an `ArrayFile`."""

    def __init__(self, path: Path, values: Array, role: str, format: str) -> None:
        self.path, self.values, self.names, self.format = path, values, [role], format

    def find(self, name: str) -> str | None:
        return name if name in self.names else None

    def read(self, name: str, cure: str) -> Array:
        if name not in self.names:
            raise InputError(
                f"{self.path}: holds a bare matrix, and no {name}; give --positions FILE and "
                "--frequencies FILE beside it, and --pairs FILE if a column is a pair"
            )
        return self.values


class _Variables:
    """A file's variables by their roles, under the names that the flags give."""

    def __init__(self, path: Path, options: ImportOptions, file: "ArrayFile | _Bare") -> None:
        self.path, self.options, self.file = path, options, file
        #: The numbers of the transducers, in order, if their table gives any.
        self.channels: Array | None = None
        own = self.file.format == "hdf5" and "data" in self.file.names
        self.prefix = "data/" if own and not self.file.find("sources") else ""

    def present(self, role: str) -> bool:
        return role in self.options.names or self.file.find(role) is not None

    def read(self, role: str, name: str | None = None) -> Array:
        name = name or self.options.names.get(role, self.prefix + role)
        # With no variable named, the user may not know yet what the file needs.
        advice = f", or see which flags `dctmc info {self.path}` suggests" * (
            not self.options.names
        )
        return self.file.read(name, f"name it with --{role}{advice}")

    def has_errors(self) -> bool:
        """Whether to read any: those that the user named, or those of one of our own files."""
        if "errors" in self.options.names or not self.prefix:
            return "errors" in self.options.names
        with reading(self.path) as reader:
            return reader.has("data/errors")

    def polar(self) -> Array | None:
        """The total field of diffuse light, if `--amplitude` and perhaps `--phase` give it."""
        if not self.options.names.keys() & {"amplitude", "phase"}:
            return None
        amplitude = self.read("amplitude")
        phase = self.read("phase") if "phase" in self.options.names else 0 * amplitude
        if phase.shape != amplitude.shape or np.iscomplexobj(phase * amplitude):
            raise InputError(f"{self.path}: --amplitude and --phase must be real, and of one shape")
        return amplitude * np.exp(1j * ANGLE_UNITS[self.options.angle_unit or "rad"] * phase)

    def either(self, usual: str, other: str) -> str:
        """The role that the user named, or else the one that the file has."""
        named = other in self.options.names and usual not in self.options.names
        return other if named or (self.present(other) and not self.present(usual)) else usual

    def spectrum(self, role: str) -> tuple[Array, str | None]:
        """The frequencies or wavenumbers, from a variable or a file, and their unit if stated."""
        name = self.options.names.get(role, "")
        if self.options.diffuse and not self.file.find(name or role):
            # Steady light needs no frequency, and one modulation is sooner typed than stored.
            with suppress(ValueError):
                return np.array([float(name or 0)]), None
        if self.file.find(name) or not Path(name).is_file():
            return self.read(role).ravel(), None
        if array_format(Path(name)):
            return read_alone(Path(name), role).ravel(), None
        table = read_rows(Path(name), _SPECTRA[role], self.options)
        return table.values.ravel(), table.unit

    def pairs(self, count: int, sources: Array, detectors: Array) -> Array:
        if detectors.ndim == 3:
            raise InputError(
                f"{self.path}: --pairs: needs one list of all the detectors; give that"
            )
        sizes = len(detectors), len(sources)
        if not self.options.pairs and sizes == (count, count):
            return np.tile(np.arange(count), (2, 1))
        return read_pairs(self.path, self.options, count, sizes, self.channels)

    def points(self, role: str) -> Array:
        names = self.options.names.get(role, "")
        if (
            not self.file.find(names)
            and (table := named_table(self.path, self.options, role)) is not None
        ):
            return table
        if "," not in names:
            return self.read(role)
        listed = [name.strip() for name in names.split(",")]
        axes = [np.zeros(1) if name == "0" else self.read(role, name) for name in listed]
        if len({axis.size for axis in axes} - {1}) > 1:
            raise InputError(f"{self.path}: --{role}: {names} differ in length; check the names")
        return np.column_stack(np.broadcast_arrays(*(axis.ravel() for axis in axes)))

    def positions(self) -> tuple[Array, Array, str | None]:
        """The sources, the detectors, and their unit if it is stated."""
        if self.options.positions:
            table = read_positions(self.path, self.options)
            points = table.of(self.path, np.arange(len(table.points)), every=True)
            self.channels = None if table.numbers is None else np.sort(table.numbers)
            return points, points, table.unit
        sources, detectors = self.points("sources"), self.points("detectors")
        if self.options.plane_waves:
            sources = _steered(self.path, sources, self.options)
        if detectors.ndim != 3:
            sources, detectors = _positions(sources, detectors)
        tables = [
            Path(self.options.names.get(role, "")).is_file() for role in ("sources", "detectors")
        ]
        if any(tables) and {sources.shape[-1], detectors.shape[-1]} == {2, 3}:
            sources, detectors = (
                flattened(self.path, own, own, 2)[0] if own.ndim == 2 else own
                for own in (sources, detectors)
            )
        elif self.options.dimensions or (any(tables) and sources.shape[1:] == detectors.shape[1:]):
            sources, detectors = flattened(self.path, sources, detectors, self.options.dimensions)
        return sources, detectors, None


def _whole_traces(
    file: ArrayFile, name: str, order: str, shape: tuple[int, ...]
) -> Iterator[Block]:
    """From a variable whose stored axes have that `order` and `shape`, numbered shot by shot."""
    counts = dict(zip(order, shape, strict=True))
    inner = [axis for axis in "tc" if axis in order]
    length, detectors = math.prod(counts[a] for a in inner), counts.get("d", 1)
    count, in_rows = math.prod(shape) // length, set(order[-len(inner) :]) == set(inner)
    # Where time is not the last axis, each pass over the file gathers as many traces as are held.
    held = count if in_rows else max(1, HELD_BLOCKS * arrays.BLOCK_ENTRIES // length)
    for first in range(0, count, held):
        gathered = None
        for start, values in file.blocks(name, length if in_rows else 1):
            step = length if in_rows else 1
            places = np.unravel_index(np.arange(start, start + len(values), step), shape)
            at = dict(zip(order, places, strict=True))
            numbers = at.get("s", 0) * detectors + at.get("d", 0 * places[0])
            if in_rows:
                rows = values.reshape(-1, *shape[-len(inner) :])
                yield numbers, rows.mT if order[-2:] == "ct" else rows
                continue
            if gathered is None:
                gathered = np.empty(
                    (min(held, count - first), *map(counts.get, inner)), values.dtype
                )  # type: ignore[type-var]
            own = (numbers >= first) & (numbers < first + held)
            gathered[numbers[own] - first, *(at[axis][own] for axis in inner)] = values[own]
        if gathered is not None:
            size = max(1, arrays.BLOCK_ENTRIES // length)
            for n in range(0, len(gathered), size):
                yield first + np.arange(n, min(n + size, len(gathered))), gathered[n : n + size]


def read_trace_variables(path: Path, options: ImportOptions, number: int, files: int) -> Traces:
    """Receivers that move with the source have positions (sources, receivers, ndim).

    A scan has `files` files. The one with this `number` may hold one shot, and all the sources.
    """
    file, name, order = ArrayFile(path), options.names["traces"], (options.axes or "").lower()
    variables = _Variables(path, options, file)
    sources, detectors, unit = variables.positions()
    shape, backwards = file.layout(name, "name it with --traces")
    layouts = ["pt"] if options.pairs else ["dst", "dt", "pt"]
    if "".join(sorted(order.replace("c", "", 1))) not in layouts or len(shape) != len(order):
        raise InputError(
            f"{path}: {name} has shape {shape}; it needs three axes, and --axes to give their "
            "order, as in sdt for source, detector, time. A file of one shot has two, as in dt, "
            "and so has a list of traces with its --pairs, as in pt"
        )
    counts = dict(zip(order, shape, strict=True))
    if "p" in order:
        pairs = variables.pairs(counts["p"], sources, detectors)
        # The entries of the list are numbered as one shot's detectors would be.
        order, counts = order.replace("p", "d"), counts | {"d": len(detectors), "s": len(sources)}
    else:
        if counts.get("s", 1) == 1 and len(sources) == files:
            sources = sources[number : number + 1]
        pairs = all_pairs(counts["d"], len(sources))
    if (counts["d"], counts.get("s", 1), counts.get("c", 2)) != (
        detectors.shape[-2],
        len(sources),
        2,
    ):
        raise InputError(
            f"{path}: {name} has shape {shape}, but there are {len(sources)} sources with "
            f"{detectors.shape[-2]} detectors each{', and c must be (I, Q)' * ('c' in order)}; "
            "check --axes"
        )
    if detectors.ndim == 3 and len(detectors) != len(sources):
        raise InputError(
            f"{path}: --detectors: has shape {detectors.shape}; give each source its own"
        )
    carrier = positive(path, "--carrier", options.carrier, "Hz") if options.carrier else 0.0
    step = -1 if backwards else 1

    def blocks() -> Iterator[Block]:
        for numbers, values in _whole_traces(file, name, order[::step], shape[::step]):
            values = values[..., 0] + 1j * values[..., 1] if "c" in order else values
            if np.iscomplexobj(values) != bool(carrier):
                fault = "complex; if it is demodulated, give --carrier"
                if carrier:
                    fault = "real; drop --carrier, or call its (I, Q) axis c in --axes"
                raise InputError(f"{path}: {name} is {fault}")
            yield numbers, values.conj() if options.time_convention == "plus" else values

    ends = sources.astype(float), detectors.astype(float), pairs
    clock = counts["t"], *time_axis(path, options, counts["t"])
    return Traces(path, str(file.format), *ends, *clock, blocks, unit, carrier)


def _check_export(path: Path, names: list[str], options: ImportOptions) -> None:
    """What `dctmc export` wrote of a data file must not come back as another kind of scan."""
    for name, flag in UNREAD.items() if {"source_kind", "measured"} <= {*names} else ():
        stated = flag and (flag in options.names or getattr(options, flag.replace("-", "_"), None))
        if name in names and not stated:
            cure = f"add --{flag}, or " if flag else ""
            raise InputError(
                f"{path}: is an export with `{name}`, which import does not read; {cure}invert "
                "the data file that it came from"
            )


def read_variables(path: Path, options: ImportOptions, bare: Array | None = None) -> RawData:
    """A text file's `bare` matrix is a total field if there is another scan to compare it with."""
    compared = options.reference or options.baseline or options.calibrate == "fit"
    compared = compared or options.diffuse
    role = "total" if compared else "scattered"
    file = ArrayFile(path) if bare is None else _Bare(path, bare, role, "matrix")
    _check_export(path, file.names, options)
    variables = _Variables(path, options, file)
    sources, detectors, unit = variables.positions()
    key = variables.either(*("wavenumbers", "frequencies")[:: -1 if options.diffuse else 1])
    spectrum, stated = variables.spectrum(key)
    length = unit or options.length_unit or "m"
    if key == "wavenumbers" and stated not in (None, length):
        raise InputError(
            f"{options.names[key]}: is in 1/{stated}, but the positions are taken to be in "
            f"{length}; give both in one unit, and name it with --length-unit"
        )
    shape = (len(spectrum), detectors.shape[-2], len(sources))

    def field(role: str, values: Array) -> Array:
        where = f"{path}: {options.names.get(role, role)}"
        if not (options.pairs or "p" in (options.axes or "").lower()):
            return _field(where, values, options.axes, dict(zip("fds", shape, strict=True)))
        count = values.size // shape[0] if shape[0] in (1, *values.shape) else values.shape[-1]
        listed = _field(where, values, options.axes, {"f": shape[0], "p": count})
        check_declared_size(f"{where}: Φ of shape {shape}", math.prod(shape))
        pairs = variables.pairs(count, sources, detectors)
        return (errors_of_cube if role == "errors" else as_cube)(listed, pairs, shape[1:])

    roles = [variables.either("scattered", "total"), *filter(variables.present, ["incident"])]
    polar = variables.polar()
    roles = roles if polar is None else ["total", *roles[1:]]
    stored = {
        role: polar if role == "total" and polar is not None else variables.read(role)
        for role in roles
    }
    if variables.has_errors():
        where, errors = f"{path}: {options.names.get('errors', 'errors')}", variables.read("errors")
        stored["errors"] = checked_errors(where, errors, stored[roles[0]])
    fields = {role: field(role, values) for role, values in stored.items()}
    raw = RawData(
        str(variables.file.format), fields, sources, detectors, spectrum, key == "frequencies", unit
    )
    raw = replace(raw, frequency_unit=stated) if raw.in_hertz else raw
    if variables.prefix and not options.names:
        with reading(path) as reader:
            if reader.attribute("tissue", of="data"):
                raise InputError(f"{path}: is a data file of diffuse light already; invert it")
            keys = "source_kind", "length_unit", "wave_speed", "polarization"
            kind, kept, speed, polarization = (reader.attribute(key, of="data") for key in keys)
        raw = replace(raw, plane_waves=kind == "plane-wave", kept_unit=kept, wave_speed=speed)
        return replace(raw, polarization=polarization)
    if (
        not (options.axes or options.pairs)
        and shape[1] == shape[2] > 1
        and not np.array_equal(sources, detectors)
    ):
        log.warning(
            "%s: with as many sources as detectors, the field's axes were taken as (frequency, "
            "detector, source). The other order may only mirror the image; say which with --axes",
            path,
        )
    return raw
