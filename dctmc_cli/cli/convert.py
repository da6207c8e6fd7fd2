"""`export`."""

from pathlib import Path

import click

from dctmc_cli.cli import options
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content


@click.command()
@click.argument("path", metavar="RESULT", type=options.PATH)
@options.output("The file to write: .npz, .mat, .vtk, .ome.tif, .tif, .nii or .nii.gz.")
@options.quantity
@options.quiet
def export(
    path: Path, output: Path, force: bool, quantity: str | None, wave_speed: float | None
) -> None:
    """Write a reconstruction for NumPy, MATLAB, ParaView, Fiji, napari or 3D Slicer.

    \b
    Example:
      dctmc export result.h5 -o speed.vtk --quantity wave-speed
    """
    from dctmc_cli import api
    from dctmc_cli.cli.terminal import log
    from dctmc_cli.files.export import EXPORTERS
    from dctmc_cli.files.quantities import Quantity

    if not (suffix := next(filter(output.name.lower().endswith, EXPORTERS), None)):
        raise InputError(f"{output}: the name must end in one of {', '.join(EXPORTERS)}")
    result = api.read_result(path)
    wanted = Quantity.of(quantity, result.calibrated, wave_speed, result.config)
    if result.exit_code:
        log.warning("%s is %s: %s", path, result.status, result.reason)
    with new_output(output, force, [path]):
        replace_content(output, EXPORTERS[suffix](result, wanted))
    click.echo(output)
