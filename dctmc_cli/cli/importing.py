"""`import`, and the YAML file that may hold its flags."""

from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import print_summary
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output
from dctmc_cli.importing.formats.flags import GROUPS, OPTIONS, converted

_TITLES = {name.split("/")[0]: title for title, flags in GROUPS.items() for name, _ in flags}
_IMAGES = ["images", "phase", "intensity", "holograms", "amplitude"]
#: The flags that name a variable.
_VARIABLES = ["scattered", "total", "incident", "sources", "detectors", "wavenumbers"]
_VARIABLES += [
    "frequencies",
    "errors",
    "traces",
    "histograms",
    *_IMAGES,
    "dark",
    "illumination",
    "angles",
]
#: Flags that say one thing in different ways: one on the command line silences the file's others.
_RIVALS = [{"sample_rate", "time_step", "times"}, {"at", "band"}, {"reference", "calibrate"}]


class _Grouped(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                sections.setdefault(_TITLES.get(param.opts[0], "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _instrument(path: Path, ctx: click.Context) -> dict[str, Any]:
    """The file's flags, less those that the command line gives. Its paths start beside it."""
    from dctmc_cli import limits
    from dctmc_cli.config.yaml_reader import parse_yaml
    from dctmc_cli.text import read_text, suggestion

    document, lines = parse_yaml(read_text(path, limits.CONFIG_BYTES), str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path}: must hold flags as keys, as in wave-speed: 1480")
    typed = click.core.ParameterSource.COMMANDLINE
    given, found = {name for name in OPTIONS if ctx.get_parameter_source(name) == typed}, {}
    given |= {name for group in _RIVALS if group & given for name in group}
    for key, value in document.items():
        where = f"{path}, line {lines.get((key,), 1)}: {key}"
        if (name := key.lstrip("-").replace("-", "_")) not in OPTIONS:
            hint = suggestion(name.replace("_", "-"), [flag[2:] for flag in _TITLES])
            raise InputError(f"{where}: is no flag of `dctmc import`; {hint}")
        try:
            if name not in given and value is not None:
                found[name] = own = converted(name, value)
                if "FILE" in (OPTIONS[name].metavar or "") and (path.parent / own).exists():
                    found[name] = str(path.parent / own)
        except click.BadParameter as error:
            raise InputError(f"{where}: {error.message}") from None
    return found


@click.command("import", cls=_Grouped)
@click.argument("paths", metavar="FILE...", type=options.PATH, nargs=-1)
@options.output("The data file to write.")
@option(
    "--instrument",
    type=options.PATH,
    metavar="FILE.yaml",
    help="Any of the flags below, as keys; the command line wins.",
)
@options.as_json
@options.quiet
@options.stacked(*(option(name, **own) for flags in GROUPS.values() for name, own in flags))
def import_(
    paths: tuple[Path, ...],
    output: Path,
    force: bool,
    as_json: bool,
    instrument: Path | None,
    **flags: Any,
) -> None:
    """Convert one scan, from a file, several files or a folder.

    It reads NumPy, MATLAB, HDF5, CSV, Excel, Touchstone, SEG-Y, Seismic Unix, SEG-2, MALÅ,
    k-Wave, gprMax, Institut Fresnel, SNIRF, TIFF and qpimage files. `dctmc info FILE` suggests
    the flags.

    \b
    Examples:
      dctmc import scan.mat -o scan.h5 --scattered Es --time-convention plus
      dctmc import scan.csv -o scan.h5 --length-unit mm --wave-speed 1480
      dctmc import shots/ -o scan.h5 --instrument ring.yaml --reference water/
      dctmc import scan.s24p -o scan.h5 --positions xy.csv --reference air.s24p --wave-speed 3e8
      dctmc import shots.sgy -o shots.h5 --wave-speed 2200 --band 40:200
      dctmc import --phase phase.tif -o cell.h5 --instrument microscope.yaml
      dctmc import series.h5 -o cell.h5 --angles angles.txt
    """
    from dctmc_cli.files.data_file import store_data
    from dctmc_cli.importing.raw import ImportOptions
    from dctmc_cli.importing.scans import import_file
    from dctmc_cli.runner.inspection.describe import describe_data

    flags |= _instrument(instrument, click.get_current_context()) if instrument else {}
    names = {name: given for name in _VARIABLES if (given := flags.pop(name)) is not None}
    # Images that their own flag names need not be named again.
    stacks = [Path(names[key]) for key in _IMAGES if key in names and Path(names[key]).exists()]
    if not (paths := paths or tuple(stacks[:1])):
        missing = next((names[key] for key in _IMAGES if key in names), None)
        if missing:
            raise InputError(
                f"{missing}: is no file; check the path, or give the FILE that holds it"
            )
        raise click.UsageError("Missing argument 'FILE...'.")
    if (text := flags["permittivity"]) is not None:
        from dctmc_cli.config.materials import checked_material

        flags["permittivity"] = checked_material(text, "--permittivity")
    given = ImportOptions(names, **flags)
    inside = [own for path in paths if path.is_dir() for own in path.iterdir()]
    with new_output(output, force, [*paths, *inside, *given.files(), *filter(None, [instrument])]):
        data = import_file(paths, given)
        store_data(output, data)
        facts = {"format": data.config["import"]["format"]} | describe_data(data, output)
    print_summary(facts | {"output": str(output)}, as_json)
