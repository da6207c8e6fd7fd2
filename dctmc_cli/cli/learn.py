"""`learn`."""

from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import print_summary, status_line

LINE = "step {steps:<7} error {error:<7.1%} {seconds_left:.0f} s left"


@click.command()
@options.config
@option(
    "--data",
    "data_path",
    type=options.PATH,
    required=True,
    help="Any scan with the acquisition, and about the noise, that the prior is for.",
)
@option(
    "--examples",
    type=options.PATH,
    required=True,
    help="Images of chi (count, x, y, ...) on the config's grid, or a set from simulate --count.",
)
@options.output("The prior's file, for solver.prior.")
@option(
    "--time-limit",
    type=options.SECONDS,
    default="10m",
    show_default=True,
    help="How long to learn for.",
)
@option("--resume", is_flag=True, help="Continue from the checkpoint, or from a finished prior.")
@option(
    "--checkpoint-every",
    type=options.SECONDS,
    default="60",
    show_default=True,
    help="Time between checkpoints.",
)
@options.threads
@options.device
@options.as_json
@options.quiet
def learn(
    config_path: Path,
    overrides: tuple[str, ...],
    data_path: Path,
    examples: Path,
    output: Path,
    threads: int | None,
    as_json: bool,
    **job: Any,
) -> None:
    """Learn a prior from example images of your specimens. It takes PyTorch.

    \b
    Example:
      dctmc learn grid.yaml --data scan.h5 --examples chi.npy -o prior.h5
      dctmc invert grid.yaml --data scan.h5 -o result.h5 --set solver.prior=prior.h5
    """
    from dctmc_cli import api
    from dctmc_cli.numerics.threads import set_thread_count

    if threads:
        set_thread_count(threads)
    config = api.load_config(config_path, overrides)
    with status_line() as show:
        job["progress"] = lambda row: show(LINE.format(**row), False)
        facts = api.learn(config, data_path, examples, output, **job)
    print_summary(facts | {"output": str(output)}, as_json)
