"""`init`, `example`, `info`, `measure`, `schema` and `completion`: the commands around a run."""

import json
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import Any

import click
from click.shell_completion import get_completion_class

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import log, print_summary, print_table, shown, status_line
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content
from dctmc_cli.flag_types import Names
from dctmc_cli.text import rounded_to_error


@click.command()
@click.argument("path", type=options.PATH, required=False)
@option("-o", "--output", type=options.PATH, help="The same as PATH.")
@options.force
@option("--data", type=options.PATH, help="Write just a grid that suits this data file.")
def init(path: Path | None, output: Path | None, force: bool, data: Path | None) -> None:
    """Write a commented starter config, or a grid for a scan; by default to dctmc.yaml.

    \b
    Examples:
      dctmc init experiment.yaml && dctmc run experiment.yaml -o out
      dctmc init grid.yaml --data scan.h5 && dctmc invert grid.yaml --data scan.h5 -o result.h5
    """
    if path and output and path != output:
        raise InputError(f"{path} and -o {output} both name the config to write; keep one")
    path = output or path or Path("dctmc.yaml")
    with new_output(path, force, [data] if data else []):
        if data is None:
            text = (resources.files("dctmc_cli.config") / "starter.yaml").read_bytes()
        else:
            from dctmc_cli.files.data_file import read_data
            from dctmc_cli.runner.inspection.suggestion import suggest_config

            text = suggest_config(read_data(data)).encode()
        replace_content(path, text)
    click.echo(path)


@click.command()
@click.argument(
    "name",
    metavar="NAME",
    type=Names("ring", "cell", "holograms", "antennas", "breast", "slab", "wells"),
)
@click.argument("folder", metavar="DIR", type=options.PATH)
@options.force
@options.quiet
def example(name: str, folder: Path, force: bool) -> None:
    """Write a small scan, as its instrument would have saved it, with its truth and a run.sh.

    \b
      ring       ultrasound traces from a ring
      cell       a TIFF stack from a phase microscope
      holograms  the same cell, in a camera's raw off-axis holograms
      antennas   Touchstone files from a network analyser
      breast     the same of a dispersive breast, among dipoles in 3D
      slab       modulated light through a slab of tissue
      wells      SEG-Y from a cross-well survey

    \b
    Example:
      dctmc example ring ring && sh ring/run.sh
    """
    from dctmc_cli.runner.examples import write_example

    with status_line() as show:
        show("simulating", True)
        paths = write_example(name, folder, force)
    click.echo("\n".join(map(str, paths)))


@click.command()
@click.argument("path", metavar="FILE", type=options.PATH)
@options.overrides
@options.as_json
@options.quiet
def info(path: Path, overrides: tuple[str, ...], as_json: bool) -> None:
    """Describe a data file, a result, a prior, a config, or a file that can be imported.

    For a config this includes the phase shift through the target: from about pi/2 on, the
    problem is strongly nonlinear.

    \b
    Example:
      dctmc info result.h5 --json
    """
    from dctmc_cli.runner.inspection.describe import describe

    print_summary(describe(path, overrides), as_json)


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    for value, error in (("mean", "sigma"), ("integral", "integral_sigma")):
        if row[error]:
            row = row | dict(
                zip((value, error), rounded_to_error(row[value], row[error]), strict=True)
            )
    return row


@click.command()
@click.argument("path", metavar="RESULT", type=options.PATH)
@option(
    "--region",
    metavar="SHAPE_OR_FILE",
    help="A shape as in a config, or a mask in a .npy, .npz, .mat, HDF5 or TIFF file.",
)
@option("--labels", type=options.PATH, help="Or such a file with a number for each region.")
@options.quantity
@options.as_json
@options.quiet
def measure(
    path: Path, region: str | None, labels: Path | None, as_json: bool, **flags: Any
) -> None:
    """Give a quantity's mean and integral over regions, each with one standard deviation.

    \b
    Examples:
      dctmc measure result.h5 --quantity wave-speed \\
        --region '{kind: sphere, center: [0.01, 0], radius: 0.004}'
      dctmc measure cell.h5 --quantity dry-mass --labels organelles.tif
    """
    from dctmc_cli.runner.inspection import regions
    from dctmc_cli.runner.result import read_result

    if (region is None) == (labels is None):
        raise click.UsageError("give either --region or --labels")
    result = read_result(path)
    rows = (
        regions.measure_labels(result, labels, **flags)
        if labels
        else [regions.measure(result, str(region), **flags)]
    )
    if result.exit_code:
        log.warning("%s is %s: %s", path, result.status, result.reason)
    rows = rows if as_json else [*map(_rounded, rows)]
    standing = {"length_unit": result.data.length_unit, "status": result.status}
    standing |= {"caveats": [asdict(caveat) for caveat in result.caveats]}  # type: ignore[dict-item]
    if not labels:
        print_summary(rows[0] | standing, as_json)
    elif as_json:
        print_summary({"quantity": rows[0]["quantity"], "labels": rows} | standing, as_json)
    else:
        for caveat in result.caveats:
            log.warning("%s", caveat.message)
        print_table([*rows[0]], [[*map(shown, row.values())] for row in rows])


@click.command()
def schema() -> None:
    """Print the JSON Schema of the config, for editors.

    \b
    Example:
      dctmc schema > dctmc.schema.json
    """
    from dctmc_cli.config.loading import json_schema

    click.echo(json.dumps(json_schema(), indent=2))


@click.command()
@click.argument("shell", type=Names("bash", "zsh", "fish"))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script for tab completion.

    \b
    Example:
      eval "$(dctmc completion bash)"
    """
    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(ctx.find_root().command, {}, "dctmc", "_DCTMC_COMPLETE").source())
