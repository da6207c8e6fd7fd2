"""SNIRF, the Society for functional Near Infrared Spectroscopy's HDF5 format, to version 1.1.

A channel is one kind of datum of one pair, wavelength and modulation, sampled over time. A scan is
its mean over a span of that time.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.pairs import as_cube, errors_of_cube
from dctmc_cli.importing.raw import ImportOptions, RawData, agreed
from dctmc_cli.importing.traces import Read, Traces
from dctmc_cli.numerics import Array
from dctmc_cli.units import ANGLE_UNITS, FREQUENCY_UNITS, LENGTH_UNITS, TIME_UNITS, unit_name

#: The values of `dataType` that are read. A processed channel must be a change of optical density.
STEADY, AMPLITUDE, PHASE, GATED, PROCESSED = 1, 101, 102, 201, 99999
#: Fewer samples than this say too little about their own noise.
FEWEST_SAMPLES = 8
#: `--wavelength` takes one of the file's within NEAR nanometres.
NEAR = 2.0
_KEYS = "sourceIndex", "detectorIndex", "dataType", "dataTypeIndex"
#: A channel's values of `_KEYS`, its label and its unit.
_Row = tuple[list[int], str, str]


def is_snirf(path: Path) -> bool:
    if path.suffix.lower() == ".snirf" or not (path.is_file() and h5py.is_hdf5(path)):
        return path.suffix.lower() == ".snirf"
    with reading(path) as reader:
        return reader.has("formatVersion") and bool(_numbered(reader, "", "nirs"))


def _numbered(reader: Reader, group: str, stem: str) -> list[str]:
    """The paths of the members stem1, stem2, … in order, or of the bare `stem`."""
    names = [name for name in reader.names(group) if re.fullmatch(rf"{stem}\d*", name)]
    return [f"{group}/{name}".lstrip("/") for name in sorted(names, key=lambda n: (len(n), n))]


def _texts(reader: Reader, name: str) -> list[str]:
    node = reader.dataset(name) if reader.has(name) else None
    if node is None or not h5py.check_string_dtype(node.dtype):
        return []
    return [text.strip() for text in np.ravel(node.asstr(errors="replace")[()])]


class _Group(Reader):
    """One of a file's thousands of groups, which is looked up once for all its members."""

    def __init__(self, reader: Reader, name: str) -> None:
        super().__init__(reader.path, reader.find(name))
        self.name = name

    def error(self, name: str, message: str) -> InputError:
        return super().error(f"{self.name}/{name}", message)


@dataclass(frozen=True)
class _Channel:
    """Its numbers count from 0. `times` are in seconds, and a phase's `values` in radians.
    `relative` values are ratios to the recording's own baseline."""

    source: int
    detector: int
    kind: int
    index: int
    times: Array
    values: Array
    relative: bool


class _File:
    def __init__(self, reader: Reader, options: ImportOptions) -> None:
        self.reader, self.options, self.path = reader, options, reader.path
        if len(roots := _numbered(reader, "", "nirs")) != 1:
            raise InputError(f"{self.path}: has {len(roots)} groups named nirs; save one recording")
        self.root = roots[0]
        self.unit = self._unit("LengthUnit", LENGTH_UNITS)
        self.seconds = TIME_UNITS[self._unit("TimeUnit", TIME_UNITS)]
        self.sources, self.detectors = self._positions("source"), self._positions("detector")
        self.wanted = self._wavelength()
        blocks = _numbered(reader, self.root, "data")
        self.channels = [own for block in blocks for own in self._channels(block)]
        if not self.channels:
            raise InputError(
                f"{self.path}: has no intensities, phases, gated counts or changes of optical "
                "density at this wavelength; give the raw recording"
            )

    def _unit(self, key: str, known: dict[str, float]) -> str:
        name = f"{self.root}/metaDataTags/{key}"
        stated = "".join(_texts(self.reader, name))
        # In SI's spelling mHz is no megahertz.
        if unit_name(stated) not in known or stated == "mHz":
            raise self.reader.error(name, f"is {stated!r}; it must be one of {', '.join(known)}")
        return unit_name(stated)

    def _probe(self, name: str) -> Array:
        return self.reader.array(f"{self.root}/probe/{name}").astype(float)

    def _positions(self, side: str) -> Array:
        """A flat probe lies at z = 0."""
        ndim = 3 if self.reader.has(f"{self.root}/probe/{side}Pos3D") else 2
        points = np.atleast_2d(self._probe(name := f"{side}Pos{ndim}D"))
        if points.shape[1:] != (ndim,):
            raise self.reader.error(f"{self.root}/probe/{name}", f"must be (count, {ndim})")
        return np.pad(points, ((0, 0), (0, 3 - ndim)))

    def _wavelength(self) -> int:
        held, wanted = self._probe("wavelengths").ravel(), self.options.wavelength
        # The flag is in metres for a microscope, so those are understood too.
        nanometres = wanted and (wanted if wanted > 1e-3 else 1e9 * wanted)
        near = np.flatnonzero(np.abs(held - nanometres) <= NEAR if nanometres else held)
        if len(near) != 1:
            listed = ", ".join(f"{own:g}" for own in held[:20])
            raise InputError(f"{self.path}: has light of {listed} nm; choose one with --wavelength")
        return int(near[0])

    def _table(self, block: str) -> list[_Row | None]:
        """A row for each channel, from either layout; None for those of another wavelength."""
        rows, reader = list[_Row | None](), self.reader
        lists = f"{block}/measurementLists"
        for name in [lists] if reader.has(lists) else _numbered(reader, block, "measurementList"):
            group = _Group(reader, name)
            wanted = group.array("wavelengthIndex").ravel().astype(int) == self.wanted + 1
            if not wanted.any():
                rows += [None] * len(wanted)
                continue
            columns = [group.array(key).reshape(len(wanted), -1)[:, 0] for key in _KEYS]
            words = (
                _texts(group, key) or [""] * len(wanted) for key in ("dataTypeLabel", "dataUnit")
            )
            found = zip(np.transpose(columns).astype(int).tolist(), *words, strict=True)
            rows += [row if own else None for row, own in zip(found, wanted, strict=True)]
        return rows

    def _channels(self, block: str) -> list[_Channel]:
        reader, table = self.reader, self._table(block)
        series = reader.array(name := f"{block}/dataTimeSeries").astype(float, copy=False)
        if series.ndim != 2 or series.shape[1] != len(table):
            raise reader.error(name, f"has shape {series.shape}, for {len(table)} listed channels")
        series += reader.array(f"{block}/dataOffset") if reader.has(f"{block}/dataOffset") else 0
        times = self.seconds * reader.array(f"{block}/time").ravel()
        if len(times) == 2 != len(series):
            times = times[0] + times[1] * np.arange(len(series))
        if len(times) != len(series):
            raise reader.error(
                f"{block}/time", f"has {len(times)} entries, for {len(series)} samples"
            )
        channels = []
        for row, values in zip(table, series.T, strict=True):
            if row is None:
                continue
            (source, detector, kind, index), label, unit = row
            if not (0 < source <= len(self.sources) and 0 < detector <= len(self.detectors)):
                raise reader.error(
                    block, f"lists source {source} with detector {detector}, which the probe lacks"
                )
            if relative := kind == PROCESSED and label == "dOD":
                kind, values = STEADY, np.exp(-values)
            if kind == PHASE:
                stated = unit_name(unit) if unit_name(unit) in ANGLE_UNITS else None
                values = (
                    values
                    * ANGLE_UNITS[
                        agreed(self.path, "--angle-unit", self.options.angle_unit, stated) or "rad"
                    ]
                )
            if kind in (STEADY, AMPLITUDE, PHASE, GATED):
                numbers = source - 1, detector - 1, kind, index - 1
                channels.append(_Channel(*numbers, times, values, relative))
        return channels

    def _within(self, own: _Channel, span: tuple[float, float] | None, flag: str) -> Array:
        low, high = span or (-np.inf, np.inf)
        if not (inside := (own.times >= low) & (own.times <= high)).any():
            raise InputError(
                f"{self.path}: {flag}: holds no sample; the file runs from "
                f"{own.times.min(initial=np.inf):g} to {own.times.max(initial=0):g} s"
            )
        return own.values[inside]

    def _listed(self, name: str, channels: Sequence[_Channel]) -> Array:
        """Each channel's entry of that list of the probe's."""
        values, indices = self._probe(name).ravel(), np.array([own.index for own in channels])
        if indices.min() < 0 or indices.max() >= len(values):
            raise self.reader.error(f"{self.root}/probe/{name}", "lacks a channel's dataTypeIndex")
        return values[indices]

    def _histograms(
        self, gated: list[_Channel], span: tuple[float, float] | None, flag: str
    ) -> Traces:
        delays, bins = np.unique(
            self.seconds * self._listed("timeDelays", gated), return_inverse=True
        )
        if len(delays) < 2 or np.ptp(np.diff(delays)) > 0.05 * np.diff(delays).mean():
            raise self.reader.error(
                f"{self.root}/probe/timeDelays", "must be a histogram's even steps"
            )
        pairs, rows = np.unique(
            [(own.detector, own.source) for own in gated], axis=0, return_inverse=True
        )
        counts = np.zeros((len(pairs), len(delays)))
        counts[rows.ravel(), bins] = [np.mean(self._within(own, span, flag)) for own in gated]
        clock = len(delays), 1 / np.diff(delays).mean(), delays[0]
        blocks = [(np.arange(len(counts)), counts)]
        return Traces(
            self.path,
            "snirf",
            self.sources,
            self.detectors,
            pairs.T,
            *clock,
            blocks.__iter__,
            self.unit,
        )

    def scan(self, span: tuple[float, float] | None, flag: str) -> Read:
        if gated := [own for own in self.channels if own.kind == GATED]:
            return [self._histograms(gated, span, flag)]
        phases = {(c.source, c.detector, c.index): c for c in self.channels if c.kind == PHASE}
        lit = [own for own in self.channels if own.kind != PHASE]
        hertz, values = np.zeros(len(lit)), []
        if modulated := [own for own in lit if own.kind == AMPLITUDE]:
            unit = FREQUENCY_UNITS[self._unit("FrequencyUnit", FREQUENCY_UNITS)]
            hertz[[own.kind == AMPLITUDE for own in lit]] = unit * self._listed(
                "frequencies", modulated
            )
        for own in lit:
            samples = self._within(own, span, flag)
            if own.kind == AMPLITUDE:
                if (phase := phases.get((own.source, own.detector, own.index))) is None:
                    raise InputError(
                        f"{self.path}: source {own.source + 1} with detector {own.detector + 1} "
                        "has an amplitude but no phase; save both"
                    )
                samples = samples * np.exp(1j * self._within(phase, span, flag))
            values.append(_mean(samples[np.isfinite(samples)]))
        spectrum, numbers = np.unique(hertz, return_inverse=True)
        means, errors = np.where(
            numbers == np.arange(len(spectrum))[:, None], np.transpose(values)[:, None], np.nan
        )
        where = (
            np.array([(own.detector, own.source) for own in lit]).T.astype(int),
            (len(self.detectors), len(self.sources)),
        )
        fields = {"total": as_cube(means, *where)}
        if all(own.relative for own in lit):
            fields["incident"] = np.ones_like(fields["total"])
        if np.all(errors.real[np.isfinite(means) & (means != 0)] > 0):
            fields["errors"] = errors_of_cube(np.where(means == 0, 1, errors), *where)
        return RawData(
            "snirf", fields, self.sources, self.detectors, spectrum, True, self.unit, "hz"
        )


def _mean(samples: Array) -> tuple[complex, float]:
    """With its RMS error, or 0 if they are too few to show it. A slow drift does not average out:
    samples that correlate by r from one to the next count (1 − r)/(1 + r) each."""
    if not len(samples):
        return np.nan, np.nan
    mean, count = samples.mean(), len(samples)
    left = samples - mean
    if (
        count < FEWEST_SAMPLES
        or (power := np.vdot(left, left).real) <= 1e-24 * count * abs(mean) ** 2
    ):
        return mean, 0.0
    alike = max(np.vdot(left[:-1], left[1:]).real / power, 0)
    return mean, float(np.sqrt(power / (count - 1) / max(count * (1 - alike) / (1 + alike), 1)))


def read_snirf(paths: list[Path], options: ImportOptions) -> tuple[Read, dict[str, Read]]:
    """The scan, and its `reference` from another file or another span, if it has one."""
    layout = (
        options.names,
        options.axes,
        options.pairs,
        options.positions,
        options.frequency_unit and not options.at,
    )
    if paths[1:] or any(layout) or options.times or options.time_step or options.sample_rate:
        raise InputError(
            f"{paths[0]}: a SNIRF file is a whole scan, with its own layout and units; give one, "
            "and drop the flags for variables, axes, positions and times"
        )
    if options.reference_span and not (options.span or options.reference):
        raise InputError(f"{paths[0]}: --reference-span needs the --span to compare with; add it")
    with reading(paths[0]) as reader:
        own = _File(reader, options)
        scan = own.scan(options.span, "--span")
        if not options.reference:
            return scan, {
                "reference": own.scan(options.reference_span, "--reference-span")
            } if options.reference_span else {}
    with reading(Path(options.reference)) as reader:
        return scan, {
            "reference": _File(reader, options).scan(options.reference_span, "--reference-span")
        }
