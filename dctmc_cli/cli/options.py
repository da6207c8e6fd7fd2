"""The flags that several commands share."""

import functools
import math
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dctmc_cli.cgroups import available_cores
from dctmc_cli.cli.repeats import Option
from dctmc_cli.cli.terminal import start_logging
from dctmc_cli.flag_types import POSITIVE, Names, Parsed
from dctmc_cli.memory import parse_bytes
from dctmc_cli.units import QUANTITY_NAMES

Decorator = Callable[[Any], Any]
option = functools.partial(click.option, cls=Option)
PATH = click.Path(path_type=Path, readable=False)


def stacked(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _seconds(text: str) -> float:
    if re.fullmatch(r"\d+:\d\d:\d\d", text):
        return sum(int(part) * 60.0**power for power, part in enumerate(text.split(":")[::-1]))
    factor = {"s": 1, "m": 60, "h": 3600}.get(text[-1:])
    try:
        seconds = float(text[:-1] if factor else text) * (factor or 1)
    except ValueError:
        seconds = -1
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{text!r} is not a duration; give seconds, or 30m, 2h or 1:30:00")
    return seconds


def limit_threads(count: int | None = None) -> int | None:
    """This comes before NumPy loads, so the environment is early enough to govern it."""
    usual = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    limits = [int(text) for name in usual if (text := os.environ.get(name, "")).isdecimal()]
    # BLAS counts the machine's cores, and knows nothing of a quota.
    quota = available_cores() if available_cores() < (os.cpu_count() or 1) else None
    if limit := count or min(filter(None, limits), default=quota):
        os.environ.update(dict.fromkeys(usual, str(limit)))
    return count


def output(description: str, required: bool = True) -> Decorator:
    return stacked(option("-o", "--output", type=PATH, required=required, help=description), force)


def _with_plugins(function: Callable[..., Any]) -> Callable[..., Any]:
    """They are loaded once all the flags are read, since they load NumPy."""

    @functools.wraps(function)
    def command(*arguments: Any, plugin_paths: tuple[Path, ...], **flags: Any) -> Any:
        if not plugin_paths:
            return function(*arguments, **flags)
        from dctmc_cli.config.plugins import read_files, use_files

        try:
            use_files(read_files(plugin_paths))
            return function(*arguments, **flags)
        finally:
            use_files({})

    return command


force = option("--force", is_flag=True, help="Replace what exists.")
overrides = stacked(
    option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY.PATH=VALUE",
        help="Override a key of the config; repeatable.",
    ),
    option(
        "--plugin",
        "plugin_paths",
        type=PATH,
        multiple=True,
        metavar="FILE.py",
        help="Run this file, whose solvers and priors the config may then name; repeatable.",
    ),
    _with_plugins,
)
config = stacked(click.argument("config_path", metavar="CONFIG", type=PATH), overrides)
where = option(
    "--where",
    multiple=True,
    metavar="KEY=VALUE",
    help="Only the runs with this value, or one of several with commas; repeatable.",
)
as_json = option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
quiet = option(
    "-q",
    "--quiet",
    is_flag=True,
    expose_value=False,
    callback=lambda ctx, param, value: start_logging(value),
    help="Show no progress or warnings.",
)
threads = option(
    "--threads",
    type=click.IntRange(1, 4096),
    callback=lambda ctx, param, count: limit_threads(count),
    help="How many to compute on; by default one for each core, or OMP_NUM_THREADS.",
)
device = option(
    "--device",
    default="auto",
    metavar="auto|cpu|cuda|cuda:N|torch-cpu",
    help="Where to compute. By default a GPU, if there is one and the problem gains from it.",
)
resources = stacked(
    threads,
    option(
        "--max-memory",
        type=Parsed("size", parse_bytes),
        help="Fit in this much, such as 4GB, or refuse.",
    ),
    device,
    option("--dry-run", is_flag=True, help="Print the plan, and compute nothing."),
)
SECONDS = Parsed("seconds", _seconds)
job = stacked(
    option(
        "--checkpoint-every",
        type=SECONDS,
        help="Time between checkpoints; 0 for every iteration. By default 60, and more on a grid "
        "of over 200³ voxels.",
    ),
    option("--resume", is_flag=True, help="Continue from the checkpoint, if there is one."),
    option(
        "--time-limit",
        "deadline",
        type=Parsed("seconds", lambda text: time.time() + _seconds(text)),
        help="Stop after this long, such as 90, 30m or 2h; save the best image as interrupted, and "
        "exit 3.",
    ),
    option("--start", type=PATH, help="An earlier result to start from, or a model file."),
    option("--strict", is_flag=True, help="Exit 3 if a result has a caveat."),
)
workers = stacked(
    option(
        "-j",
        "--jobs",
        type=click.IntRange(1, 1024),
        default=1,
        help="Processes on this machine, which share the shots, or a sweep's runs; 1 by default.",
    ),
    option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler's workers."),
)


def check_workers(jobs: int, scheduler: str | None) -> None:
    if scheduler and jobs > 1:
        raise click.UsageError("give either --jobs or --scheduler, not both")


quantity = stacked(
    option(
        "--quantity",
        "--as",
        type=Names(*QUANTITY_NAMES),
        help="By default chi; for a camera the index, for a stated permittivity the dielectric "
        "constant, for diffuse light the absorption, and for echoes the reflectivity, which "
        "reflectivity-db gives in decibels.",
    ),
    option(
        "--at",
        type=POSITIVE,
        metavar="HZ",
        help="The frequency, for dispersive materials; by default the highest.",
    ),
    option("--wave-speed", type=POSITIVE, help="The background's, if the file lacks it."),
    option(
        "--increment",
        type=POSITIVE,
        metavar="ML_PER_G",
        help="Of the refractive index, for dry-mass; 0.19 by default.",
    ),
)
