"""The mean, the volume and the integral of a quantity over regions of a result, with error bars."""

import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError
from scipy import ndimage

from dctmc_cli import limits
from dctmc_cli.appraisal.bars.covariance import Correlation
from dctmc_cli.config.shapes import Shape
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import InputError
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.importing.models import read_mask
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.runner.arguments import ResultLike, as_result
from dctmc_cli.text import PathLike, suggestion
from dctmc_cli.units import metres_in

log = logging.getLogger(__name__)

Region = PathLike | Mapping[str, Any] | ArrayLike
Box = tuple[slice, ...]
_EXAMPLE = "'{kind: sphere, center: [0.01, 0], radius: 0.004}'"


def _numbers(region: ArrayLike) -> Array:
    with suppress(ValueError):
        if (mask := np.asarray(region)).dtype.kind in "biuf":
            return mask
    raise InputError("region: give a shape as in a config, a mask of numbers, or the path of one")


def _span(grid: Grid) -> str:
    ends = zip(grid.center - grid.sides / 2, grid.center + grid.sides / 2, strict=True)
    return " by ".join(f"{low:.3g} to {high:.3g}" for low, high in ends)


def region_mask(region: Region, grid: Grid) -> Array:
    """The voxels whose centres a shape holds, or those of a mask that are not zero."""
    if isinstance(region, str) and region.lstrip().startswith("{"):
        region = parse_yaml(region, "--region")[0]
    elif isinstance(region, str) and not (
        os.path.exists(region) or Path(region).suffix[1:2].isalpha()
    ):
        raise InputError(f"--region: {region} is no file and no shape; write one as in {_EXAMPLE}")
    if isinstance(region, Mapping):
        try:
            mask = TypeAdapter(Shape).validate_python(dict(region)).cover(grid.points()) >= 0.5
        except ValidationError as error:
            first = error.errors()[0]
            context, fault = first.get("ctx", {}), first["msg"]
            key = ".".join(map(str, first["loc"][1:])) or context.get("key", "kind")
            if "tag" in context:
                kinds = re.findall(r"\w+", context["expected_tags"])
                fault = f"{context['tag']!r} is unknown; {suggestion(context['tag'], kinds)}"
            fault = "is missing" if first["type"] in ("missing", "union_tag_not_found") else fault
            cure = "" if ";" in fault else f"; write a shape as in {_EXAMPLE}"
            raise InputError(f"--region: {key}: {fault}{cure}") from None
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
    if len(values := np.unique(mask[np.nan_to_num(mask) != 0])) > 1 and not np.any(values % 1):
        log.warning("--region: its %d labels count as one; --labels measures each", len(values))
    if not (mask := np.nan_to_num(mask) != 0).any():
        raise InputError(
            "--region: holds no voxel's centre; check its center, its size and their unit, since "
            f"the grid spans {_span(grid)}"
        )
    return mask


def _volume_unit(result: StoredResult, quantity: Quantity) -> tuple[float, str | None]:
    """The factor from a sum of the quantity over voxels to its integral, and a mass's unit."""
    grid, unit = result.grid, result.data.length_unit
    volume = grid.voxel_volume
    if quantity.name != "dry-mass":
        return volume, None
    try:
        micrometres = 1e6 * metres_in(unit or "?")
    except ValueError:
        raise InputError(
            f"{result.source}: a mass needs a unit of length; import it with --length-unit"
        ) from None
    # One g/mL is one pg/µm³.
    return volume * micrometres**grid.ndim, "pg" if grid.ndim == 3 else "pg/µm"


def _deviations(result: StoredResult, quantity: Quantity) -> list[Array]:
    """The independent parts of the quantity's error, each with its sign."""
    if result.uncertainty_as(quantity) is None:
        return []
    if quantity.shows_density:
        return [np.asarray(result.uncertainty_as(quantity))]
    pairs = zip(
        result.slopes(quantity), (result.uncertainty, result.absorption_uncertainty), strict=True
    )
    return [slope * bars for slope, bars in pairs if bars is not None and slope.any()]


class _Measurer:
    def __init__(self, result: StoredResult, quantity: Quantity) -> None:
        self.result, self.quantity = result, quantity
        self.values, self.deviations = result.image_as(quantity).real, _deviations(result, quantity)
        empty = quantity.of_matter(np.zeros(1), None).real[0]
        self.background = 0.0 if result.earlier is not None else float(empty)
        self.factor, self.unit = _volume_unit(result, quantity)
        length = (result.correlation_length or np.inf) / result.grid.spacing
        self.correlation = Correlation(result.grid.shape, length, result.error_spectrum)

    def _sigma_of_sum(self, box: Box, mask: Array) -> float | None:
        share = 1.0 if self.result.broad_share is None else self.result.broad_share[box]
        variances = [
            self.correlation.variance_of_sum(np.where(mask, part[box], 0), share)
            for part in self.deviations
        ]
        return float(np.sqrt(sum(variances))) if variances else None

    def row(self, box: Box, mask: Array, where: str) -> dict[str, Any]:
        """For the `mask` of the voxels in that `box`."""
        if not np.isfinite(values := self.values[box][mask]).all():
            raise InputError(
                f"{where}: {self.quantity.name} has no value in some of it, as in metal or for a Q "
                "with no loss; choose another region or quantity"
            )
        count = int(mask.sum())
        mean = float(values.mean())
        sigma = self._sigma_of_sum(box, mask)
        # Q has no value in a background that absorbs nothing, and so no integral.
        integrable = bool(np.isfinite(self.background))
        return (
            {
                "quantity": self.quantity.name,
                "mean": mean,
                "sigma": None if sigma is None else sigma / count,
                "voxels": count,
                "volume": count * self.result.grid.voxel_volume,
                "integral": self.factor * count * (mean - self.background) if integrable else None,
                "integral_sigma": self.factor * sigma if integrable and sigma is not None else None,
            }
            | ({"integral_unit": self.unit} if self.unit else {})
            | ({"frequency": self.quantity.hertz} if self.quantity.hertz else {})
        )


def measure(
    result: ResultLike,
    region: Region,
    quantity: str | None = None,
    wave_speed: float | None = None,
    increment: float | None = None,
    at: float | None = None,
) -> dict[str, Any]:
    """The mean and the integral of a quantity over a region, each with one standard deviation.

    Args:
        result: A finished inversion or a difference, or its file.
        region: A shape as in a config, a mask in the grid's shape, or the path of one.
        quantity: As for `dctmc export`. By default χ, and for a camera the index.
        wave_speed: The background's, if the data lack it.
        increment: For `dry-mass`, in mL/g.
        at: The frequency in Hz, for dispersive materials. By default the highest.

    Returns:
        `quantity`, `mean`, `sigma` (None if the result has no error bars), the count of `voxels`
        and their `volume`; and the `integral` of the excess over the background, with its
        `integral_sigma`. That of `dry-mass` is in pg.

    Raises:
        InputError: If the region is empty, or the quantity has no value in some of it.
    """
    result = as_result(result).at(at)
    measurer = _Measurer(result, result.quantity(quantity, wave_speed, increment))
    mask = region_mask(region, result.grid)
    (box,) = ndimage.find_objects(mask.astype(np.int8))
    return measurer.row(box, mask[box], "--region")


def _labels(given: PathLike | ArrayLike, grid: Grid) -> Array:
    if isinstance(given, str | os.PathLike):
        name, labels = str(given), read_mask(Path(given), grid.ndim)
    else:
        name, labels = "labels", _numbers(given)
    if labels.shape != grid.shape:
        raise InputError(
            f"{name}: has shape {labels.shape}; give labels in the grid's, {grid.shape}"
        )
    if labels.dtype.kind not in "biuf" or np.any((labels := np.nan_to_num(1 * labels)) % 1):
        raise InputError(
            f"{name}: holds fractions; give each region a whole number, and 0 the rest"
        )
    return labels.astype(np.int64)


def measure_labels(
    result: ResultLike,
    labels: PathLike | ArrayLike,
    quantity: str | None = None,
    wave_speed: float | None = None,
    increment: float | None = None,
    at: float | None = None,
) -> list[dict[str, Any]]:
    """As `measure`, with a row for each label.

    Args:
        result: As for `measure`, and so are `quantity`, `wave_speed`, `increment` and `at`.
        labels: Whole numbers in the grid's shape, or their file. 0 is no region.

    Returns:
        The rows of `measure` in the order of their `label`.

    Raises:
        InputError: As `measure` does, or if there is no label or there are over 1,000.
    """
    result = as_result(result).at(at)
    image = _labels(labels, result.grid)
    numbers = np.unique(image[image != 0]).tolist()
    if not 0 < len(numbers) <= limits.LABELS:
        raise InputError(f"--labels: has {len(numbers):,} labels; give from 1 to {limits.LABELS:,}")
    measurer = _Measurer(result, result.quantity(quantity, wave_speed, increment))
    boxes = ndimage.find_objects((image != 0) * (np.searchsorted(numbers, image) + 1))
    return [
        {"label": n} | measurer.row(box, image[box] == n, f"--labels: {n}")
        for n, box in zip(numbers, boxes, strict=True)
    ]
