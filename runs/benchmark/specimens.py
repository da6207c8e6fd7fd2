"""The scoreboard's scenes of real specimens, with data from a grid two to four times as fine.

The error bars were developed on `STUDIED`. `UNSEEN` has other families of specimens and of
acquisitions, which were first run once they were finished. Lengths are in voxels.
"""

import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scenes
import textures as t
from bodies import Array
from numpy.random import Generator
from pulses import line_waves
from scenes import Section, layout, line, points_on_ring

from dctmc_cli import api


def _around(shape: list[int], wavenumbers: list[float], positions: Array) -> Section:
    return layout(shape, wavenumbers, {"kind": "points", "positions": positions.tolist()})


def _camera(
    shape: list[int], pixels: list[int], tilt: float = 0, lights: int = 0, **more: object
) -> Section:
    lens = {"kind": "camera", "shape": pixels, "pixel_size": 0.75, "aperture": 1.15} | more
    return {
        "grid": {"shape": shape, "spacing": 1},
        "medium": {"wavelength": 1.33 * 2.6, "index": 1.33},
        "detectors": lens,
    } | ({"sources": {"kind": "plane-wave", "count": lights, "tilt": tilt}} if lights else {})


def tank(random: Generator) -> Section:
    n = int(random.integers(44, 53))
    return layout((n, n), [0.5, random.uniform(0.8, 0.9)], points_on_ring(56, 0.85 * n))


def linear_array(random: Generator) -> Section:
    return layout((56, 44), [0.35, 0.6, 0.9], line(64, (-45, -24.3), (45, -24.3)))


def magnitudes(random: Generator) -> Section:
    return layout(
        (20, 20), random.uniform(0.5, 0.6), points_on_ring(16, 18), points_on_ring(24, 19)
    )


def one_source(random: Generator) -> Section:
    source = {"kind": "points", "positions": [[2, -3, -14]]}
    return layout((12,) * 3, 0.65, source, {"kind": "sphere", "count": 150, "radius": 13})


def lossy_liquid(random: Generator) -> Section:
    scene = layout((28, 28), random.uniform(0.11, 0.13), points_on_ring(16, 22))
    return scene | {"medium": scene["medium"] | {"attenuation": 0.05}}


def bowl(random: Generator) -> Section:
    ends = ({"kind": "sphere", "count": count, "radius": 26} for count in (24, 220))
    return layout((22,) * 3, [0.7, 1.25], *ends)


def turning(random: Generator) -> Section:
    return _camera([48, 48], [96], views=70)


def tilted(random: Generator) -> Section:
    return _camera([28, 26, 24], [56, 56], 42, 24)


def short_camera(random: Generator) -> Section:
    """Its image covers only the middle of the grid along y."""
    return _camera([22, 32, 22], [44, 26], views=36)


def arc(random: Generator) -> Section:
    n, first = int(random.integers(42, 53)), random.uniform(0, 360)
    ends = {"kind": "arc", "count": 56, "radius": 0.9 * n}
    ends |= {"start_angle": first, "end_angle": first + 250}
    return layout((n, n), [0.4, random.uniform(0.7, 0.8)], ends)


def frame(random: Generator) -> Section:
    n, steps = int(random.integers(40, 49)), np.linspace(-1, 1, 16, endpoint=False)
    side = np.column_stack([steps, np.ones(16)]) * (0.6 * n + 0.2)
    corners = [side @ np.linalg.matrix_power([[0, -1], [1, 0]], turns) for turns in range(4)]
    return _around([n, n], [random.uniform(0.7, 0.85)], np.vstack(corners))


def sparse_ellipse(random: Generator) -> Section:
    angles = np.sort(2 * np.pi * (np.arange(22) + random.uniform(-0.3, 0.3, 22)) / 22)
    positions = np.column_stack([48 * np.cos(angles), 33 * np.sin(angles)])
    return _around([54, 38], [0.25, 0.42, 0.6, 0.8], positions)


def three_sides(random: Generator) -> Section:
    """Two wells and the surface between them."""
    x, y = 21.3, 28
    sources = [line(14, (-x, -y), (-x, y)), line(8, (-18, y + 1), (18, y + 1))]
    detectors = [line(30, (x, -y), (x, y)), line(16, (-19, y + 2), (19, y + 2))]
    return layout((36, 48), [0.3, 0.5, random.uniform(0.7, 0.8)], sources, detectors)


def cylinder(random: Generator) -> Section:
    rings = [points_on_ring(22, 15) | {"center": [0, 0, z]} for z in (-11, -5.5, 0, 5.5, 11)]
    return layout((15, 15, 14), random.uniform(0.75, 0.85), rings)


def half_turn(random: Generator) -> Section:
    angles = np.sort(random.uniform(0, 200, 60)).tolist()
    return _camera([56, 56], [110], angles=angles, focus=2.0)


def fan(random: Generator) -> Section:
    return _camera([60, 36], [130], 52, 35)


def oblique_axis(random: Generator) -> Section:
    return _camera([26, 26, 26], [54, 54], views=40, rotation_axis=[0.2, 1, 0.35])


@dataclass(frozen=True)
class Specimen:
    """`phase` is about what it adds to a wave, in radians. It may vary in `more` than its speed."""

    layout: Callable[[Generator], Section]
    texture: Callable[[Generator, tuple[int, ...]], Array]
    phase: float
    noise: float
    more: str | None = None

    @property
    def name(self) -> str:
        words = [self.layout.__name__, self.texture.__name__, self.more, f"{100 * self.noise:g}%"]
        return "-".join(filter(None, words)).replace("_", "-")


STUDIED = (
    Specimen(tank, t.tissue, 1.5, 0.01),
    Specimen(tank, t.haze, 2, 0.1),
    Specimen(scenes.ring, t.tissue, -1, 0.05),
    Specimen(scenes.wells, t.tissue, 1, 0.01),
    Specimen(scenes.sphere, t.tissue, 0.8, 0.01),
    Specimen(bowl, t.tissue, 1, 0.02),
    Specimen(turning, t.tissue, 2, 0.03),
    # In each of these the data are blind to something.
    Specimen(magnitudes, t.tumour, 1, 0.01),
    Specimen(one_source, t.tumour, 0.7, 0.01),
    Specimen(lossy_liquid, t.tumour, 0.8, 0.01, "absorption"),
    Specimen(short_camera, t.worm, 1, 0.02),
    Specimen(tilted, t.tumour, 1.2, 0.02),
    Specimen(tank, t.tumour, 1.2, 0.01, "absorption"),
    Specimen(bowl, t.tumour, 1, 0.01, "density"),
    Specimen(tank, t.tissue, 1, 0.01, "density"),
)
_FAMILIES = t.grains, t.fibres, t.vessels, t.strata, t.pores, t.cell
_ACQUISITIONS = arc, frame, sparse_ellipse, three_sides, cylinder, half_turn, fan, oblique_axis
_STRENGTHS = (1.0, 0.003), (2.0, 0.01), (-1.3, 0.03), (1.5, 0.08), (0.6, 0.02)
UNSEEN = (
    *(
        Specimen(acquisition, _FAMILIES[(5 * m + n) % 6], *_STRENGTHS[(m + n) % 5])
        for m, acquisition in enumerate(_ACQUISITIONS)
        for n in range(5)
    ),
    Specimen(arc, t.grains, 1, 0.01, "absorption"),
    Specimen(frame, t.cell, 1.5, 0.02, "absorption"),
    Specimen(three_sides, t.vessels, 1, 0.01, "absorption"),
    Specimen(arc, t.pores, 1, 0.01, "density"),
    Specimen(sparse_ellipse, t.fibres, 1, 0.01, "density"),
    Specimen(three_sides, t.strata, 1, 0.02, "density"),
)


def _simulated(scene: Section, chi: Array, density: Array | None, making: Section) -> api.Dataset:
    with tempfile.TemporaryDirectory() as folder:
        files = {"path": chi} | ({} if density is None else {"density_path": density})
        target = {key: str(Path(folder) / f"{key}.npy") for key in files}
        for key, values in files.items():
            np.save(target[key], values)
        return replace(api.simulate(scene | making | {"target": target}), config={})


def _without_phase(data: api.Dataset) -> api.Dataset:
    measured = data.measurements
    ends = measured.survey.detectors, measured.survey.sources
    direct = np.array([4 * np.pi * k**2 * line_waves(k, *ends) for k in measured.wavenumbers])
    field = np.abs(direct + measured.scattered) * np.sign(direct) - direct
    survey = replace(measured.survey, phaseless=True)
    return replace(data, measurements=replace(measured, survey=survey, scattered=field))


def draw_specimen(
    specimen: Specimen, seed: int, change: Callable[[Array], Array] | None = None
) -> tuple[Section, api.Dataset]:
    """A config that gives only the grid and the unknowns, and the data with their truth.

    With a `change` of the specimen's pattern, it is a later scan, with noise of its own.
    """
    random = np.random.default_rng([seed, zlib.crc32(specimen.name.encode())])
    scene = specimen.layout(random)
    shape, camera = scene["grid"]["shape"], "wavelength" in scene["medium"]
    factor = 2 if len(shape) == 3 else 4 if camera else 3
    fine = tuple(factor * n for n in shape)
    pattern = specimen.texture(random, fine)
    k = api.load_config(scene).medium.wavenumbers(None).real.max()
    excess = specimen.phase * factor / (k * np.abs(pattern.sum(axis=-1)).max())
    pattern = change(pattern) if change else pattern
    chi, density = ((1 + excess * pattern) ** 2 - 1) / (4 * np.pi), None
    # The second property has the first one's structure, but does not follow its values.
    other = np.abs(excess * pattern * (1.8 - np.minimum(pattern, 1.6)))
    known: Section = {"grid": scene["grid"]}
    if specimen.more == "absorption":
        chi, known["solver"] = chi + 0.6j * other / (4 * np.pi), {"constraint": "passive"}
    elif specimen.more == "density":
        density, known["solver"] = 1 + 1.5 * other, {"unknowns": ["chi", "density"]}
    making = {
        "noise": {"level": specimen.noise, "seed": seed + bool(change)},
        "simulation": {"refine": factor},
    }
    if len(shape) == 3 and not camera:
        making["solver"] = {"path": "spectral"}
    elif camera and len(shape) == 2:
        making["solver"] = {"path": "fft"}
    data = _simulated(scene, chi, density, making)
    return known, _without_phase(data) if specimen.layout is magnitudes else data


SPECIMENS = {specimen.name: specimen for specimen in (*STUDIED, *UNSEEN)}
