"""First arrivals: picked from the traces, or read from the user's table."""

import logging
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import fft

from dctmc_cli.data.picks import robust_line, sharpest_picks
from dctmc_cli.errors import InputError
from dctmc_cli.importing.signals.neighbours import first_confirmed, is_crosstalk
from dctmc_cli.importing.traces import TAPER, Traces
from dctmc_cli.numerics import Array
from dctmc_cli.units import TIME_UNITS

log = logging.getLogger(__name__)

#: The traces keep the band from LOWEST to HIGHEST times their dominant frequency, and get at least
#: SAMPLES samples to its period.
HIGHEST, LOWEST, SAMPLES = 3.0, 0.2, 32
#: A trace's spectrum counts if its peak exceeds CLEAR·its noise.
CLEAR = 16.0
#: A wave arrives where the envelope's RMS over half a period is JUMP·that of the period before.
JUMP = 3.0
#: The noise is taken as at least FAINT·the trace's peak, to pass over a digital filter's ringing.
FAINT = 0.002
#: The first CANDIDATES waves of each trace are timed.
CANDIDATES = 4
#: The onset is looked for before the wave reaches RISEN·the noise, so that what follows has no say.
RISEN = 10.0
#: A pick's error is period·(SHARPEST + noise/wave/2), with the RMS of each.
SHARPEST = 0.02
#: A survey needs at least FEWEST picks.
FEWEST = 20


def _noise(values: Array) -> Array:
    """The RMS of each trace's quietest fifth, which is its noise even if a wave rings for long."""
    untapered = int((1 - TAPER) * values.shape[1])
    fifths = values[:, : untapered // 5 * 5].reshape(len(values), 5, -1)
    return fifths.std(axis=2).min(axis=1)


def stand_out(values: Array) -> Array:
    """Which of the traces (n, samples) rise well above their noise."""
    return np.abs(values).max(axis=1) > CLEAR * _noise(values)


def _powers(values: Array, period: float, finer: int) -> tuple[Array, Array]:
    """p² + (ṗ/ω)² of the filtered traces p, (n, `finer`·samples), and its mean in their noise (n,).

    Hilbert's envelope, or a filter that is not causal, would move a wave ahead of its onset.
    """
    samples, size = values.shape[1], fft.next_fast_len(2 * values.shape[1], True)
    ratios = 1j * fft.rfftfreq(size) * period
    # A step at the first sample would ring through the filter.
    values = values - values[:, : int(period / 4) + 1].mean(axis=1, keepdims=True)
    spectra = fft.rfft(values, size) * ratios / (LOWEST + ratios) / (1 + ratios / HIGHEST) ** 3
    waves, slopes = (
        fft.irfft(own, finer * size)[:, : finer * samples] for own in (spectra, spectra * ratios)
    )
    powers = waves**2 + slopes**2
    noises = _noise(waves) ** 2 + _noise(slopes) ** 2
    return powers, np.maximum(noises, FAINT**2 * powers.max(axis=1))


def _split(power: Array) -> int:
    """Where Akaike's criterion splits a trace's `power` into noise and signal (Maeda, 1985)."""
    counts, sums = np.arange(1, len(power)), np.cumsum(power)
    before, after = sums[:-1] / counts, (sums[-1] - sums[:-1]) / counts[::-1]
    return int(np.argmin(counts * np.log(before) + counts[::-1] * np.log(after))) + 1


def _onsets(power: Array, noise: float, period: int) -> Iterator[tuple[float, float]]:
    """Each wave's onset and its error, in samples, from the first wave on."""
    # This module takes half a second to load, which every command would pay.
    from scipy import signal

    half, sums = period // 2, np.append(0, np.cumsum(power))
    now = np.arange(half // 2, len(power) - half)
    first = (now - period).clip(0)
    before = ((sums[now] - sums[first]) / (now - first)).clip(noise)
    jumps = np.sqrt((sums[now + half] - sums[now]) / half / before)
    # The jump is largest somewhere on a wave's flank, and the wave is in the half period before.
    for peak in signal.find_peaks(jumps, JUMP, distance=half)[0]:
        quiet = before[max(0, peak - half) : peak + 1].min()
        window = power[first[peak] : now[peak] + half] + noise
        recent = now[peak] - first[peak] - half // 2
        risen = np.append(window[recent:] > RISEN**2 * quiet, True).argmax() + recent
        yield first[peak] + _split(window[: risen + 2]), period * (SHARPEST + 0.5 / jumps[peak])


def _waves(own: Traces, hertz: float) -> Array:
    """Times and errors (2, count, CANDIDATES) of each trace's first waves, with NaN for none."""
    found, period = np.full((2, own.pairs.shape[1], CANDIDATES), np.nan), own.rate / hertz
    finer = int(np.ceil(SAMPLES / period))
    for numbers, values in own.blocks():
        levelled = np.nan_to_num(own.levelled(values))
        for part in np.array_split(np.arange(len(numbers)), min(finer, len(numbers))):
            powers, noises = _powers(levelled[part], period, finer)
            for number, power, noise in zip(numbers[part], powers, noises, strict=True):
                onsets = _onsets(power, noise, round(finer * period)) if noise else ()
                for rank, onset in enumerate(islice(onsets, CANDIDATES)):
                    found[:, number, rank] = onset
    found /= finer * own.rate
    found[0] += own.starts[:, None]
    return found


def picked(path: Path, files: list[Traces], hertz: float) -> Array:
    """Each trace's time and error (2, count), for a pulse of that dominant frequency."""
    waves = np.hstack([_waves(own, hertz) for own in files])
    sources, detectors = np.hstack([own.ends for own in files])
    distances = np.linalg.norm(detectors - sources, axis=1)
    waves[:, is_crosstalk(waves[0], distances, 1 / hertz)] = np.nan
    # The sharpest wave of each trace gives a rough slowness, even where that is not the first.
    sharpest = waves[:, np.arange(len(distances)), np.nan_to_num(waves[1], nan=np.inf).argmin(1)]
    slowness = moveout(path, sharpest, distances)
    picks = first_confirmed(waves, sources, detectors, slowness)
    if (confirmed := np.isfinite(picks[0]).sum()) < FEWEST:
        raise InputError(
            f"{path}: only {confirmed} first arrivals agree with their neighbours'; check the "
            "positions and the order of the channels, or give --picks FILE or --picks none"
        )
    return picks


def listed(path: Path, table: Array, files: list[Traces], hertz: float) -> Array:
    """The same from a `table` of a trace's number from 1, its time, and perhaps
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


def moveout(path: Path, picks: Array, distances: Array) -> float:
    """The slowness of the uniform medium that fits the picks best."""
    known = np.isfinite(picks[0]) & (distances > 0)
    if known.sum() < FEWEST or not np.ptp(distances[known]):
        raise InputError(
            f"{path}: only {known.sum()} traces show a first arrival, and {FEWEST} at several "
            "distances are needed; give your own with --picks FILE, or --picks none"
        )
    clear = sharpest_picks(picks[1], known)
    slowness = robust_line(distances[clear], *picks[:, clear])[0]
    if not slowness > 0:
        raise InputError(
            f"{path}: the first arrivals do not come later with distance; check the positions and "
            "the order of the channels, or give --picks none"
        )
    return slowness
