"""First arrivals: picked from the traces, or read from the user's table."""

import logging
from pathlib import Path

import numpy as np
from scipy import fft

from dctmc_cli.data.picks import robust_line
from dctmc_cli.errors import InputError
from dctmc_cli.importing.traces import Traces
from dctmc_cli.numerics import Array
from dctmc_cli.units import TIME_UNITS

log = logging.getLogger(__name__)

#: The traces keep the band from LOWEST to HIGHEST times their dominant frequency.
HIGHEST, LOWEST = 5.0, 0.1
#: An arrival must exceed CLEAR·the RMS of what goes before it.
CLEAR = 8.0
#: The onset is looked for in the PERIODS periods before the trace first reaches RISE·its peak.
PERIODS, RISE = 2.0, 0.3
#: A pick's error is period·(SHARPEST + noise/peak).
SHARPEST = 0.02
#: A pick is no arrival if it misses the uniform medium's by ASTRAY·the travel time or more.
ASTRAY = 0.4
#: A survey needs at least FEWEST picks.
FEWEST = 20


def _noise(values: Array) -> Array:
    """The RMS of each trace's quietest fifth, which is its noise even if a wave rings for long."""
    fifths = values[:, : values.shape[1] // 5 * 5].reshape(len(values), 5, -1)
    return fifths.std(axis=2).min(axis=1)


def stand_out(values: Array) -> Array:
    """Which of the traces (n, samples) rise well above their noise."""
    return np.abs(values).max(axis=1) > 2 * CLEAR * _noise(values)


def _onset(trace: Array) -> int:
    """Where Akaike's criterion splits a trace into noise and signal (Maeda, 1985)."""
    counts, sums = np.arange(1, len(trace)), np.cumsum(trace**2)
    floor = 1e-6 * sums[-1] / len(trace)
    before, after = sums[:-1] / counts, (sums[-1] - sums[:-1]) / counts[::-1]
    return (
        int(np.argmin(counts * np.log(before + floor) + counts[::-1] * np.log(after + floor))) + 1
    )


def _picked(trace: Array, noise: float, period: float) -> tuple[float, float]:
    """The onset and its error, in samples; NaN if no arrival stands out of the `noise`."""
    peak = np.abs(trace).max()
    rise = int(np.argmax(np.abs(trace) >= RISE * peak))
    first = max(0, rise - int(PERIODS * period))
    if rise - first < 4:
        return np.nan, np.nan
    window = trace[first : rise + 1]
    onset = first + _onset(window - np.median(window[: len(window) // 3]))
    noise = max(noise, float(np.std(trace[:onset])))
    if not peak > CLEAR * noise:
        return np.nan, np.nan
    return onset, period * (SHARPEST + noise / peak)


def picked(own: Traces, hertz: float) -> Array:
    """Each trace's time and error (2, count), for a pulse of that dominant frequency."""
    found, size = np.full((2, own.pairs.shape[1]), np.nan), fft.next_fast_len(2 * own.samples, True)
    ratios = 1j * fft.rfftfreq(size, 1 / own.rate) / hertz
    # A causal filter, since any other would move some of the wave ahead of its onset.
    response = ratios / (LOWEST + ratios) / (1 + ratios / HIGHEST) ** 2
    for numbers, values in own.blocks():
        levelled = np.nan_to_num(own.levelled(values))
        smooth = fft.irfft(response * fft.rfft(levelled, size), size)[:, : own.samples]
        for number, trace, noise in zip(numbers, smooth, _noise(smooth), strict=True):
            found[:, number] = _picked(trace, noise, own.rate / hertz)
    found /= own.rate
    found[0] += own.starts
    return found


def listed(path: Path, table: Array, files: list[Traces], hertz: float) -> Array:
    """The same for all `files`, from a `table` of a trace's number from 1, its time, and perhaps
    its error. The times are in whichever unit puts them inside the record."""
    count, numbers = sum(own.pairs.shape[1] for own in files), table[:, 0]
    if np.any((numbers < 1) | (numbers > count)):
        raise InputError(f"{path}: its first column must number the {count} traces, from 1")
    # Picking programs mark a trace with no pick by a time of zero or less.
    table = table[table[:, 1] > 0]
    end = max(own.starts.max() + own.times[-1] for own in files)
    latest = np.percentile(table[:, 1], 90) if len(table) else np.inf
    units = (unit for unit in ("s", "ms", "us", "ns") if TIME_UNITS[unit] * latest <= end)
    if (unit := next(units, None)) is None:
        raise InputError(f"{path}: its times lie beyond the record; give them in seconds")
    if unit != "s":
        log.info("%s: the times are taken to be in %s", path, unit)
    found, rows = np.full((2, count), np.nan), table[:, 0].astype(int) - 1
    errors = TIME_UNITS[unit] * table[:, 2] if table.shape[1] > 2 else 2 * SHARPEST / hertz
    found[0, rows] = TIME_UNITS[unit] * table[:, 1]
    found[1, rows] = np.maximum(errors, SHARPEST / hertz)
    return found


def moveout(path: Path, picks: Array, distances: Array) -> tuple[float, Array]:
    """The slowness of the uniform medium that fits the picks best, and those that are near it."""
    known = np.isfinite(picks[0]) & (distances > 0)
    if known.sum() < FEWEST or not np.ptp(distances[known]):
        raise InputError(
            f"{path}: only {known.sum()} traces show a first arrival, and {FEWEST} at several "
            "distances are needed; give your own with --picks FILE, or --picks none"
        )
    # Noise that passes for an arrival is weak, and mostly at long distances.
    clear = known & (picks[1] <= np.percentile(picks[1][known], 70))
    slowness, delay = robust_line(distances[clear], *picks[:, clear])
    if not slowness > 0:
        raise InputError(
            f"{path}: the first arrivals do not come later with distance; check the positions and "
            "the order of the channels, or give --picks none"
        )
    with np.errstate(invalid="ignore"):
        near = known & (
            np.abs(picks[0] - delay - slowness * distances) < ASTRAY * slowness * distances
        )
    return robust_line(distances[near], *picks[:, near])[0], near
