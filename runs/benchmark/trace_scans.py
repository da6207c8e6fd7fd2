"""Small 2D scenes whose instrument gives time traces, with data from series and from rays."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bodies import Array, Ball, discs_field, grid_of, painted, two_discs, uneven_ring, voxel_centres
from judging import Scan, inversion, reflectors, wave_speeds
from numpy.random import Generator
from pulses import line_waves, traces

from dctmc_cli import api

WATER = 1500.0


def _recorded(random: Generator, clean: Array, level: float) -> Array:
    return clean + level * clean.std() * random.standard_normal(clean.shape)


def _through(discs: list[Ball], around: Array, hertz: float, samples: int) -> Array:
    """Traces with their direct wave, at six samples to a period."""

    def total(k: float) -> Array:
        direct = line_waves(k, around, around)
        return direct + discs_field(k, discs, around, around) if discs else direct

    return traces(total, WATER, hertz, 6 * hertz, samples, delay=3 / hertz, width=0.3)


def ring_of_traces(random: Generator, reference: bool) -> Scan:
    """Each element has a gain of its own. Without a `reference` scan of water, those are fitted."""
    spacing, hertz = 5e-4, 2.5e5
    grid, discs = grid_of([18, 18], spacing), two_discs(random, 18 * spacing, 0.88, 1.12)
    around = uneven_ring(random, 16, 18 * spacing)
    gains = np.exp(random.normal(0, 0.2, (16, 1, 1)) + random.normal(0, 0.2, (16, 1)))
    scan, water = (
        _recorded(random, gains * _through(d, around, hertz, 72), 0.003) for d in (discs, [])
    )
    flags = {"reference": water if reference else None, "wave_speed": WATER}
    load = partial(api.from_traces, scan, around, around, 6 * hertz, **flags)
    return inversion({"grid": grid}, load, painted(grid, discs))


def echoes(random: Generator, nearest: float) -> Scan:
    """Three thin rods before a linear array, from `nearest` mm deep. The record starts late."""
    hertz, rate, start, count = 1e6, 6e6, (2e-3 * nearest - 6.5e-3) / WATER, 14
    array = np.column_stack(
        [random.uniform(0.7e-3, 0.8e-3) * (np.arange(count) - 6.5), [0] * count]
    )
    places = 1e-3 * np.column_stack([[-3, 0, 3], nearest + random.permutation([0, 2.5, 5])])
    places += random.uniform(-5e-4, 5e-4, places.shape)
    strengths = random.uniform(0.6, 1, 3)
    rods = [Ball(at, 1e-4, 1 - 0.4 * size) for at, size in zip(places, strengths, strict=True)]
    clean = traces(lambda k: discs_field(k, rods, array, array), WATER, hertz, rate, 104, start)
    given = _recorded(random, clean, 0.05), array, array, rate
    grid = grid_of([32, 30], 3.5e-4, [0, 1e-3 * (nearest + 2.5)])
    return Scan(
        lambda: api.invert(
            {"grid": grid}, api.from_traces(*given, wave_speed=WATER, start_time=start)
        ),
        partial(reflectors, grid, places, strengths, WATER / hertz),
    )


def baseline(random: Generator) -> Scan:
    """A speck appears beside a body. The earlier scan is subtracted at the import."""
    spacing, hertz = 6e-4, 4e5
    grid, (body, place) = grid_of([26, 26], spacing), two_discs(random, 20 * spacing, 1.04, 1)
    around, speck = uneven_ring(random, 16, 0.012), Ball(place.center, 4e-4, 1.15)
    after, before = (
        _recorded(random, _through(discs, around, hertz, 84), 5e-4)
        for discs in ([body, speck], [body])
    )
    load = partial(
        api.from_traces, after, around, around, 6 * hertz, baseline=before, wave_speed=WATER
    )
    return Scan(
        lambda: api.invert({"grid": grid}, load()),
        partial(reflectors, grid, speck.center[None], np.ones(1), WATER / hertz / 2),
    )


#: The ground between two wells that are 3 m apart, in which radar travels at about `GROUND`.
SECTION, GROUND = grid_of([12, 18], 0.3, [1.5, -2.5]), 1e8
#: The ground's quality factor.
QUALITY = 12


def _wells(random: Generator, count: int) -> list[Array]:
    depths = np.linspace(-0.2, -4.8, count)
    return [
        np.column_stack([np.full(count, x), depths + random.uniform(-0.1, 0.1)]) for x in (0, 3)
    ]


def _between_wells(speeds: Array) -> partial:
    x, y = np.moveaxis(voxel_centres(SECTION), -1, 0)
    return partial(wave_speeds, speeds, (np.abs(x - 1.5) < 1.3) & (np.abs(y + 2.5) < 2.1))


def radar_picks(random: Generator) -> Scan:
    """The user's own picks, of straight rays through a quick layer.

    Each trace has a random sign, so that no medium explains the waveforms.
    """
    count, rate, hertz = 8, 8e8, 4e7
    depth, thickness, quicker = random.uniform([2, 0.8, 0.12], [3, 1.2, 0.18])

    def slowness(y: Array) -> Array:
        return (1 - 0.015 * y - quicker * np.exp(-(((y + depth) / thickness) ** 2))) / GROUND

    ends = _wells(random, count)
    first, last = np.meshgrid(ends[0][:, 1], ends[1][:, 1], indexing="ij")
    lengths = np.hypot(3, last - first)
    times = random.uniform(8e-9, 14e-9) + lengths * slowness(np.linspace(first, last, 100)).mean(0)
    phase = 2 * np.pi * hertz * np.maximum(np.arange(128) / rate - times[..., None], 0)
    clean = phase * np.sin(phase) * np.exp(-phase / 2.5 - 0.6 * lengths[..., None])
    values = _recorded(random, clean, 0.01) * random.choice([-1, 1], (count, count, 1))
    picked = times.ravel() + random.normal(0, 2e-10, times.size)

    def run() -> api.Result:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "picks.txt"
            np.savetxt(path, np.column_stack([1 + np.arange(len(picked)), picked]))
            data = api.from_traces(values, *ends, rate, picks=str(path), at=hertz)
        return api.invert({"grid": SECTION}, data)

    return Scan(run, _between_wells(1 / slowness(voxel_centres(SECTION)[..., 1])))


def radar_waveforms(random: Generator, **flags: float) -> Scan:
    """Wet and dry ground, from the series. The import picks the first arrivals."""
    ends, hertz, rate = _wells(random, 12), 3.5e7, 5e8
    discs = [
        replace(d, center=d.center + SECTION["center"]) for d in two_discs(random, 2.9, 1.3, 0.75)
    ]

    def total(k: float) -> Array:
        lossy = k * (1 + 0.5j / QUALITY)
        return line_waves(lossy, *ends[::-1]) + discs_field(lossy, discs, *ends)

    clean = traces(total, GROUND, hertz, rate, 128, delay=2.5 / hertz, width=0.4)
    load = partial(
        api.from_traces, _recorded(random, clean, 0.005), *ends, rate, picks="auto", **flags
    )
    speeds = GROUND / np.sqrt(painted(SECTION, discs, "permittivity", 1.0))
    return Scan(lambda: api.invert({"grid": SECTION}, load()), _between_wells(speeds))
