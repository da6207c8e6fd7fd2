"""`export` and `difference`: the commands that make a file from results."""

from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.terminal import log, print_summary
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content


def _data_export(path: Path, suffix: str, flags: dict[str, Any]) -> bytes:
    from dctmc_cli.files.data_export import data_variables
    from dctmc_cli.files.data_file import read_data
    from dctmc_cli.files.export import ARRAY_WRITERS
    from dctmc_cli.files.quantities import Quantity
    from dctmc_cli.files.sets import SceneSet, is_set, read_set

    if suffix not in ARRAY_WRITERS:
        raise InputError(f"{path}: holds data, and no image; export it as .npz or .mat")
    content = read_set(path) if is_set(path) else read_data(path)
    data = content.first if isinstance(content, SceneSet) else content
    if flags["at"] or (any(flags.values()) and data.truth is None):
        flag = "--at" if flags["at"] else "--quantity and the flags that go with it"
        raise InputError(f"{path}: holds data, which are written as they are; drop {flag}")
    name, speed = flags["quantity"] or "chi", flags["wave_speed"]
    quantity = Quantity.of(name, data, speed, increment=flags["increment"])
    return ARRAY_WRITERS[suffix](data_variables(content, quantity))


@click.command()
@click.argument("paths", metavar="FILE...", type=options.PATH, nargs=-1, required=True)
@options.output("The file to write: .npz, .mat, .vtk, .ome.tif, .tif, .nii, .nii.gz or .csv.")
@options.quantity
@options.quiet
def export(paths: tuple[Path, ...], output: Path, force: bool, **flags: Any) -> None:
    """Write a reconstruction for NumPy, MATLAB, ParaView, Fiji, napari or 3D Slicer.

    A .csv gets the error histories instead, of any number of results. A data file or a set of
    scenes is written as .npz or .mat, with its truth.

    \b
    Examples:
      dctmc export result.h5 -o speed.vtk --quantity wave-speed
      dctmc export study/*.h5 -o histories.csv
      dctmc export set.h5 -o set.mat --quantity permittivity
    """
    from dctmc_cli.files.export import EXPORTERS, warn_if_empty
    from dctmc_cli.files.result_file import is_result, read_result

    if not (suffix := next(filter(output.name.lower().endswith, [*EXPORTERS, ".csv"]), None)):
        raise InputError(f"{output}: the name must end in one of {', '.join(EXPORTERS)} or .csv")
    if suffix == ".csv" and any(flags.values()):
        raise InputError(f"{output}: holds no image; drop --quantity and the flags that go with it")
    if suffix != ".csv" and paths[1:]:
        raise InputError(f"{output}: holds one image; give one result, or a .csv for the histories")
    with new_output(output, force, paths):
        if suffix == ".csv":
            from dctmc_cli.files.tables import histories

            replace_content(output, histories(map(read_result, paths), paths))
        elif not is_result(paths[0]):
            replace_content(output, _data_export(paths[0], suffix, flags))
        else:
            result = read_result(paths[0]).at(flags["at"])
            wanted = result.quantity(flags["quantity"], flags["wave_speed"], flags["increment"])
            if result.exit_code:
                log.warning("%s is %s: %s", paths[0], result.status, result.reason)
            warn_if_empty(result, wanted)
            replace_content(output, EXPORTERS[suffix](result, wanted))
    click.echo(output)


@click.command()
@click.argument("first", metavar="A", type=options.PATH)
@click.argument("second", metavar="B", type=options.PATH)
@options.output("The result file to write.")
@options.as_json
@options.quiet
def difference(first: Path, second: Path, output: Path, force: bool, as_json: bool) -> None:
    """Write the change from result A to result B of one sample, with its own error bars.

    \b
    Example:
      dctmc difference before.h5 after.h5 -o change.h5 && dctmc plot slices change.h5
    """
    from dctmc_cli.files.result_file import store_result
    from dctmc_cli.runner.experiment.difference import difference as subtracted

    with new_output(output, force, [first, second]):
        change = subtracted(first, second)
        store_result(output, change)
    if change.exit_code:
        log.warning("%s", change.reason)
    print_summary(change.summary() | {"output": str(output)}, as_json)
    click.get_current_context().exit(change.exit_code)
