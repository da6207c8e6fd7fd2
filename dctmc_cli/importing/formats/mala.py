"""A cross-hole survey in MALÅ's radar format.

`.rad` is the header, with a KEY:value on each line. `.rd3` holds the traces as little-endian 16-bit
integers, or `.rd7` as 32-bit ones. `.tlf` has a line for each sweep of the receiver: its first and
last trace, its first and last depth, and the depth of the source. Sweeps that were shot
again may be in files of their own.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import BLOCK_ENTRIES
from dctmc_cli.importing.formats.clock import time_axis
from dctmc_cli.importing.formats.lists import Layout, read_rows
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces
from dctmc_cli.memory import check_declared_size, format_bytes
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.text import read_text

log = logging.getLogger(__name__)

SAMPLES = {".rd3": "<i2", ".rd7": "<i4"}
SUFFIXES = (*SAMPLES, ".rad", ".tlf")
#: Depths in metres are rounded to DECIMALS places.
DECIMALS = 3
#: A sweep is on the survey's stations if its ends are within OFF_STATION·step of two of them, and
#: its own step is within OFF_STEP·step. Sources that close together are at one station too.
OFF_STATION, OFF_STEP = 0.45, 0.1
_COLUMNS = "first trace", "last trace", "first depth", "last depth", "the source's depth"
_SWEEPS = Layout("sweep", dict.fromkeys(_COLUMNS, ()), (5,))


def _beside(path: Path, *suffixes: str) -> Path:
    names = (path.with_suffix(own) for s in suffixes for own in (s, s.upper()))
    if (found := next((name for name in names if name.is_file()), None)) is None:
        cure = "; only cross-hole surveys are read" if suffixes == (".tlf",) else ""
        raise InputError(f"{path}: has no {suffixes[0]} file beside it; copy that too{cure}")
    return found


def _header(path: Path) -> tuple[int, float]:
    """The samples of a trace, and their rate in Hz."""
    lines = (line.partition(":") for line in read_text(path, limits.CONFIG_BYTES).splitlines())
    values = {key.strip().upper(): value.strip().replace(",", ".") for key, _, value in lines}
    try:
        samples, rate = int(values["SAMPLES"]), 1e6 * float(values["FREQUENCY"])
    except (KeyError, ValueError):
        samples, rate = 0, 0.0
    if not (0 < samples <= limits.TRACE_SAMPLES and 0 < rate < np.inf):
        raise InputError(f"{path}: lacks a usable SAMPLES or FREQUENCY; copy the header again")
    return samples, rate


def _sweeps(path: Path, options: ImportOptions, count: int) -> list[Array]:
    """Of each sweep, its traces' depths (2, traces) as they are listed: the source's first."""
    sweeps = read_rows(path, _SWEEPS, options).values
    first, last = sweeps[:, :2].T
    follows = np.array_equal(first[1:], last[:-1] + 1) and first[0] in (0, 1)
    if not follows or np.any(last < first) or np.any(last % 1):
        raise InputError(
            f"{path}: its sweeps must number the traces from 0 or 1, with no gap; mend it"
        )
    if (listed := last[-1] + 1 - first[0]) != count:
        raise InputError(
            f"{path}: lists {listed:.0f} traces, but there are {count}; copy both files again"
        )
    return [
        np.linspace([source, top], [source, bottom], int(end - begin) + 1, axis=1)
        for begin, end, top, bottom, source in sweeps
    ]


def _medians(depths: Array, groups: Array) -> Array:
    """Each of the `depths` as the median of its group."""
    names, numbers = np.unique(groups, return_inverse=True)
    return np.array(ndimage.median(depths, numbers, np.arange(len(names))))[numbers]


def _at_stations(sweeps: list[Array]) -> Array:
    """The depths (2, traces) of all the `sweeps`, with those that mean one station made the same.

    A wheel triggers the traces at even steps, and the list has the depths at which the operator
    started and stopped. A sweep with another step, or between the stations, stays as it is listed.
    """
    sources, receivers = np.hstack(sweeps)
    sizes = np.array([own.shape[1] for own in sweeps])
    ends = np.sort([own[1, [0, -1]] for own in sweeps])
    steps = np.ptp(ends, axis=1) / np.maximum(sizes - 1, 1)
    if not steps.any():
        return np.array([sources, receivers])
    step, top = np.median(steps[steps > 0]), np.sort(ends[:, 0])[len(ends) // 2]
    near = np.abs(((ends - top) / step + 0.5) % 1 - 0.5).max(axis=1) < OFF_STATION
    regular = np.repeat(near & ((sizes == 1) | (np.abs(steps / step - 1) < OFF_STEP)), sizes)
    if regular.any():
        own = receivers[regular]
        receivers[regular] = _medians(own, np.rint((own - top) / step))
    levels, level = np.unique(sources, return_inverse=True)
    stations = np.cumsum(np.diff(levels, prepend=levels[0]) > OFF_STEP * step)
    return np.array([_medians(sources, stations[level]), receivers])


@dataclass(frozen=True, eq=False)
class _File:
    path: Path
    samples: int
    rate: float
    sweeps: list[Array]

    @classmethod
    def at(cls, given: Path, options: ImportOptions) -> "_File":
        path = given if given.suffix.lower() in SAMPLES else _beside(given, *SAMPLES)
        samples, rate = _header(_beside(path, ".rad"))
        if (size := path.stat().st_size) > limits.TRACE_BYTES:
            raise InputError(f"{path}: is over the limit of {format_bytes(limits.TRACE_BYTES)}")
        count, rest = divmod(size, samples * np.dtype(SAMPLES[path.suffix.lower()]).itemsize)
        if rest or not count:
            raise InputError(
                f"{path}: does not hold whole traces of {samples} samples; copy it again"
            )
        return cls(path, samples, rate, _sweeps(_beside(path, ".tlf"), options, count))

    def traces(self, places: Array, replaced: Array, options: ImportOptions) -> Traces:
        """For its sources' and receivers' `places` (2, count, 2). The `replaced` traces are NaN."""
        path, samples = self.path, self.samples
        (sources, source), (detectors, detector) = map(distinct, places)
        size = len(detectors) * len(sources)
        check_declared_size(f"{path}: Φ of {len(detectors)} receivers", size)

        def blocks() -> Iterator[Block]:
            step, kind = max(1, BLOCK_ENTRIES // samples), SAMPLES[path.suffix.lower()]
            with open(path, "rb") as file:
                for first in range(0, len(replaced), step):
                    values = np.fromfile(file, kind, step * samples).reshape(-1, samples)
                    gone = replaced[numbers := first + np.arange(len(values)), None]
                    yield numbers, np.where(gone, np.nan, values) if gone.any() else values

        clock = samples, *time_axis(path, options, samples, self.rate)
        pairs = np.array([detector, source])
        return Traces(path, "mala", sources, detectors, pairs, *clock, blocks, "m")


def _replaced(path: Path, depths: Array, sweeps: list[Array]) -> Array:
    """Which traces have the `depths` (2, traces) of a later sweep's. A sweep is shot again because
    something was wrong with it, so the two are not stacked."""
    sweep = np.repeat(np.arange(len(sweeps)), [own.shape[1] for own in sweeps])
    pairs, latest = distinct(depths.T)[1], np.zeros(len(sweep), int)
    np.maximum.at(latest, pairs, sweep)
    replaced = sweep < latest[pairs]
    if replaced.any():
        log.warning(
            "%s: %d traces were shot again, and the later sweeps are used; if those are of "
            "another survey, import them apart",
            *(path, replaced.sum()),
        )
    return replaced


def read_mala(paths: list[Path], options: ImportOptions) -> list[Traces]:
    """The files of one survey. The source's well is at x = 0, and y is minus the depth."""
    files = [_File.at(path, options) for path in paths]
    path, sweeps = files[0].path, [sweep for own in files for sweep in own.sweeps]
    if options.well_distance is None:
        raise InputError(f"{path}: does not say how far apart the wells are; add --well-distance")
    if options.length_unit not in (None, "m"):
        raise InputError(f"{path}: is in metres; drop --length-unit")
    depths = _at_stations(sweeps)
    if (moved := np.abs(depths - np.hstack(sweeps)).max()) > 10**-DECIMALS:
        log.info("%s: the sweeps share their stations, which moves some by %.2g m", path, moved)
    depths = (depths + np.reshape(options.antenna_offsets or (0, 0), (2, 1))).round(DECIMALS)
    wells = np.outer([0, options.well_distance], np.ones(depths.shape[1]))
    places = np.stack([wells, 0 - depths], axis=2)
    cuts = np.cumsum([np.hstack(own.sweeps).shape[1] for own in files])[:-1]
    parts = np.split(places, cuts, axis=1), np.split(_replaced(path, depths, sweeps), cuts)
    return [own.traces(at, gone, options) for own, at, gone in zip(files, *parts, strict=True)]
