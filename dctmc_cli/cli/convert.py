"""`import` and `export`."""

from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.terminal import print_summary
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output, replace_content

_VARIABLES = (
    "scattered",
    "total",
    "incident",
    "sources",
    "detectors",
    "wavenumbers",
    "frequencies",
    "traces",
)
_variable_flags = options.stacked(
    *(
        click.option(
            f"--{name}",
            metavar="NAME",
            help=f"The variable that holds the {name}{' field' * (i < 3)}.",
        )
        for i, name in enumerate(_VARIABLES)
    )
)

_STACKS = {
    "images": "Complex fields over the incident one, as (view, y, x) or (view, x).",
    "phase": "Or their phase, in radians.",
    "amplitude": "With --phase, their amplitude; it may be left out.",
    "intensity": "Or |total/incident|², with no phase.",
    "illumination": "The light's unit vector for each view; +z by default.",
    "angles": "How far the sample is turned in each view.",
}
_image_flags = options.stacked(
    *(
        click.option(f"--{name}", metavar="NAME_OR_FILE", help=text)
        for name, text in _STACKS.items()
    ),
    click.option("--angle-unit", type=options.Names("rad", "deg"), help="Radians by default."),
    click.option(
        "--rotation-axis", type=options.Parsed("X,Y,Z", options.direction), help="0,1,0 by default."
    ),
    click.option("--wavelength", type=options.POSITIVE, help="Of the light, in vacuum."),
    click.option("--medium-index", type=options.POSITIVE, help="Of the background."),
    click.option("--pixel-size", type=options.POSITIVE, help="In the sample's space."),
    click.option("--aperture", type=options.POSITIVE, help="The numerical aperture."),
    click.option(
        "--focus",
        type=options.Parsed("number", options.finite),
        help="The z in focus; 0 by default.",
    ),
)


@click.command("import")
@click.argument("path", metavar="FILE", type=options.PATH)
@options.output("The data file to write.")
@_variable_flags
@click.option(
    "--axes",
    metavar="ORDER",
    help="The field's axes, as letters; the default is fds: frequency, detector, source. "
    "For traces, t is time.",
)
@click.option("--sample-rate", metavar="HZ_OR_NAME", help="Of the traces: a number, or a variable.")
@click.option("--start-time", type=float, help="Of the traces' first sample, in seconds.")
@click.option(
    "--at",
    type=options.Parsed("F1,F2,…", options.numbers),
    default=(),
    help="The frequencies to keep; of traces, by default a few that span the signal.",
)
@click.option("--band", type=options.Parsed("LOW:HIGH", options.band), help="The range to keep.")
@click.option("--positions", metavar="FILE", help="A table of x, y and perhaps z for each channel.")
@click.option("--reference", metavar="FILE", help="The same scan without the target, to calibrate.")
@click.option(
    "--dimensions", type=click.IntRange(2, 3), help="For positions with a constant coordinate."
)
@click.option(
    "--time-convention",
    type=options.Names("minus", "plus"),
    help="The sign in the file's exp(±iwt); minus, except for Institut Fresnel files.",
)
@click.option(
    "--length-unit",
    type=options.Names("km", "m", "cm", "mm", "um", "nm"),
    help="The file's unit; the data are stored in metres.",
)
@click.option(
    "--frequency-unit",
    type=options.Names("hz", "khz", "mhz", "ghz", "thz"),
    help="The file's unit, and that of --at and --band; Hz by default.",
)
@click.option(
    "--wave-speed",
    type=options.POSITIVE,
    help="The background's; in m/s if the unit of length is known.",
)
@click.option(
    "--green",
    type=options.Names("dctmc", "standard", "unit"),
    default="dctmc",
    show_default=True,
    help="A source's field: 4πk² times the standard one, e^(ikr)/4πr or (i/4)H0(kr); unit is "
    "e^(ikr)/r or H0(kr).",
)
@click.option(
    "--calibrate",
    type=options.Names("none", "frequency", "source", "fit"),
    help="Scale so that the incident field matches the model, or have the inversion fit the "
    "calibration. Traces and Touchstone files with no --reference are fitted.",
)
@click.option(
    "--polarization",
    type=options.Names("tm", "te"),
    help="Of microwaves in 2D; for te, the field is the magnetic one.",
)
@click.option("--q", type=options.POSITIVE, help="The background's quality factor.")
@click.option("--db-per-cm-mhz", type=options.POSITIVE, help="Or its attenuation at 1 MHz.")
@click.option(
    "--absorption-exponent",
    type=click.FloatRange(0, 3, True),
    help="That goes as the frequency to this power; 1 by default.",
)
@click.option("--conductivity", type=options.POSITIVE, help="Or its conductivity, in S/m.")
@click.option("--plane-waves", is_flag=True, help="The sources are directions of plane waves.")
@click.option(
    "--screening/--no-screening",
    default=True,
    help="Leave out exact zeros, dead and loud channels, and bins of pure noise.",
)
@_image_flags
@click.option("--encoding", help="Of a text file, if it is not recognised.")
@click.option(
    "--decimal", type=options.Names("point", "comma"), help="Of a text file, if it is ambiguous."
)
@options.as_json
@options.quiet
def import_(path: Path, output: Path, force: bool, as_json: bool, **flags: Any) -> None:
    """Convert NumPy, MATLAB, HDF5, CSV, Excel, Touchstone, SEG-Y, Fresnel, TIFF or qpimage files.

    \b
    Examples:
      dctmc import FoamDielExtTM.exp -o foam.h5
      dctmc import scan.mat -o scan.h5 --scattered Es --time-convention plus
      dctmc import scan.csv -o scan.h5 --length-unit mm --wave-speed 1480
      dctmc import scan.s24p -o scan.h5 --positions xy.csv --reference air.s24p --wave-speed 3e8
      dctmc import shots.sgy -o shots.h5 --wave-speed 2200 --band 40:200
      dctmc import series.h5 -o cell.h5 --angles angles.txt
    """
    from dctmc_cli.files.dataset import store_data
    from dctmc_cli.files.importing import import_file
    from dctmc_cli.files.importing.raw import ImportOptions
    from dctmc_cli.runner.inspection.describe import describe_data

    names = {
        name: given for name in (*_VARIABLES, *_STACKS) if (given := flags.pop(name)) is not None
    }
    others = flags["positions"], flags["reference"], *map(names.get, _STACKS)
    with new_output(output, force, [path, *(Path(name) for name in others if name)]):
        data = import_file(path, ImportOptions(names, **flags))
        store_data(output, data)
    facts = {"format": data.config["import"]["format"]} | describe_data(data)
    print_summary(facts | {"output": str(output)}, as_json)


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
