"""The example images of `dctmc learn`, from a file or an array, checked against the grid."""

import logging
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.files.sets import is_set, read_set
from dctmc_cli.learning.examples import FEWEST, Examples
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.runner.setup.learned import grid_mismatch
from dctmc_cli.text import PathLike

log = logging.getLogger(__name__)

#: Values that are all over NO_BACKGROUND are no χ, since ε would be over 7 in every voxel.
NO_BACKGROUND = 0.5
#: Single precision holds the fourth power of a χ between 1/EXTREME and EXTREME.
EXTREME = 1e9


def _read(path: Path, grid: Grid) -> Array:
    if is_set(path):
        scenes = read_set(path)
        if reason := scenes.grid and grid_mismatch(scenes.grid, grid):
            raise InputError(f"{path}: {reason}; simulate the set on that grid")
        return scenes.chi
    file = ArrayFile(path)
    return file.read(file.names[0] if len(file.names) == 1 else "chi", "name the examples chi")


def _checked(source: str, chi: Array, grid: Grid) -> Array:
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
    if chi.real.min() > NO_BACKGROUND or peaks.max() > EXTREME:
        raise InputError(
            f"{source}: runs from {chi.real.min():.4g} to {chi.real.max():.4g}, and so is no χ; "
            "give χ = (ε − 1)/4π = ((c₀/c)² − 1)/4π, which is 0 in the background"
        )
    if count < len(chi):
        log.warning("%s: %d empty images are left out", source, len(chi) - count)
    return chi[shown]


def as_examples(given: PathLike | ArrayLike, grid: Grid) -> Examples:
    """From χ (count, x, y, …), a file that holds it, or a set."""
    if isinstance(given, str | os.PathLike):
        return Examples(_checked(str(given), _read(Path(given), grid), grid), grid.steps)
    try:
        chi = np.asarray(given)
    except ValueError:
        raise InputError("examples: its images differ in shape; give one array") from None
    return Examples(_checked("examples", chi, grid), grid.steps)
