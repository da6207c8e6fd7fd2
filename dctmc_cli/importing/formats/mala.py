"""A cross-hole survey in MALÅ's radar format.

`.rad` is the header, with a KEY:value on each line. `.rd3` holds the traces as little-endian 16-bit
integers, or `.rd7` as 32-bit ones. `.tlf` has a line for each sweep of the receiver: its first and
last trace, its first and last depth, and the depth of the source.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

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

SAMPLES = {".rd3": "<i2", ".rd7": "<i4"}
SUFFIXES = (*SAMPLES, ".rad", ".tlf")
#: Depths in metres are rounded to DECIMALS places, so that sweeps share their stations.
DECIMALS = 3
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


def _depths(path: Path, options: ImportOptions, count: int) -> tuple[Array, Array]:
    """Of each trace's source and receiver, as they are listed."""
    sweeps = read_rows(path, _SWEEPS, options).values
    first, last = sweeps[:, :2].T
    if np.any(first != np.append(0, last[:-1] + 1)) or np.any(last < first) or np.any(last % 1):
        raise InputError(f"{path}: its sweeps must number the traces from 0, with no gap; mend it")
    if last[-1] + 1 != count:
        raise InputError(
            f"{path}: lists {last[-1] + 1:.0f} traces, but there are {count}; copy both files again"
        )
    sizes = (last - first + 1).astype(int)
    moving = [np.linspace(row[2], row[3], size) for row, size in zip(sweeps, sizes, strict=True)]
    return np.repeat(sweeps[:, 4], sizes), np.concatenate(moving)


def read_mala(given: Path, options: ImportOptions) -> Traces:
    """The source's well is at x = 0, and y is minus the depth."""
    path = given if given.suffix.lower() in SAMPLES else _beside(given, *SAMPLES)
    (samples, own_rate), dtype = (
        _header(_beside(path, ".rad")),
        np.dtype(SAMPLES[path.suffix.lower()]),
    )
    if (size := path.stat().st_size) > limits.TRACE_BYTES:
        raise InputError(f"{path}: is over the limit of {format_bytes(limits.TRACE_BYTES)}")
    count, rest = divmod(size, samples * dtype.itemsize)
    if rest or not count:
        raise InputError(f"{path}: does not hold whole traces of {samples} samples; copy it again")
    depths = _depths(_beside(path, ".tlf"), options, count)
    if options.well_distance is None:
        raise InputError(f"{path}: does not say how far apart the wells are; add --well-distance")
    if options.length_unit not in (None, "m"):
        raise InputError(f"{path}: is in metres; drop --length-unit")
    wells = zip((0, options.well_distance), depths, options.antenna_offsets or (0, 0), strict=True)
    (sources, source), (detectors, detector) = (
        distinct(np.column_stack([np.full(count, x), 0 - (depth + below).round(DECIMALS)]))
        for x, depth, below in wells
    )
    check_declared_size(f"{path}: Φ of {len(detectors)} receivers", len(detectors) * len(sources))

    def blocks() -> Iterator[Block]:
        step = max(1, BLOCK_ENTRIES // samples)
        with open(path, "rb") as file:
            for first in range(0, count, step):
                values = np.fromfile(file, dtype, step * samples).reshape(-1, samples)
                yield first + np.arange(len(values)), values

    clock = samples, *time_axis(path, options, samples, own_rate)
    return Traces(
        path, "mala", sources, detectors, np.array([detector, source]), *clock, blocks, "m"
    )
