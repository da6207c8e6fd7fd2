"""What a scene is made of, and how its result is held against the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from bodies import Array, Section, voxel_centres
from coverage_of_bars import Coverage, coverage, held
from metal import outline_distance

from dctmc_cli import api


@dataclass(frozen=True)
class Judgement:
    error: float
    bars: Coverage = field(default_factory=lambda: Coverage({}, []))


@dataclass(frozen=True)
class Scan:
    """`run` does what a user would, from the import on. Only `judge` knows the truth."""

    run: Callable[[], api.Result]
    judge: Callable[[api.Result], Judgement]


def image(chi: Array, density: Array | None, result: api.Result) -> Judgement:
    """The error is ‖χ − χ_true‖/‖χ_start − χ_true‖."""
    start = 0 if result.initial is None else result.initial
    error = np.linalg.norm(result.chi - chi) / np.linalg.norm(start - chi)
    return Judgement(float(error), coverage(result, chi, density))


def inversion(
    config: Section, load: Callable[[], api.Dataset], chi: Array, density: Array | None = None
) -> Scan:
    """The usual scan: one import, one inversion, and an image of χ."""
    return Scan(lambda: api.invert(config, load()), partial(image, chi, density))


def simulated(config: Section, data: api.Dataset) -> Scan:
    """For data that hold their own truth."""

    def judge(result: api.Result) -> Judgement:
        return image(result.data.truth.chi, result.data.truth.density, result)

    return Scan(lambda: api.invert(config, data), judge)


def wave_speeds(true: Array, region: Array, result: api.Result) -> Judgement:
    """For a background that is fitted. The error is ‖c − c_true‖/‖c_true − mean‖ in `region`."""
    found = result.to_xarray("wave-speed")
    missed = (found["wave_speed"].values.real - true)[region]
    error = float(np.sqrt(np.mean(missed**2)) / true[region].std())
    if "wave_speed_uncertainty" not in found:
        return Judgement(error)
    bars = found["wave_speed_uncertainty"].values[region]
    return Judgement(error, Coverage({"Re χ": held(missed, bars)}, []))


def reflectors(
    grid: Section, places: Array, strengths: Array, reach: float, result: api.Result
) -> Judgement:
    """For an image on a relative scale, of small reflectors at `places` (n, ndim).

    The image's norm within `reach` of each, and its norm everywhere else, make a vector. The error
    is the sine of its angle to (strengths, 0), so a ghost counts, and so does a missed reflector.
    The bars are judged on the voxels that are empty.
    """
    near = [np.linalg.norm(voxel_centres(grid) - at, axis=-1) < reach for at in places]
    empty = ~np.any(near, axis=0)
    found = np.array([np.linalg.norm(result.chi[part]) for part in (*near, empty)])
    cosine = found[:-1] @ strengths / np.linalg.norm(strengths) / (np.linalg.norm(found) or 1)
    error = float(np.sqrt(max(0, 1 - cosine**2)))
    if result.uncertainty is None:
        return Judgement(error)
    return Judgement(
        error, Coverage({"Re χ": held(result.chi[empty], result.uncertainty[empty])}, [])
    )


def outline(corners: Array, wavelength: float, result: api.Result) -> Judgement:
    """The Hausdorff distance of the conductor from a polygon, in wavelengths; 1 for no metal."""
    if result.conductor is None or not result.conductor.any():
        return Judgement(1.0)
    return Judgement(float(outline_distance(result, corners) / wavelength))
