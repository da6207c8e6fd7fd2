"""`table`."""

import contextlib
from pathlib import Path

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import print_summary, print_table
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content


def _listed(texts: tuple[str, ...]) -> list[str]:
    return [word for text in texts for word in text.split(",") if word.strip()]


@click.command()
@click.argument("paths", metavar="STUDY...", type=options.PATH, nargs=-1, required=True)
@option(
    "--by",
    multiple=True,
    metavar="KEY,KEY",
    help="The settings that make a row; by default all that differ, but for the seeds.",
)
@option(
    "--metrics",
    multiple=True,
    metavar="NAME,NAME",
    help="Of error, psnr, ssim, permittivity-error, seconds, misfit, eta-chi, eta-phi and "
    "iterations. By default error, psnr, ssim and seconds; for CSV and JSON, all.",
)
@options.where
@options.output("The table to write: .csv, .md or .tex. It is printed too.", False)
@options.as_json
@options.quiet
def table(
    paths: tuple[Path, ...],
    by: tuple[str, ...],
    metrics: tuple[str, ...],
    where: tuple[str, ...],
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """The mean and the standard deviation of the runs' scores, with their failures counted.

    A STUDY is a sweep's folder, or a result.

    \b
    Examples:
      dctmc table study --by solver.method,target.contrast -o table.csv
      dctmc table study --where noise.level=0.05 --metrics error,seconds -o table.tex
    """
    from dctmc_cli.studies.runs import METRICS, known_metric, read_runs
    from dctmc_cli.studies.statistics import grouped, table_keys
    from dctmc_cli.studies.tables import USUAL, WRITERS, Table

    if output and output.suffix.lower() not in WRITERS:
        raise InputError(f"{output}: a table's name must end in one of {', '.join(WRITERS)}")
    asked = list(dict.fromkeys(known_metric("--metrics", name) for name in _listed(metrics)))
    with new_output(output, force, paths) if output else contextlib.nullcontext():
        runs = read_runs(paths, where)
        groups = grouped(runs, keys := table_keys(runs, _listed(by)))
        whole, brief = (Table(keys, groups, asked or usual) for usual in (METRICS, USUAL))
        if output:
            suffix = output.suffix.lower()
            replace_content(output, WRITERS[suffix](whole if suffix == ".csv" else brief))
    if as_json:
        print_summary({"rows": whole.rows()}, True)
    else:
        header, *lines = brief.cells()
        print_table(header, lines)
