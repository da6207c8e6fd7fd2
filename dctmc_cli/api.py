"""The public Python interface. docs/python.md shows it in use.

Whatever is not named here may change between releases.
"""

from pathlib import Path

from dctmc_cli.config.loading import load_config
from dctmc_cli.config.schema import Config
from dctmc_cli.errors import DctmcError, InputError, Interrupted
from dctmc_cli.files.dataset import Dataset, read_data, store_data
from dctmc_cli.files.output import new_output
from dctmc_cli.files.result import Result, read_result, store_result
from dctmc_cli.runner.inversion import invert
from dctmc_cli.runner.job import JobOptions, invert_to_file
from dctmc_cli.runner.simulation import simulate
from dctmc_cli.solvers.judging.caveats import Caveat

__all__ = [
    "Caveat",
    "Config",
    "Dataset",
    "DctmcError",
    "InputError",
    "Interrupted",
    "JobOptions",
    "Result",
    "invert",
    "invert_to_file",
    "load_config",
    "read_data",
    "read_result",
    "simulate",
    "write_data",
    "write_result",
]


def write_data(path: str | Path, data: Dataset, *, force: bool = False) -> None:
    """Write a data file atomically. An existing file is replaced only with `force`."""
    with new_output(Path(path), force):
        store_data(Path(path), data)


def write_result(path: str | Path, result: Result, *, force: bool = False) -> None:
    """Write a result file atomically. An existing file is replaced only with `force`."""
    with new_output(Path(path), force):
        store_result(Path(path), result)
