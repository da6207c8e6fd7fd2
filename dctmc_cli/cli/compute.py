"""`simulate`, `invert` and `run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import inversion_progress, print_summary, status_line
from dctmc_cli.errors import InputError

if TYPE_CHECKING:
    from dctmc_cli.api import Config, JobOptions, Result
    from dctmc_cli.runner.setup.posing import Posed

_COMMON = options.stacked(options.resources, options.as_json, options.quiet)


def _load(
    path: Path, overrides: tuple[str, ...], threads: int | None, start: Path | None = None
) -> tuple["Config", "Result | None"]:
    from dctmc_cli.config.loading import read_document
    from dctmc_cli.numerics.threads import set_thread_count
    from dctmc_cli.runner.result import read_result
    from dctmc_cli.runner.setup.model_files import with_start

    if path.suffix.lower() == ".h5":
        raise InputError(
            f"{path}: is no config; give a YAML file here (`dctmc init grid.yaml --data FILE` "
            "writes one for a scan)"
        )
    if threads:
        set_thread_count(threads)
    document, start = with_start(read_document(path).with_overrides(overrides), start)
    return document.check(), read_result(start) if start else None


def _job(flags: dict[str, Any], threads: int | None) -> "JobOptions":
    from dctmc_cli.runner.experiment.job import JobOptions

    options.check_workers(flags["jobs"], flags["scheduler"])
    return JobOptions(**flags, worker_threads=threads)


def _show_plan(posed: "Posed", as_json: bool) -> None:
    posed.warn_of_unused()
    print_summary(posed.summary(), as_json)


def _finish(result: "Result", output: Path, as_json: bool, strict: bool) -> None:
    summary = result.summary() | {"output": str(output)}
    # The plan's twenty lines would bury the verdict. `dctmc info` shows them.
    print_summary(summary if as_json else summary | {"plan": None}, as_json)
    if result.exit_code:
        click.echo(f"{result.status}: {result.reason}", err=True)
    click.get_current_context().exit(result.exit_code or 3 * (strict and bool(result.caveats)))


@click.command()
@options.config
@options.output("The data file to write.")
@option(
    "--count",
    type=click.IntRange(1, 10**8),
    help="Write a set of this many scenes of a random target, from its seed on.",
)
@_COMMON
def simulate(
    config_path: Path,
    overrides: tuple[str, ...],
    output: Path,
    force: bool,
    count: int | None,
    threads: int | None,
    max_memory: int | None,
    device: str,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Compute the data of a config's target.

    \b
    Examples:
      dctmc simulate experiment.yaml -o data.h5 --set noise.level=0.01
      dctmc simulate cylinders.yaml -o set.h5 --count 1000
    """
    from dctmc_cli.files.data_file import store_data
    from dctmc_cli.files.output import new_output
    from dctmc_cli.files.sets import store_set
    from dctmc_cli.runner.experiment import simulation
    from dctmc_cli.runner.experiment.scene_set import Scenes
    from dctmc_cli.runner.inspection.describe import describe_data

    config, _ = _load(config_path, overrides, threads)
    scenes = Scenes(config, count, max_memory, device) if count else None
    budget = (
        scenes.experiment if scenes else simulation.prepare(config, max_memory, device)
    ).budget
    if dry_run:
        print_summary(
            budget.summary(config.grid.build().refined(config.simulation.refine)), as_json
        )
        return
    inputs = [config_path, *config.files()]
    with new_output(output, force, inputs), status_line() as show:
        show("simulating", True)
        if scenes:
            found = scenes.simulated(lambda done: show(f"scene {done} of {count}", False))
            store_set(output, found)
            facts = {"scenes": count} | describe_data(found.first)
        else:
            data = simulation.simulate(config, max_memory=max_memory, device=device)
            store_data(output, data)
            facts = describe_data(data, output)
    print_summary(facts | {"output": str(output)}, as_json)


@click.command()
@options.config
@option("--data", "data_path", type=options.PATH, required=True, help="The data file.")
@options.output("The result file to write.")
@options.job
@options.workers
@_COMMON
def invert(
    config_path: Path,
    overrides: tuple[str, ...],
    data_path: Path,
    output: Path,
    start: Path | None,
    threads: int | None,
    dry_run: bool,
    as_json: bool,
    strict: bool,
    **job: Any,
) -> None:
    """Reconstruct a target from data.

    The config needs only a grid, which `dctmc init --data` writes.

    \b
    Examples:
      dctmc invert grid.yaml --data data.h5 -o result.h5
      dctmc invert grid.yaml --data data.h5 -o born.h5 --set solver.method=born
      dctmc invert grid.yaml --data data.h5 -o result.h5 --resume --time-limit 55m
      dctmc invert grid.yaml --data data.h5 -o result.h5 --jobs 8 --threads 1
    """
    from dctmc_cli.files.data_file import read_data
    from dctmc_cli.runner.experiment.job import invert_to_file
    from dctmc_cli.runner.setup.posing import pose

    config, earlier = _load(config_path, overrides, threads, start)
    data = read_data(data_path)
    if dry_run:
        _show_plan(pose(config, data, earlier, job["max_memory"], device=job["device"]), as_json)
        return
    with inversion_progress() as progress:
        result = invert_to_file(
            config, data, output, _job(job, threads), start=earlier, progress=progress
        )
    _finish(result, output, as_json, strict)


@click.command()
@options.config
@options.output("The folder for data.h5, result.h5, the figures and report.html.")
@options.job
@options.workers
@_COMMON
def run(
    config_path: Path,
    overrides: tuple[str, ...],
    output: Path,
    start: Path | None,
    threads: int | None,
    dry_run: bool,
    as_json: bool,
    strict: bool,
    **job: Any,
) -> None:
    """Simulate, invert and plot.

    \b
    Example:
      dctmc run experiment.yaml -o out --set target.contrast=1.75
    """
    from dctmc_cli.runner.experiment.folder import pose_experiment, run_experiment

    config, earlier = _load(config_path, overrides, threads, start)
    if dry_run:
        _show_plan(pose_experiment(config, earlier, job["max_memory"], job["device"]), as_json)
        return
    with inversion_progress() as progress:
        result = run_experiment(config, output, _job(job, threads), earlier, progress)
    _finish(result, output, as_json, strict)
