"""Seeded camera scans of textured specimens: clean, with a real habit, or with a mistake."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import specimens
import textures
from measure import row, table
from numpy.random import Generator
from scipy import fft

from dctmc_cli import api
from dctmc_cli.numerics import Array

BODIES = (
    specimens.Specimen(specimens.turning, textures.tissue, 2, 0.03),
    specimens.Specimen(specimens.half_turn, textures.cell, 3.5, 0.02),
    specimens.Specimen(specimens.fan, textures.pores, 1.2, 0.02),
    specimens.Specimen(specimens.oblique_axis, textures.cell, 1.5, 0.03),
    specimens.Specimen(specimens.tilted, textures.tumour, 1.2, 0.02),
    specimens.Specimen(specimens.tilted, textures.grains, 2, 0.04),
)
#: An image is as good as its control's within this factor of the error, and wrong above that error.
AS_GOOD, WRONG = 1.3, 0.5


@dataclass(frozen=True)
class Scan:
    """total/incident (views, x, y), with each view's light and rotation. `wave` is in pixels."""

    images: Array
    light: Array
    rotations: Array
    wave: float

    def filtered(self, exponent: Callable[[list[Array]], Array]) -> "Scan":
        """Each plane wave times exp of a function of its direction cosines (views, x, y)."""
        shape, axes = [2 * n for n in self.images.shape[1:]], range(1, self.images.ndim)
        light = [*self.light.T[:-1].reshape(len(shape), -1, *[1] * len(shape))]
        waves = np.ix_(*(self.wave * fft.fftfreq(n) for n in shape))
        gains = np.exp(exponent([*map(np.add, waves, light)]) - exponent(light))
        change = fft.ifftn(gains * fft.fftn(self.images - 1, shape, axes), axes=axes)
        return replace(self, images=1 + change[tuple(map(slice, self.images.shape))])


def _pixels(value: float, share: float, scan: Scan, random: Generator) -> Scan:
    chance = random.random(scan.images.shape[1:])
    return replace(scan, images=np.where(chance <= np.quantile(chance, share), value, scan.images))


def _unlit(scan: Scan, random: Generator) -> Scan:
    images = scan.images.copy()
    images[random.choice(len(images), 2)] = 0.01 * random.normal(size=images.shape[1:])
    return replace(scan, images=images)


def _jitter(scan: Scan, random: Generator) -> Scan:
    """Without the shifts that a displaced sample would give, which nothing can find."""
    shadows = (
        scan.rotations[:, :-1]
        - scan.light[:, :-1, None] / scan.light[:, -1:, None] * scan.rotations[:, -1:]
    )
    shadows, shifts = (
        shadows.reshape(-1, len(scan.light.T)),
        0.3 * random.normal(size=shadows.shape[:2]),
    )
    shifts -= (shadows @ np.linalg.lstsq(shadows, shifts.ravel())[0]).reshape(shifts.shape)
    each = shifts.T.reshape(len(shifts.T), -1, *[1] * len(shifts.T))
    return scan.filtered(lambda cosines: -2j * np.pi * sum(map(np.multiply, each, cosines)))


def _curved(scan: Scan, random: Generator) -> Scan:
    places = np.ix_(*(np.linspace(-1, 1, n) for n in scan.images.shape[1:]))
    bowl = sum(random.uniform(0.2, 0.5) * along**2 for along in places)
    return replace(scan, images=scan.images * np.exp(1j * random.choice([-1, 1]) * bowl))


def _aberrated(scan: Scan, random: Generator) -> Scan:
    spherical = random.choice([-1, 1]) * random.uniform(2, 5)
    return scan.filtered(lambda c: 1j * spherical * np.minimum(sum(x**2 for x in c), 1) ** 2)


def _reversed(scan: Scan, random: Generator) -> Scan:
    light = np.c_[-scan.light[:, :-1], scan.light[:, -1]]
    return replace(scan, light=light, rotations=scan.rotations.mT)


#: Each changes a scan, and has the words of the cause that may be named for it.
CHANGES: dict[str, tuple[Callable[[Scan, Generator], Scan], tuple[str, ...]]] = {
    "clean": (lambda scan, _: scan, ()),
    "NaN pixels": (partial(_pixels, np.nan, 0.04), ()),
    "dead pixels": (partial(_pixels, 0, 0.01), ()),
    "hot pixels": (partial(_pixels, 3, 0.003), ()),
    "unlit views": (_unlit, ()),
    "jitter": (_jitter, ()),
    "curved": (_curved, ()),
    "aberrated": (_aberrated, ()),
    "other sideband": (lambda scan, _: replace(scan, images=scan.images.conj()), ("sideband",)),
    "reversed": (_reversed, ("turn the other way", "opposite side")),
    "four habits": (
        lambda scan, random: _pixels(
            0, 0.01, _unlit(_curved(_jitter(scan, random), random), random), random
        ),
        (),
    ),
}


def _outcomes(seed: int, specimen: specimens.Specimen) -> list[tuple[str, float, int, str, str]]:
    """For each change: its name, the error, the exit code, the blocks and any cause."""
    config, data = specimens.draw_specimen(specimen, seed)
    measured, found = data.measurements, []
    survey, camera = measured.survey, measured.survey.camera
    wave = 2 * np.pi / (measured.wavenumbers[0].real * camera.pitch)
    clean = Scan(
        camera.images(1 + measured.scattered[0]), survey.illumination, survey.rotations, wave
    )
    for number, (name, (change, _)) in enumerate(CHANGES.items()):
        scan = change(clean, np.random.default_rng([seed, number]))
        stated, field = camera.survey(scan.light, scan.rotations), camera.columns(scan.images - 1)
        changed = replace(measured, survey=stated, scattered=field[None].astype(np.complex64))
        result = api.invert(config, replace(data, measurements=changed))
        error = result.eta_chi / data.truth.on(result.grid).error(0 * result.chi)
        cause = result.reason.split(":")[0] if "quick fit" in result.reason else ""
        found.append((name, error, result.exit_code, ", ".join(result.alignment.blocks), cause))
    return found


def microscopes(seed: int, jobs: int) -> None:
    table("Microscopes", "specimen", "scan", "error", "exit code", "fitted", "named")
    counts = np.zeros(5, int)
    with ProcessPoolExecutor(jobs) as pool:
        for specimen, found in zip(BODIES, pool.map(partial(_outcomes, seed), BODIES), strict=True):
            for name, error, code, blocks, cause in found:
                row(specimen.name, name, error, code, blocks, cause)
                good, true = (
                    error <= AS_GOOD * found[0][1],
                    any(w in cause for w in CHANGES[name][1]),
                )
                counts += [
                    1,
                    good and not code,
                    bool(cause) and not true,
                    good and code > 0,
                    error > WRONG and not code,
                ]
    table(
        "Totals",
        "scans",
        "as good as the control",
        "false causes",
        "good, with exit 3",
        "wrong, with exit 0",
    )
    row(*counts.tolist())
