"""The public Python interface. docs/python.md shows it in use.

Whatever is not named here may change between releases.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.config import plugins
from dctmc_cli.config.loading import load_config
from dctmc_cli.config.schema import Config
from dctmc_cli.errors import DctmcError, InputError, Interrupted
from dctmc_cli.files.data_file import read_data, store_data
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.output import new_output
from dctmc_cli.files.result_file import store_result
from dctmc_cli.importing.in_memory import from_arrays, from_images, from_traces
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.operator.linearization import Linearization
from dctmc_cli.plugins.matrices import PaperMatrices
from dctmc_cli.plugins.plugin import Kind
from dctmc_cli.plugins.problem import SolverProblem
from dctmc_cli.runner.arguments import (
    ConfigLike,
    DataLike,
    ResultLike,
    as_config,
    as_data,
    as_result,
)
from dctmc_cli.runner.experiment.appraising import appraise
from dctmc_cli.runner.experiment.difference import difference
from dctmc_cli.runner.experiment.inversion import invert
from dctmc_cli.runner.experiment.job import JobOptions, invert_to_file
from dctmc_cli.runner.experiment.learning import learn
from dctmc_cli.runner.experiment.simulation import simulate
from dctmc_cli.runner.inspection.regions import measure, measure_labels
from dctmc_cli.runner.result import Result, read_result
from dctmc_cli.runner.setup.posing import forward_operator
from dctmc_cli.signals import postponed
from dctmc_cli.text import PathLike, as_path

__all__ = [
    "Caveat",
    "Config",
    "Dataset",
    "DctmcError",
    "ForwardOperator",
    "InputError",
    "Interrupted",
    "JobOptions",
    "Linearization",
    "PaperMatrices",
    "Result",
    "SolverProblem",
    "appraise",
    "difference",
    "from_arrays",
    "from_images",
    "from_traces",
    "invert",
    "invert_to_file",
    "learn",
    "load_config",
    "measure",
    "measure_labels",
    "operator",
    "prior",
    "read_data",
    "read_result",
    "simulate",
    "solver",
    "write_data",
    "write_result",
]

Function = TypeVar("Function", bound=Callable[..., Any])


def _registering(
    kind: Kind, name: str, version: str | None, **traits: Any
) -> Callable[[Function], Function]:
    if not isinstance(name, str):
        raise InputError(f'name: a {kind} needs one; write @api.{kind}("name")')

    def register(function: Function) -> Function:
        plugins.register(kind, name, function, version, **traits)
        return function

    return register


def solver(
    name: str, *, version: str | None = None, matrices: bool = False
) -> Callable[[Function], Function]:
    """A decorator that makes `function(problem, **options)` a choice for `solver.method`.

    The function gets a `SolverProblem` and `solver.options`. It yields each iterate: a model as the
    operator takes it, or (model, misfit) to save the forward solve for that row of the history.

    Args:
        name: For configs, tables and figures.
        version: Stands for the code in a result's fingerprint. By default its file's source does.
        matrices: Whether it needs A, B and Γ, so that a scan without them is refused at once.
    """
    return _registering("solver", name, version, matrices=matrices)


def prior(
    name: str, *, version: str | None = None, value: Callable[[Any], float] | None = None
) -> Callable[[Function], Function]:
    """A decorator that makes `function(image, strength, **options)` a choice for `solver.prior`.

    The function is a denoiser, as for `invert`, unless a `value` is given.

    Args:
        name, version: As for `solver`.
        value: P(image), a functional that is not negative. The function is then its proximal map:
            it returns the u with the least strength·P(u) + ½‖u − image‖².
    """
    return _registering("prior", name, version, value=value)


def operator(
    config: ConfigLike, data: DataLike | None = None, *, device: str = "auto"
) -> ForwardOperator:
    """The forward model, with its derivatives.

    Args:
        config: Gives the grid and the medium.
        data: Gives the transducers and the frequencies. Without it, the config must.
        device: auto, cpu, cuda, cuda:N or torch-cpu. A tensor on a GPU is solved there anyway.

    Raises:
        InputError: If the grid does not suit the transducers, or does not fit in memory.
    """
    return forward_operator(as_config(config), None if data is None else as_data(data), device)


def write_data(path: PathLike, data: DataLike, *, force: bool = False) -> None:
    """Write a data file atomically. An existing file is replaced only with `force`.

    Raises:
        InputError: If the file exists, or cannot be written.
    """
    data = as_data(data)
    with postponed(), new_output(output := as_path("path", path), force):
        store_data(output, data)


def write_result(path: PathLike, result: ResultLike, *, force: bool = False) -> None:
    """Write a result file atomically. An existing file is replaced only with `force`.

    Raises:
        InputError: If the file exists, or cannot be written; or for a result from `at`.
    """
    if (result := as_result(result)).hertz is not None:
        raise InputError(
            "result: is the one that at() has made for another frequency; write the whole result, "
            "and call at() on what is read"
        )
    with postponed(), new_output(output := as_path("path", path), force):
        store_result(output, result)
