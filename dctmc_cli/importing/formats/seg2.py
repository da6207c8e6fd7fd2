"""SEG-2, the format of engineering seismographs and radars (Pullan, Geophysics 55, 1260)."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.clock import stated_rate
from dctmc_cli.importing.formats.seismic import shot_records
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces
from dctmc_cli.memory import format_bytes
from dctmc_cli.numerics import Array
from dctmc_cli.text import read_bytes

_ORDERS = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
_SAMPLES = {1: "i2", 2: "i4", 3: "i2", 4: "f4", 5: "f8"}
_METRES = {"METERS": 1.0, "FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01, "NONE": 1.0}
Strings = dict[str, list[str]]


def is_seg2(path: Path) -> bool:
    head = read_bytes(path, 4)
    return head[:2] in _ORDERS and head[2:] in (b"\1\0", b"\0\1")


def _strings(block: bytes, order: str) -> Strings:
    found, place = {}, 0
    while (
        place + 2 <= len(block) and (size := struct.unpack_from(order + "H", block, place)[0]) > 1
    ):
        words = block[place + 2 : place + size].split(b"\0")[0].decode("latin-1").upper().split()
        found[words[0] if words else ""], place = words[1:], place + size
    return found


def _twenty_bits(words: Array) -> Array:
    """Of five words, the first holds four exponents of 2, from its lowest bits up. The others are
    the integers that they multiply, in ones' complement."""
    groups = words.reshape(-1, 5).astype(np.int64)
    integers = groups[:, 1:] + (groups[:, 1:] < 0)
    return (integers << (groups[:, :1] >> np.arange(0, 16, 4) & 15)).ravel().astype(float)


def _parsed(path: Path) -> tuple[Strings, list[tuple[Strings, Array]]]:
    """The file's strings, and each live trace's with its samples."""
    if path.stat().st_size > limits.TEXT_BYTES:
        raise InputError(
            f"{path}: is over the limit of {format_bytes(limits.TEXT_BYTES)} for SEG-2"
        )
    content = read_bytes(path, limits.TEXT_BYTES)
    order, traces = _ORDERS[content[:2]], []
    room, count = struct.unpack_from(order + "HH", content, 4)
    starts = struct.unpack_from(f"{order}{count}I", content, 32)
    if len(set(starts)) < count:
        raise ValueError("two traces start at one place")
    for start in starts:
        mark, size, _, samples, code = struct.unpack_from(order + "HHIIB", content, start)
        if mark != 0x4422:
            raise ValueError("a trace lacks its mark")
        if code not in _SAMPLES:
            raise InputError(
                f"{path}: has samples of format {code}, which SEG-2 does not have; copy it again"
            )
        strings = _strings(content[start + 32 : start + size], order)
        if strings.get("TRACE_TYPE", [""])[:1] not in (["DEAD"], ["TEST_DATA"], ["UPHOLE"]):
            words = 5 * -(-samples // 4) if code == 3 else samples
            values = np.frombuffer(content, order + _SAMPLES[code], words, start + size)
            traces.append((strings, _twenty_bits(values)[:samples] if code == 3 else values))
    return _strings(content[32 + room : min(starts)], order), traces


def read_seg2(path: Path, options: ImportOptions, number: int) -> Traces:
    """`number` counts the scan's files from 0, for a shot that states no number of its own."""
    try:
        common, traces = _parsed(path)

        def values(key: str, default: float, width: int = 1) -> Array:
            rows = [(common | own).get(key) or [str(default)] for own, _ in traces]
            return np.array([[*row, 0, 0][:width] for row in rows], float).reshape(-1, width)

        metres = _METRES[(common.get("UNITS") or ["NONE"])[0]]
        ends = [metres * values(f"{end}_LOCATION", 0, 3) for end in ("SOURCE", "RECEIVER")]
        channels = [
            values("SHOT_SEQUENCE_NUMBER", number + 1)[:, 0],
            values("CHANNEL_NUMBER", 0)[:, 0],
        ]
        scales = values("DESCALING_FACTOR", 1) / np.maximum(values("STACK", 1), 1)
        intervals, starts = set(values("SAMPLE_INTERVAL", 0)[:, 0]), values("DELAY", 0)[:, 0]
        # SKEW is how long after its nominal time each sample of a trace was taken.
        starts = starts + values("SKEW", 0)[:, 0]
        numbers = *ends, *channels, scales, starts, np.array([*intervals])
        if not all(np.isfinite(own).all() for own in numbers):
            raise ValueError("a header holds a number that is not finite")
        (samples,) = {len(own) for _, own in traces}
    except (struct.error, ValueError, KeyError) as error:
        raise InputError(
            f"{path}: is not whole SEG-2 of one length of trace ({error}); copy it again"
        ) from None
    if not (rate := stated_rate(path, options)) and (len(intervals) > 1 or not min(intervals) > 0):
        raise InputError(f"{path}: its traces have no one SAMPLE_INTERVAL; give --sample-rate")

    def blocks() -> Iterator[Block]:
        yield np.arange(len(scales)), scales * np.array([own for _, own in _parsed(path)[1]])

    clock = samples, rate or 1 / intervals.pop(), starts
    return shot_records(path, "seg2", ends, channels, clock, blocks, options)
