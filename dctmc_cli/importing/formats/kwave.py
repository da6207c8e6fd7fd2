"""The output of k-Wave's C++ solver, which holds one shot.

A sensor is stored as a cell of the grid, and the columns of the pressure follow the cells with x
fastest. Neither the source nor the origin is stored. The origin is the grid's middle, or its first
cell; and that lies inside the perfectly matched layer (PML), or past it if the layer was added
outside the user's grid.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.channels import named_table
from dctmc_cli.importing.formats.clock import time_axis
from dctmc_cli.importing.formats.kwave_source import Source, drives_velocity, read_source
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces, all_pairs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: A wave has arrived when its trace first reaches ONSET·the trace's peak.
ONSET = 0.2
#: The arrivals decide between two readings if the worse one's miss > CLEARLY·the better one's.
CLEARLY = 2.0
#: A position that the user gives must be within NEAR cells of the simulation's own.
NEAR = 1.5
#: A source that is wider than this, in wavelengths, is not one transducer's face.
WIDEST = 2.0
#: A source sends alike in all directions if median |a/median(a) − 1| ≤ EVEN, where a holds the
#: amplitudes at FEWEST or more sensors, with the spreading undone.
EVEN, FEWEST = 0.05, 5


def kwave_role(path: Path) -> str | None:
    """`input` or `output`, for a file of k-Wave's."""
    if not h5py.is_hdf5(path):
        return None
    with reading(path) as reader:
        role = reader.attribute("file_type")
        return role if role in ("input", "output") and reader.has("Nx") else None


@dataclass(frozen=True, eq=False)
class _Grid:
    """Its `counts` of cells, their `steps` in metres, and the PML's thickness, each (ndim,)."""

    counts: Array
    steps: Array
    layer: Array

    @classmethod
    def of(cls, reader: Reader) -> "_Grid":
        axes = "xyz" if reader.array("Nz").item() > 1 else "xy"

        def each(name: str) -> Array:
            found = (reader.optional(name.format(axis)) for axis in axes)
            return np.array([0 if own is None else own.item() for own in found])

        return cls(each("N{}").astype(int), each("d{}"), each("pml_{}_size").astype(int))

    def cells(self, index: Array) -> Array:
        """(n, ndim), from indices that count from 1."""
        index = index.ravel().astype(np.int64) - 1
        return np.column_stack(np.unravel_index(index, tuple(self.counts), order="F"))

    @property
    def origins(self) -> dict[str, Array]:
        """The cells that may be the origin."""
        origins = {"the grid's middle": self.counts // 2, "its first cell": 0 * self.counts}
        return origins | ({"its first cell past the PML": self.layer} if self.layer.any() else {})


def _sensor_cells(reader: Reader, grid: _Grid) -> Array | None:
    if reader.has("sensor_mask_index"):
        return grid.cells(reader.array("sensor_mask_index"))
    if not reader.has("sensor_mask_corners"):
        return None
    cuboids = reader.array("sensor_mask_corners").astype(int).reshape(-1, 2, 3) - 1
    check_declared_size(str(reader.path), int(np.prod(np.ptp(cuboids, axis=1) + 1.0, axis=1).sum()))
    boxes = [
        low + np.indices(high[::-1] - low[::-1] + 1).reshape(3, -1)[::-1].T for low, high in cuboids
    ]
    return np.vstack(boxes)[:, : len(grid.counts)]


def _from_input(path: Path, grid: _Grid) -> tuple[Array | None, Source | None, bool]:
    """The sensors' cells, the source, and whether it drives the velocity, from an input file of
    the same name and grid."""
    beside = path.with_name(re.sub("output(?!.*output)", "input", path.name))
    if beside == path or not beside.is_file() or kwave_role(beside) != "input":
        return None, None, False
    with reading(beside) as reader:
        if not np.array_equal(_Grid.of(reader).counts, grid.counts):
            return None, None, False
        return _sensor_cells(reader, grid), read_source(reader, grid.cells), drives_velocity(reader)


def _pressures(reader: Reader, options: ImportOptions) -> Array:
    """(sensors, samples). Cuboids are a group, with an array (time, z, y, x) for each."""
    name = options.names.get("traces", "p")
    if re.match("/?u[xyz]", name):
        raise InputError(
            f"{reader.path}: --traces: {name} is a velocity, and only sensors of pressure are "
            "modelled; record p, and drop the flag"
        )
    if not (cuboids := isinstance(reader.find(name), h5py.Group) and reader.names(name)):
        if len(shape := reader.dataset(name).shape) != 3 or shape[0] != 1:
            raise InputError(
                f"{reader.path}: {name} has shape {shape}, not (1, time, sensors); name a time "
                "series with --traces"
            )
        return reader.array(name)[0].T
    boxes = (reader.array(f"{name}/{own}") for own in sorted(cuboids, key=int))
    return np.vstack([box.reshape(len(box), -1).T for box in boxes])


@dataclass(frozen=True, eq=False)
class _Shot:
    """One file. The `cells` (n, ndim) of its sensors and its `source` may not be known.

    `travelled` (n,) is how far the wave has gone when it reaches each sensor, and NaN if it was
    there before the recording began. `peaks` (n,) are the sensors' largest pressures, and the
    `wavelength` is that of their strongest frequency. The `clock` has the samples, their rate and
    the first time.
    """

    path: Path
    grid: _Grid
    cells: Array | None
    source: Source | None
    drives_velocity: bool
    travelled: Array
    peaks: Array
    wavelength: float
    clock: tuple[int, float, float]

    @classmethod
    def read(cls, path: Path, options: ImportOptions) -> "_Shot":
        with reading(path) as reader:
            if np.any(reader.optional("axisymmetric_flag")):
                raise InputError(
                    f"{path}: is axisymmetric, so that its sources and sensors are rings, which "
                    "are not modelled; simulate it in 2D or 3D"
                )
            grid, pressures = _Grid.of(reader), _pressures(reader, options)
            (cells, source, velocity), sizes = _from_input(path, grid), np.abs(pressures)
            velocity, samples = velocity or drives_velocity(reader), sizes.shape[1]
            cells = _sensor_cells(reader, grid) if cells is None else cells
            if cells is not None and len(cells) != len(sizes):
                raise ValueError(f"it has {len(sizes)} traces for {len(cells)} sensors")
            if not (step := reader.array("dt").item()) > 0:
                raise ValueError("its dt is not positive")
            rate, start = time_axis(path, options, samples, 1 / step)
            steps, stated = reader.optional("Nt"), reader.optional("c_ref")
            if steps is not None and options.start_time is None and not options.times:
                start = max(int(steps.item()) - samples, 0) * step
            speed = options.wave_speed or (np.nan if stated is None else stated.item())
            times = np.argmax(sizes >= ONSET * sizes.max(axis=1, keepdims=True), axis=1)
            spectrum = np.abs(fft.rfft(np.nan_to_num(pressures))).sum(axis=0)
            wavelength = speed / rate * samples / (1 + np.argmax(spectrum[1:]))
        travelled = np.where(times > 0, speed / rate * times, np.nan)
        waves = travelled, sizes.max(axis=1), float(wavelength)
        return cls(path, grid, cells, source, velocity, *waves, (samples, rate, start))

    def check_width(self, options: ImportOptions) -> None:
        """Several elements that are driven at once have no one position."""
        if self.source is None or options.plane_waves:
            return
        width = self.source.width(self.grid.steps)
        if width > WIDEST * self.wavelength + (options.element_width or 0):
            raise InputError(
                f"{self.path}: its source is not a point, for the {len(self.source.cells)} cells "
                f"that are driven spread over {width / self.wavelength:.2g} wavelengths; drive one "
                "element in each run, or state the width of a flat one with --element-width"
            )

    def check_pattern(self, distances: Array, options: ImportOptions) -> None:
        """A source of velocity is a force, whose wave goes as the cosine of the angle from it,
        unless its cells push against each other. The `distances` (n,) follow the columns."""
        if not self.drives_velocity or options.plane_waves or options.relative:
            return
        far = distances > self.wavelength
        amplitudes = (self.peaks * distances ** ((len(self.grid.counts) - 1) / 2))[far]
        usual = np.median(amplitudes) if len(amplitudes) >= FEWEST else 0
        if not usual or np.median(np.abs(amplitudes / usual - 1)) > EVEN:
            raise InputError(
                f"{self.path}: its source drives the velocity, which makes it a dipole, and only "
                "sources that send alike in all directions are modelled; simulate it with "
                "source.p, or add --echoes if the sensors record only those"
            )

    def miss(self, sensors: Array, source: Array) -> float:
        """The median length by which the direct wave misses those positions, at any one delay."""
        lags = self.travelled - np.linalg.norm(sensors - source, axis=1)
        lags = lags[np.isfinite(lags)]
        return float(np.median(np.abs(lags - np.median(lags)))) if len(lags) > 2 else 0.0

    def sensors(self, origin: str) -> Array:
        if self.cells is None or not self.grid.steps.all():
            raise InputError(
                f"{self.path}: does not hold its sensors; run k-Wave with --copy_sensor_mask, or "
                "give a table of them with --detectors"
            )
        return (self.cells - self.grid.origins[origin]) * self.grid.steps

    def allows(self, origin: str, source: Array) -> bool:
        """Whether the user's `source` is then in its known cell, or else inside the grid."""
        cell = self.grid.origins[origin] + source / self.grid.steps
        if self.source is not None:
            return bool(np.abs(cell - self.source.middle).max() <= NEAR)
        return bool(np.all((cell > -1) & (cell < self.grid.counts)))

    def rows(self, table: Array, source: Array) -> Array:
        """For each column of the pressure, its row in the user's `table` of sensors."""
        if len(table) != len(self.travelled):
            raise InputError(
                f"{self.path}: has {len(self.travelled)} sensors, and --detectors has "
                f"{len(table)}; check the mask"
            )
        rows = np.arange(len(table))
        if not self.grid.steps.all():
            return rows
        own = table / self.grid.steps
        if self.cells is None:
            by_mask = np.lexsort(np.rint(own).T)
            as_given = CLEARLY * self.miss(table, source) < self.miss(table[by_mask], source)
            return rows if as_given else by_mask
        apart, found = KDTree(own - own.mean(axis=0)).query(self.cells - self.cells.mean(axis=0))
        if apart.max() > NEAR or len(set(found)) < len(table):
            raise InputError(
                f"{self.path}: the table of --detectors is not that of its sensors; check that it "
                "is in metres, or drop it"
            )
        return np.asarray(found)

    def traces(self, options: ImportOptions, source: Array, sensors: Array, rows: Array) -> Traces:
        def blocks() -> Iterator[Block]:
            with reading(self.path) as reader:
                yield np.arange(len(rows)), _pressures(reader, options)[np.argsort(rows)]

        self.check_pattern(np.linalg.norm(sensors - source, axis=1)[rows], options)
        ends = source[None], sensors, all_pairs(len(sensors), 1)
        return Traces(self.path, "k-wave", *ends, *self.clock, blocks, "m")


def _origin(shots: list[_Shot], sources: Array) -> str:
    """That of the user's `sources`: the only one that fits, or that of the direct wave."""
    pairs, misses = list(zip(shots, sources, strict=True)), {}
    for origin in shots[0].grid.origins:
        miss = sum(shot.miss(shot.sensors(origin), source) for shot, source in pairs)
        if all(shot.allows(origin, source) for shot, source in pairs):
            misses[origin] = miss
    ranked = sorted(misses, key=misses.__getitem__)
    if not ranked or any(misses[own] <= CLEARLY * misses[ranked[0]] for own in ranked[1:]):
        raise InputError(
            f"{shots[0].path}: --sources does not tell where the origin of the sensors is; check "
            "that it is in metres, or give the sensors too, in a table for --detectors"
        )
    log.info("%s: the origin is %s", shots[0].path, ranked[0])
    return ranked[0]


def _table(shot: _Shot, options: ImportOptions, role: str) -> Array | None:
    if (table := named_table(shot.path, options, role)) is None:
        return None
    if table.shape[1] < (ndim := len(shot.grid.counts)):
        raise InputError(f"{shot.path}: is 3D, so the table of --{role} needs z too; add it")
    if np.ptp(table[:, ndim:], axis=0).any():
        raise InputError(f"{shot.path}: is 2D, but z varies in the table of --{role}; remove it")
    return table[:, :ndim]


def lacking_tables(path: Path) -> list[str]:
    """The flags for the positions that neither an output file nor its input file holds."""
    shot = _Shot.read(path, ImportOptions())
    if shot.cells is None:
        return ["--sources", "--detectors"]
    return [] if shot.source else ["--sources"]


def read_kwave(paths: list[Path], options: ImportOptions) -> list[Traces]:
    """Each file's source is in that row of the table, or else in its input file."""
    shots = [_Shot.read(path, options) for path in paths]
    kinds = [(len(shot.grid.counts), shot.grid.layer.any()) for shot in shots]
    for shot in (shot for shot, kind in zip(shots, kinds, strict=True) if kind != kinds[0]):
        raise InputError(f"{shot.path}: its grid is unlike that of {paths[0]}; import them apart")
    for shot in shots:
        shot.check_width(options)
    sources, table = (_table(shots[0], options, role) for role in ("sources", "detectors"))
    if sources is None:
        known = [(shot.source.middle, shot.grid) for shot in shots if shot.source]
        if table is not None or len(known) < len(shots):
            raise InputError(
                f"{paths[0]}: k-Wave does not store its source; give a table of them with --sources"
            )
        sources = np.array([(cell - grid.counts // 2) * grid.steps for cell, grid in known])
    if len(sources) != len(paths):
        raise InputError(
            f"{options.names['sources']}: has {len(sources)} positions for {len(paths)} file(s); "
            "give one for each"
        )
    pairs = list(zip(shots, sources, strict=True))
    if table is None:
        origin = _origin(shots, sources)
        return [
            shot.traces(options, source, shot.sensors(origin), np.arange(len(shot.travelled)))
            for shot, source in pairs
        ]
    orders = [shot.rows(table, source) for shot, source in pairs]
    if any(np.any(np.diff(rows) < 0) for rows in orders):
        log.info("%s: its columns follow the mask, and are put in the table's order", paths[0])
    return [
        shot.traces(options, at, table, rows)
        for (shot, at), rows in zip(pairs, orders, strict=True)
    ]
