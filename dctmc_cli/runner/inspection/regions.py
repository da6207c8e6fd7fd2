"""The mean of a quantity over a region of a result, with its error bar."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from dctmc_cli.appraisal.error_bars import variance_of_sum
from dctmc_cli.config.shapes import Shape
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.importing.models import read_mask
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.runner.arguments import ResultLike, as_result
from dctmc_cli.text import PathLike

Region = PathLike | Mapping[str, Any] | ArrayLike


def _numbers(region: ArrayLike) -> Array:
    with suppress(ValueError):
        if (mask := np.asarray(region)).dtype.kind in "biuf":
            return mask
    raise InputError("region: give a shape as in a config, a mask of numbers, or the path of one")


def region_mask(region: Region, grid: Grid) -> Array:
    """The voxels whose centres a shape holds, or those of a mask that are not zero."""
    if isinstance(region, str) and region.lstrip().startswith("{"):
        region = parse_yaml(region, "--region")[0]
    if isinstance(region, Mapping):
        try:
            mask = TypeAdapter(Shape).validate_python(dict(region)).cover(grid.points()) >= 0.5
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"][1:])) or "kind"
            raise InputError(
                f"--region: {key}: {first['msg']}; write a shape as in a config"
            ) from None
        except ValueError as error:
            raise InputError(f"--region: {error}") from None
        mask = mask.reshape(grid.shape)
    elif isinstance(region, str | os.PathLike):
        mask = read_mask(Path(region), grid.ndim)
    else:
        mask = _numbers(region)
    if mask.shape != grid.shape:
        raise InputError(
            f"--region: has shape {mask.shape}; give a mask in the grid's, {grid.shape}"
        )
    if not (mask := np.nan_to_num(mask) != 0).any():
        raise InputError(
            "--region: holds no voxel's centre; check its center, its size and their unit"
        )
    return mask


def measure(
    result: ResultLike,
    region: Region,
    quantity: str | None = None,
    wave_speed: float | None = None,
) -> dict[str, Any]:
    """The mean of a quantity over a region, with one standard deviation of that mean.

    Args:
        result: A finished inversion, or its file.
        region: A shape as in a config, a mask in the grid's shape, or the path of one.
        quantity: As for `dctmc export`. By default χ, and for a camera the index.
        wave_speed: The background's, if the data lack it.

    Returns:
        `quantity`, `mean`, `sigma` (None if the result has no error bars), and the count of
        `voxels`.

    Raises:
        InputError: If the region is empty, or the quantity has no value in some of it.
    """
    result = as_result(result)
    mask = region_mask(region, result.grid)
    weights = mask / mask.sum()
    wanted = result.quantity(quantity, wave_speed)
    name, values = wanted.name, result.image_as(wanted).real
    if name == "density":
        terms = [(weights, result.density_uncertainty)]
    else:
        slopes = [np.where(mask, slope, 0) * weights for slope in wanted.slopes(result.chi)]
        terms = [(slopes[0], result.uncertainty), (slopes[1], result.absorption_uncertainty)]
        terms = terms if result.uncertainty_as(wanted) is not None else []
    if not np.isfinite(values[mask]).all():
        raise InputError(
            f"--region: {name} has no value in some of it, as in metal or for a Q with no loss; "
            "choose another region or quantity"
        )
    length = (result.correlation_length or np.inf) / result.grid.spacing
    variances = [
        variance_of_sum(w * bars, result.broad_share, length)
        for w, bars in terms
        if bars is not None
    ]
    return {
        "quantity": name,
        "mean": float(values[mask].mean()),
        "sigma": float(np.sqrt(sum(variances))) if variances else None,
        "voxels": int(mask.sum()),
    }
