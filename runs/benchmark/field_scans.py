"""Small 2D scenes whose instrument gives complex fields, with data from series and contours."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bodies import Array, Ball, discs_field, grid_of, painted, two_discs, uneven_ring, with_noise
from judging import Scan, image, inversion, outline, simulated
from metal import conductor_field
from numpy.random import Generator
from pulses import line_waves
from scipy import constants

from dctmc_cli import api

WATER = 1500.0
#: The voxel's side, in metres.
H = 3e-3


def _fields(random: Generator, k: Array, discs: list[Ball], *ends: Array) -> Array:
    return with_noise(random, np.array([discs_field(own, discs, *ends) for own in k]), 0.01)


def _importer(sources: Array, detectors: Array, **given: Any) -> partial:
    return partial(api.from_arrays, sources, detectors, green="standard", **given)


def _in_a_ring(
    random: Generator, side: int, count: int, kh: list[complex], discs: list[Ball], **flags: Any
) -> partial:
    around, k = uneven_ring(random, count, 0.85 * side * H), np.array(kh) / H
    field = _fields(random, k, discs, around, around)
    return _importer(around, around, scattered=field, wavenumbers=k, **flags)


def ring(random: Generator, contrast: float = 0.3, **solver: Any) -> Scan:
    """Two discs at one frequency. A contrast of 0.3 adds about a radian to the phase."""
    grid, discs = grid_of([20, 20], H), two_discs(random, 20 * H, 1 + contrast, 1 - contrast / 2)
    load = _in_a_ring(random, 20, 26, [0.7], discs)
    return inversion({"grid": grid, "solver": solver}, load, painted(grid, discs))


def wells(random: Generator) -> Scan:
    grid, discs = grid_of([16, 20], H), two_discs(random, 16 * H, 1.2, 0.85)
    ends = [
        H * np.column_stack([np.full(n, x), np.linspace(-17, 17, n) + random.uniform(-1, 1)])
        for n, x in ((12, -10.3), (18, 10.3))
    ]
    k = np.array([0.4, 0.75]) / H
    load = _importer(*ends, scattered=_fields(random, k, discs, *ends), wavenumbers=k)
    return inversion({"grid": grid}, load, painted(grid, discs))


def surface(random: Generator) -> Scan:
    """A lens under a free surface, in known layers that go on. The data are from a finer grid."""
    rock = {"kind": "box", "center": [0, 5e3 + random.uniform(200, 240)], "size": [1e5, 1e4]}
    rock["wave_speed"] = 1900
    lens = {"kind": "sphere", "center": random.uniform([-80, 120], [80, 150]).tolist()}
    lens |= {"radius": [90, 50], "wave_speed": random.uniform(1620, 1700)}
    medium = {"wave_speed": WATER, "frequency": [4, 9], "beyond_grid": "extend"}
    known = {
        "medium": medium | {"free_surface": {"y": 0}},
        "grid": grid_of([28, 14], 20, [0, 140]) | {"unit": "m"},
        "initial": {"shapes": [rock]},
    }
    first, last = random.uniform(250, 270, 2).tolist()
    made = {
        "sources": {"kind": "line", "count": 8, "start": [-first, 27], "end": [last, 27]},
        "detectors": {"kind": "line", "count": 22, "start": [-last, 33], "end": [first, 33]},
        "target": {"shapes": [rock, lens]},
        "missing": {"min_distance": 50},
        "noise": {"level": 0.01, "seed": int(random.integers(2**31))},
        "simulation": {"refine": 3},
    }
    return simulated(known, api.simulate(known | made))


def density(random: Generator) -> Scan:
    grid, discs = grid_of([18, 18], H), two_discs(random, 18 * H, 1.15, 0.9)
    discs = [replace(disc, density=random.uniform(1.1, 1.25)) for disc in discs]
    config = {"grid": grid, "solver": {"unknowns": ["chi", "density"]}}
    load = _in_a_ring(random, 18, 24, [0.4, 0.75], discs)
    return inversion(config, load, painted(grid, discs), painted(grid, discs, "density", 1.0))


def te(random: Generator) -> Scan:
    """The magnetic field meets ε as pressure meets density."""
    grid, discs = grid_of([18, 18], H), two_discs(random, 18 * H, 1.7, 2.0)
    discs = [replace(disc, density=disc.permittivity) for disc in discs]
    load = _in_a_ring(random, 18, 20, [0.5], discs, polarization="te")
    return inversion({"grid": grid}, load, painted(grid, discs))


def lossy_background(random: Generator) -> Scan:
    """The wave loses a neper across the ring, and the discs absorb more than the background."""
    grid, discs = grid_of([18, 18], H), two_discs(random, 18 * H, 1.25 + 0.1j, 0.85 + 0.15j)
    load = _in_a_ring(random, 18, 22, [0.65 + 0.035j], discs)
    return inversion(
        {"grid": grid, "solver": {"constraint": "passive"}}, load, painted(grid, discs)
    )


def debye(stated: dict[str, float], hertz: Array) -> Array:
    omega = 2 * np.pi * hertz
    relaxing = stated["step"] / (1 - 1j * omega * stated["time"])
    return (
        stated["infinite"] + relaxing + 1j * stated["conductivity"] / (omega * constants.epsilon_0)
    )


LIQUID = {"infinite": 7, "step": 12, "time": 35e-12, "conductivity": 0.25}


def tissue(random: Generator, infinite: float, step: float, conductivity: float) -> dict:
    values = np.array([infinite, step, 12e-12, conductivity]) * random.uniform(0.85, 1.15, 4)
    return dict(zip(LIQUID, values.tolist(), strict=True))


def dispersive(random: Generator) -> Scan:
    """Fat and gland in a coupling liquid, each with its own law. The truth is at 2 GHz."""
    grid, hertz = grid_of([16, 16], H), np.array([1e9, 2e9])
    discs, around = two_discs(random, 16 * H, 1, 1), uneven_ring(random, 12, 0.04)
    laws, outside = (tissue(random, 4, 6, 0.1), tissue(random, 8, 18, 0.5)), debye(LIQUID, hertz)
    k = 2 * np.pi * hertz / constants.c * np.sqrt(outside)
    bodies = [
        [replace(d, permittivity=debye(law, f) / e) for d, law in zip(discs, laws, strict=True)]
        for f, e in zip(hertz, outside, strict=True)
    ]
    field = np.array([discs_field(*own, around, around) for own in zip(k, bodies, strict=True)])
    given = {"scattered": with_noise(random, field, 0.005), "frequencies": hertz}
    load = _importer(around, around, permittivity=LIQUID, **given)
    return inversion({"grid": grid}, load, painted(grid, bodies[-1]))


def metal(random: Generator) -> Scan:
    """A conducting bar, which the inversion is not told of, by the method of moments."""
    half, turn = H * random.uniform([4, 2], [5, 3]), np.exp(2j * np.pi * random.random())
    z = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half @ [1, 1j] * turn
    corners = np.column_stack([z.real, z.imag]) + H * random.uniform(-1.5, 1.5, 2)
    ends, k = [uneven_ring(random, n, 0.3) for n in (12, 24)], np.array([0.2, 0.45, 0.7]) / H
    field = np.array([conductor_field(own, corners, *ends, H / 4) for own in k])
    given = {"scattered": with_noise(random, field, 0.03), "wavenumbers": k}
    return Scan(
        lambda: api.invert({"grid": grid_of([20, 20], H)}, api.from_arrays(*ends, **given)),
        partial(outline, corners, 2 * np.pi / k.max()),
    )


def _totals(k: Array, discs: list[Ball], sources: Array, detectors: Array) -> tuple[Array, Array]:
    """The direct and the total field."""
    direct = np.array([line_waves(own, detectors, sources) for own in k])
    return direct, direct + [discs_field(own, discs, sources, detectors) for own in k]


def analyser(random: Generator) -> Scan:
    """Total fields through cables of unknown gain and phase, and the same for the empty chamber."""
    grid, discs = grid_of([18, 18], H), two_discs(random, 18 * H, 1.5, 1.9)
    around, k = uneven_ring(random, 16, 16 * H), np.array([0.3, 0.55]) / H
    cables = np.exp(0.2 * random.normal(size=(2, 16)) + 2j * np.pi * random.random((2, 16)))
    factors = 0.02 * cables[:, :, None] * cables[:, None] * np.where(np.eye(16), np.nan, 1)
    empty, total = (
        factors * with_noise(random, f, 0.003) for f in _totals(k, discs, around, around)
    )
    given = {"total": total, "reference": empty, "frequencies": k * constants.c / (2 * np.pi)}
    load = partial(api.from_arrays, around, around, wave_speed=constants.c, **given)
    return inversion({"grid": grid}, load, painted(grid, discs))


def magnitudes(random: Generator) -> Scan:
    grid, discs = grid_of([16, 16], H), two_discs(random, 16 * H, 1.25, 1.15)
    ends, k = [uneven_ring(random, n, r * H) for n, r in ((20, 14), (32, 17))], np.array([0.7]) / H
    empty, total = (np.abs(with_noise(random, f, 0.002)) for f in _totals(k, discs, *ends))
    load = _importer(*ends, total=total, reference=empty, wavenumbers=k, magnitude_only=True)
    return inversion({"grid": grid}, load, painted(grid, discs))


def difference(random: Generator) -> Scan:
    """Two results of one body, whose smaller disc has changed, and their difference."""
    grid, before = grid_of([16, 16], H), two_discs(random, 16 * H, 1.25, 1.1)
    after = [before[0], replace(before[1], permittivity=random.uniform(1.17, 1.22))]
    around, k = uneven_ring(random, 22, 14 * H), np.array([0.7]) / H
    loads = [
        _importer(around, around, scattered=_fields(random, k, d, around, around), wavenumbers=k)
        for d in (before, after)
    ]
    return Scan(
        lambda: api.difference(*(api.invert({"grid": grid}, load()) for load in loads)),
        partial(image, painted(grid, after) - painted(grid, before), None),
    )
