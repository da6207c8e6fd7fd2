"""The example images of `dctmc learn`, from a file or an array, checked against the grid."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dctmc_cli.appraisal.voxels import unresolved
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import read_alone
from dctmc_cli.files.sets import is_set, read_set
from dctmc_cli.learning.examples import FEWEST, Examples
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem
from dctmc_cli.runner.setup.learned import grid_mismatch
from dctmc_cli.text import PathLike

log = logging.getLogger(__name__)

#: Values that are all over NO_BACKGROUND are no χ, since ε would be over 7 in every voxel.
NO_BACKGROUND = 0.5
#: Single precision holds the fourth power of a χ between 1/EXTREME and EXTREME.
EXTREME = 1e9
#: Re χ or Im χ is round-off if it stays under ROUND_OFF times the largest |χ|.
ROUND_OFF = 1e-6


def _read(path: Path, grid: Grid) -> Array:
    if is_set(path):
        scenes = read_set(path)
        if reason := scenes.grid and grid_mismatch(scenes.grid, grid):
            raise InputError(f"{path}: {reason}; simulate the set on that grid")
        return scenes.chi
    return read_alone(path, "chi")


def _checked_parts(source: str, chi: Array, problem: Problem) -> Array:
    """Of a complex χ. The network has each part in units of its own size, however small that is."""
    least = ROUND_OFF * np.abs(chi).max()
    real, imag = (part * (np.abs(part).max() > least) for part in (chi.real, chi.imag))
    passive = replace(problem.unknowns.constraint, kind="passive")
    beyond = imag - passive.least_absorption(real)
    if imag.any() and -beyond.min() > beyond.max():
        raise InputError(
            f"{source}: Im χ falls to {imag.min():.4g}, which amplifies a wave; here absorption "
            "is Im χ > 0, so give the complex conjugate"
        )
    return real + 1j * imag


def _checked(source: str, chi: Array, problem: Problem) -> Array:
    grid = problem.grid
    if chi.shape[1:] != grid.shape or chi.dtype.kind not in "iufc":
        last = "; move the last axis to the front" * (chi.shape[:-1] == grid.shape)
        raise InputError(
            f"{source}: has shape {chi.shape} and type {chi.dtype}; give numbers in the shape "
            f"(count, {', '.join(map(str, grid.shape))}), on the config's grid{last}"
        )
    if not np.isfinite(chi).all():
        raise InputError(f"{source}: holds NaN or infinity; replace them")
    peaks = np.abs(chi).reshape(len(chi), grid.size).max(axis=1)
    if (count := np.count_nonzero(shown := peaks > 1 / EXTREME)) < FEWEST:
        raise InputError(f"{source}: has {count} images that are not empty; give at least {FEWEST}")
    too_strong = unresolved(problem.frequencies, np.median(peaks[shown].astype(float)))
    if chi.real.min() > NO_BACKGROUND or peaks.max() > EXTREME or too_strong:
        raise InputError(
            f"{source}: runs from {chi.real.min():.4g} to {chi.real.max():.4g}, and so is no χ "
            "that these voxels can hold; give χ = (ε − 1)/4π = ((c₀/c)² − 1)/4π, which is 0 in the "
            "background"
        )
    if count < len(chi):
        log.warning("%s: %d empty images are left out", source, len(chi) - count)
    return _checked_parts(source, chi[shown], problem) if np.iscomplexobj(chi) else chi[shown]


def as_examples(given: PathLike | ArrayLike, problem: Problem) -> Examples:
    """From χ (count, x, y, …), a file that holds it, or a set."""
    grid = problem.grid
    if isinstance(given, str | os.PathLike):
        return Examples(_checked(str(given), _read(Path(given), grid), problem), grid.steps)
    try:
        chi = np.asarray(given)
    except ValueError:
        raise InputError("examples: its images differ in shape; give one array") from None
    return Examples(_checked("examples", chi, problem), grid.steps)
