"""`init`, `example`, `info`, `measure`, `schema` and `completion`: the commands around a run."""

import json
from dataclasses import asdict
from importlib import resources
from pathlib import Path

import click
from click.shell_completion import get_completion_class

from dctmc_cli.cli import options
from dctmc_cli.cli.terminal import print_summary
from dctmc_cli.files.output import new_output, replace_content
from dctmc_cli.text import rounded_to_error


@click.command()
@click.argument("path", type=options.PATH, default="dctmc.yaml")
@click.option("-o", "--output", type=options.PATH, help="The same as PATH.")
@click.option("--force", is_flag=True, help="Replace what exists.")
@click.option("--data", type=options.PATH, help="Write just a grid that suits this data file.")
def init(path: Path, output: Path | None, force: bool, data: Path | None) -> None:
    """Write a commented starter config, by default to dctmc.yaml.

    \b
    Examples:
      dctmc init experiment.yaml && dctmc run experiment.yaml -o out
      dctmc init grid.yaml --data scan.h5 && dctmc invert grid.yaml --data scan.h5 -o result.h5
    """
    path = output or path
    with new_output(path, force, [data] if data else []):
        if data is None:
            text = (resources.files("dctmc_cli.config") / "starter.yaml").read_bytes()
        else:
            from dctmc_cli.files.dataset import read_data
            from dctmc_cli.runner.inspection.suggestion import suggest_config

            text = suggest_config(read_data(data)).encode()
        replace_content(path, text)
    click.echo(path)


@click.command()
@click.argument("name", type=options.Names("ring", "cell", "antennas", "wells"))
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--force", is_flag=True, help="Replace what exists.")
@options.quiet
def example(name: str, folder: Path, force: bool) -> None:
    """Write a small scan, as its instrument would have saved it, with its truth and a run.sh.

    \b
      ring      ultrasound traces from a ring
      cell      a TIFF stack from a phase microscope
      antennas  Touchstone files from a network analyser
      wells     SEG-Y from a cross-well survey

    \b
    Example:
      dctmc example ring ring && sh ring/run.sh
    """
    from dctmc_cli.cli.terminal import status_line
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
    """Describe a data file, a result, a config, or a file that can be imported.

    For a config this includes the phase shift through the target: from about pi/2 on, the
    problem is strongly nonlinear.

    \b
    Example:
      dctmc info result.h5 --json
    """
    from dctmc_cli import api
    from dctmc_cli.runner.inspection.describe import (
        describe_config,
        describe_file,
        describe_foreign,
        is_config,
    )

    facts = describe_foreign(path) or (
        describe_config(api.load_config(path, overrides))
        if is_config(path)
        else describe_file(path)
    )
    print_summary(facts, as_json)


@click.command()
@click.argument("path", metavar="RESULT", type=options.PATH)
@click.option(
    "--region",
    metavar="SHAPE_OR_FILE",
    required=True,
    help="A shape as in a config, or a mask in a .npy, .npz, .mat, HDF5 or TIFF file.",
)
@options.quantity
@options.as_json
@options.quiet
def measure(
    path: Path, region: str, quantity: str | None, wave_speed: float | None, as_json: bool
) -> None:
    """Give the mean of a quantity over a region, with one standard deviation of that mean.

    \b
    Example:
      dctmc measure result.h5 --quantity wave-speed \\
        --region '{kind: sphere, center: [0.01, 0], radius: 0.004}'
    """
    from dctmc_cli import api
    from dctmc_cli.cli.terminal import log

    result = api.read_result(path)
    facts = api.measure(result, region, quantity, wave_speed)
    if result.exit_code:
        log.warning("%s is %s: %s", path, result.status, result.reason)
    caveats = [asdict(caveat) for caveat in result.caveats]
    if not as_json and facts["sigma"]:
        facts["mean"], facts["sigma"] = rounded_to_error(facts["mean"], facts["sigma"])
    print_summary(facts | {"status": result.status, "caveats": caveats}, as_json)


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
@click.argument("shell", type=options.Names("bash", "zsh", "fish"))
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
