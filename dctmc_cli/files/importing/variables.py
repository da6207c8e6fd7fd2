"""Measurements held as named arrays, in NumPy, MATLAB or HDF5 files."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.files.importing.channels import read_positions
from dctmc_cli.files.importing.positions import flattened
from dctmc_cli.files.importing.raw import ImportOptions, RawData
from dctmc_cli.files.importing.traces import Block, Traces, transformed
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)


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


def _field(where: str, values: Array, axes: str | None, shape: tuple[int, int, int]) -> Array:
    """The field as (frequencies, detectors, sources). MATLAB drops trailing axes of length 1."""
    order = (axes or "fds").lower()
    if sorted(order) not in (["d", "f", "s"], ["d", "s"]):
        raise InputError(
            f"--axes {axes}: give the letters f, d and s in the order of the field's axes"
        )
    order = order if "f" in order else "f" + order
    expected = tuple(shape["fds".index(axis)] for axis in order)
    if [n for n in values.shape if n != 1] != [n for n in expected if n != 1]:
        cure = (
            "give the order of its axes with --axes"
            if values.size == np.prod(shape)
            else "check the variables"
        )
        raise InputError(
            f"{where}: has shape {values.shape}, but there are {shape[0]} frequencies, {shape[1]} "
            f"detectors and {shape[2]} sources; {cure}"
        )
    for entry in np.argwhere(np.isinf(values))[:1]:
        raise InputError(
            f"{where}: entry {tuple(entry.tolist())} is infinite; write NaN where nothing "
            "was measured"
        )
    return values.reshape(expected).transpose([order.index(axis) for axis in "fds"]).astype(complex)


class _Variables:
    """A file's variables by their roles, under the names that the flags give."""

    def __init__(self, path: Path, options: ImportOptions) -> None:
        self.path, self.options, self.file = path, options, ArrayFile(path)
        own = self.file.format == "hdf5" and "data" in self.file.names
        self.prefix = "data/" if own and not self.file.find("sources") else ""

    def present(self, role: str) -> bool:
        return role in self.options.names or self.file.find(role) is not None

    def read(self, role: str, name: str | None = None) -> Array:
        name = name or self.options.names.get(role, self.prefix + role)
        return self.file.read(name, f"name it with --{role}")

    def either(self, usual: str, other: str) -> str:
        """The role that the user named, or else the one that the file has."""
        named = other in self.options.names and usual not in self.options.names
        return other if named or (self.present(other) and not self.present(usual)) else usual

    def points(self, role: str) -> Array:
        names = self.options.names.get(role, "")
        if "," not in names:
            return self.read(role)
        axes = [self.read(role, name.strip()) for name in names.split(",")]
        if len({axis.size for axis in axes} - {1}) > 1:
            raise InputError(f"{self.path}: --{role}: {names} differ in length; check the names")
        return np.column_stack(np.broadcast_arrays(*(axis.ravel() for axis in axes)))

    def positions(self) -> tuple[Array, Array, str | None]:
        """The sources, the detectors, and their unit if it is stated."""
        if self.options.positions:
            table = read_positions(self.path, self.options)
            points = table.of(self.path, np.arange(len(table.points)), every=True)
            return points, points, table.unit
        sources, detectors = self.points("sources"), self.points("detectors")
        if detectors.ndim != 3:
            sources, detectors = _positions(sources, detectors)
        if self.options.dimensions:
            sources, detectors = flattened(self.path, sources, detectors, self.options.dimensions)
        return sources, detectors, None


def _from_traces(variables: _Variables) -> RawData:
    """Receivers that move with the source have positions (sources, receivers, ndim)."""
    path, options, file = variables.path, variables.options, variables.file
    name, order = options.names["traces"], (options.axes or "").lower()
    sources, detectors, unit = variables.positions()
    counts = detectors.shape[-2], len(sources)
    shape, backwards = file.layout(name, "name it with --traces")
    if sorted(order) != ["d", "s", "t"] or len(shape) != 3:
        raise InputError(
            f"{path}: {name} has shape {shape}; it needs three axes, and --axes to give their "
            "order, as in sdt for source, detector, time"
        )
    if (shape[order.index("d")], shape[order.index("s")]) != counts:
        raise InputError(
            f"{path}: {name} has shape {shape}, but there are {counts[1]} sources with "
            f"{counts[0]} detectors each; check --axes"
        )
    named = options.sample_rate and not re.fullmatch(r"[\d.eE+-]+", options.sample_rate)
    rate = options.rate(path, variables.read("sample-rate", options.sample_rate) if named else None)
    stored = [(order[::-1] if backwards else order).index(axis) for axis in "sdt"]

    def blocks() -> Iterator[Block]:
        for corner, values in file.blocks(name):
            if np.iscomplexobj(values):
                raise InputError(f"{path}: {name} is complex, but traces must be real")
            values, (s, d, t) = values.transpose(stored), (corner[axis] for axis in stored)
            source, detector = np.indices(values.shape[:2]).reshape(2, -1)
            yield values.reshape(len(source), -1), detector + d, source + s, t

    samples = shape[order.index("t")]
    traces = Traces(counts, samples, rate, options.start_time or 0.0, blocks)
    hertz, field = transformed(path, traces, options)
    return RawData.of_traces(str(file.format), field, sources, detectors, hertz, unit)


def read_variables(path: Path, options: ImportOptions) -> RawData:
    variables = _Variables(path, options)
    if "traces" in options.names:
        return _from_traces(variables)
    sources, detectors, unit = variables.positions()
    key = variables.either("wavenumbers", "frequencies")
    spectrum = variables.read(key).ravel()
    shape = (len(spectrum), detectors.shape[-2], len(sources))
    roles = [variables.either("scattered", "total"), *filter(variables.present, ["incident"])]
    fields = {
        role: _field(
            f"{path}: {options.names.get(role, role)}", variables.read(role), options.axes, shape
        )
        for role in roles
    }
    raw = RawData(
        str(variables.file.format), fields, sources, detectors, spectrum, key == "frequencies", unit
    )
    if variables.prefix and not options.names:
        with reading(path) as reader:
            keys = "source_kind", "length_unit", "wave_speed", "polarization"
            kind, kept, speed, polarization = (reader.attribute(key, of="data") for key in keys)
        raw = replace(raw, plane_waves=kind == "plane-wave", kept_unit=kept, wave_speed=speed)
        return replace(raw, polarization=polarization)
    if not options.axes and shape[1] == shape[2] > 1 and not np.array_equal(sources, detectors):
        log.warning(
            "%s: with as many sources as detectors, the field's axes were taken as (frequency, "
            "detector, source). The other order may only mirror the image; say which with --axes",
            path,
        )
    return raw
