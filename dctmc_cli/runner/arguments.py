"""What Python users pass, as the objects that the runner takes. Anything else raises InputError."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dctmc_cli.config.loading import load_config, read_document
from dctmc_cli.config.schema import Config
from dctmc_cli.errors import InputError
from dctmc_cli.files.data_file import read_data
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import is_result
from dctmc_cli.memory import parse_bytes
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.runner.result import read_result
from dctmc_cli.runner.setup.model_files import with_start
from dctmc_cli.runner.setup.posing import FirstImage
from dctmc_cli.text import PathLike, suggestion

ConfigLike = Config | PathLike | Mapping[str, Any]
DataLike = Dataset | PathLike | Mapping[str, Any]
ResultLike = StoredResult | PathLike
ImageLike = StoredResult | Model | PathLike | ArrayLike
Options = TypeVar("Options")


def _refusal(name: str, given: object, wanted: str) -> InputError:
    return InputError(f"{name}: is of type {type(given).__name__}; give {wanted}")


def as_config(given: ConfigLike) -> Config:
    return given if isinstance(given, Config) else load_config(given)


def as_data(given: DataLike) -> Dataset:
    """A mapping holds the arguments of `from_arrays`."""
    if isinstance(given, Dataset):
        return given
    if isinstance(given, StoredResult):
        return given.data
    if isinstance(given, str | os.PathLike):
        return read_data(Path(given))
    if isinstance(given, Mapping) and {"sources", "detectors"} <= set(given):
        # The readers are slow to load, and a data file needs none of them.
        from dctmc_cli.importing.in_memory import from_arrays

        return from_arrays(**{str(key): value for key, value in given.items()})
    wanted = "a Dataset, a data file, or a mapping with sources, detectors and the other arguments"
    raise _refusal("data", given, f"{wanted} of from_arrays")


def as_result(given: ResultLike) -> StoredResult:
    if isinstance(given, StoredResult):
        return given
    if isinstance(given, str | os.PathLike):
        return read_result(Path(given))
    raise _refusal("result", given, "a Result, or the path of one")


def as_bytes(given: int | str | None) -> int | None:
    try:
        size = parse_bytes(given) if isinstance(given, str) else given
        if size is None or int(size) > 0:
            return size and int(size)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"max_memory: {given!r} is no size; give bytes, or text such as '4GB'")


def as_options(kind: type[Options], given: Options | Mapping[str, Any] | None) -> Options:
    """The dataclass `kind`, from a mapping of its fields."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping | None):
        raise _refusal("options", given, f"{kind.__name__}, or a mapping of its fields")
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for key in set(given or {}) - set(known):
        raise InputError(f"options: {key!r} is unknown; {suggestion(str(key), known)}")
    return kind(**(given or {}))


def check_functions(**given: object) -> None:
    for name, function in given.items():
        if function is not None and not callable(function):
            raise _refusal(name, function, "a function")


def as_image(name: str, given: ImageLike, grid: Grid) -> FirstImage | StoredResult:
    """An array is χ, or [χ, ρ], in the grid's shape or flat."""
    if isinstance(given, StoredResult | str | os.PathLike):
        return as_result(given)
    if isinstance(given, Model):
        if any(values.shape != grid.shape for values in given.values()):
            raise InputError(f"{name}: is not on the grid of {grid.shape}; give its whole result")
        if not all(np.isfinite(values).all() for values in given.values()):
            raise InputError(f"{name}: holds NaN or infinity; replace them")
        return FirstImage(given, grid, name)
    try:
        values = np.asarray(given)
    except ValueError:
        raise _refusal(name, given, "an array, a Result or a path") from None
    shapes = grid.shape, (grid.size,)
    stacked = values.shape[:1] == (2,) and values.shape[1:] in shapes
    if values.dtype.kind not in "iufc" or not (stacked or values.shape in shapes):
        raise InputError(
            f"{name}: has shape {values.shape} and type {values.dtype}; give χ as numbers in the "
            f"grid's shape, {grid.shape}"
        )
    rows = values.reshape(-1, *grid.shape).astype(np.result_type(values, float))
    return as_image(name, Model.of(rows[0], rows[1].real if stacked else None), grid)


def with_model_file(config: Config, path: Path) -> Config:
    """With that file as its `initial`, as `--start` makes it."""
    document = with_start(read_document(config.restated()), path)[0]
    changed = document.check()
    changed._source = config.source
    return changed


def started(
    config: ConfigLike, start: ImageLike | None
) -> tuple[Config, FirstImage | StoredResult | None]:
    config = as_config(config)
    if isinstance(start, str | os.PathLike) and not is_result(Path(start)):
        return with_model_file(config, Path(start)), None
    return config, None if start is None else as_image("start", start, config.grid.build())
