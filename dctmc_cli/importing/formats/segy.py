"""SEG-Y and Seismic Unix shot records, through segyio. z points up."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.extras import library
from dctmc_cli.files import arrays
from dctmc_cli.importing.formats.clock import stated_rate
from dctmc_cli.importing.formats.seismic import shot_records
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces
from dctmc_cli.numerics import Array
from dctmc_cli.text import read_bytes

log = logging.getLogger(__name__)

SUFFIXES = (".segy", ".sgy", ".su")
FOOT = 0.3048
#: The standard's codes for dead and dummy traces, the auxiliary ones, and a vibrator's own sensors.
NOT_DATA = [*range(2, 11), *range(18, 22)]
#: Its code for traces that have been stacked.
STACKED = 4
#: The bytes of a trace's header.
HEADER = 240


def _is_su(path: Path) -> bool:
    return path.suffix.lower() == ".su"


def _byte_order(path: Path) -> str:
    head = read_bytes(path, 3226)
    if not _is_su(path):
        # The sample format's code is under 256, so its zero byte shows the byte order.
        return "little" if head[3224:3225] > b"\0" else "big"
    # Seismic Unix has no file header. The right order gives whole traces, and the smaller counts.
    orders = {
        order: [int.from_bytes(head[n : n + 2], order) for n in (114, 116, 28)]
        for order in ("little", "big")
    }
    return min(
        orders,
        key=lambda o: (path.stat().st_size % (HEADER + 4 * orders[o][0]) > 0, orders[o][::-1]),
    )


def open_segy(path: Path) -> Any:
    segyio, order = library(path, "segyio"), _byte_order(path)
    try:
        return (segyio.su if _is_su(path) else segyio).open(
            str(path), ignore_geometry=True, endian=order
        )
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        kind = "Seismic Unix" if _is_su(path) else "SEG-Y"
        raise InputError(
            f"{path}: is not {kind}, or is truncated ({error}); copy it again"
        ) from None


class _Headers:
    """Those of the `live` traces."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._names = path, library(path, "segyio").TraceField
        self._head = bytes(3600) if _is_su(path) else read_bytes(path, 3600)
        self._order = "<" if _byte_order(path) == "little" else ">"
        # segyio would go through the whole file again for each word.
        first, size = 0 if _is_su(path) else 3600 + 3200 * file.ext_headers, path.stat().st_size
        self._bytes = np.empty((file.tracecount, HEADER), np.uint8)
        with open(path, "rb", buffering=0) as stream:
            for number, header in enumerate(self._bytes):
                stream.seek(first + number * (size - first) // file.tracecount)
                stream.readinto(header.data)
        self.live = ~np.isin(self._of_all("TraceIdentificationCode"), NOT_DATA)
        if not self.live.any():
            raise InputError(f"{path}: has only dead and auxiliary traces; check their codes")

    def _of_all(self, name: str) -> Array:
        """A word is a signed integer that reaches to the next one. Their places count from 1."""
        start = getattr(self._names, name)
        end = min(place for place in map(int, self._names.enums()) if place > start)
        return self._bytes[:, start - 1 : end - 1].view(f"{self._order}i{end - start}")[:, 0]

    def binary(self, byte: int, kind: str) -> Any:
        return struct.unpack_from(self._order + kind, self._head, byte - 1)[0]

    def word(self, name: str, scalar: str | None = None) -> Array:
        values = self._of_all(name)[self.live].astype(float)
        if scalar is None:
            return values
        scale = self.word(scalar)
        return np.where(scale < 0, values / np.maximum(-scale, 1), values * np.maximum(scale, 1))

    def positions(self) -> list[Array]:
        """Each trace's source and receiver (n, 3), in metres."""
        word, across, up = self.word, "SourceGroupScalar", "ElevationScalar"
        if np.any(word("CoordinateUnits") > 1):
            log.warning(
                "%s: its headers call the coordinates angles; they are read as lengths", self.path
            )
        height = word("SourceSurfaceElevation", up) - word("SourceDepth", up)
        sources = [word("SourceX", across), word("SourceY", across), height]
        receivers = [
            word("GroupX", across),
            word("GroupY", across),
            word("ReceiverGroupElevation", up),
        ]
        unit = FOOT if self.binary(3255, "h") == 2 else 1.0
        return [unit * np.transpose(sources), unit * np.transpose(receivers)]

    def rate(self) -> float:
        """Revision 2's extended interval overrides the others, which must agree."""
        # The major revision is one byte, though some writers swap it with the minor one.
        if max(self._head[3500:3502]) == 2 and 0 < (extended := self.binary(3273, "d")) < np.inf:
            return float(1e6 / extended)
        stated = {self.binary(3217, "H"), *(self.word("TRACE_SAMPLE_INTERVAL") % 2**16)} - {0}
        if len(stated) != 1:
            listed = " and ".join(f"{value:g}" for value in sorted(stated)[:3])
            fault = (
                f"disagree on the sample interval: {listed} µs"
                if stated
                else "hold no sample interval"
            )
            raise InputError(f"{self.path}: its headers {fault}; give --sample-rate")
        return float(1e6 / stated.pop())

    def starts(self) -> Array:
        """Seismic Unix has other things where the scalar for times would be."""
        scalar = "ScalarTraceHeader"
        if (
            _is_su(self.path)
            or not np.isin(np.abs(self.word(scalar)), [0, 1, 10, 100, 1000, 10000]).all()
        ):
            return self.word("DelayRecordingTime") / 1e3
        return self.word("DelayRecordingTime", scalar) / 1e3


def read_segy(path: Path, options: ImportOptions) -> Traces:
    with open_segy(path) as file:
        headers, samples = _Headers(path, file), len(file.samples)
        if headers.binary(3229, "h") == STACKED:
            raise InputError(
                f"{path}: is a stacked section; import the shot records from before the stack"
            )
        numbers = np.flatnonzero(headers.live)
        channels = [headers.word(n) for n in ("FieldRecord", "TraceNumber")]
        # The least bit is worth 2 to the minus this, in volts.
        weights = 2.0 ** -headers.word("TraceWeightingFactor").clip(-100, 100)
        clock = samples, stated_rate(path, options) or headers.rate(), headers.starts()
        ends = headers.positions()

    def blocks() -> Iterator[Block]:
        size = max(1, arrays.BLOCK_ENTRIES // samples)
        with open_segy(path) as file:
            for first in range(0, file.tracecount, size):
                own = np.arange(*np.searchsorted(numbers, (first, first + size)))
                values = file.trace.raw[first : first + size][numbers[own] - first]
                yield own, values * weights[own, None] if np.any(weights != 1) else values

    return shot_records(
        path, "su" if _is_su(path) else "segy", ends, channels, clock, blocks, options
    )
