"""`import`: its flags, in groups, and the YAML file that may hold them."""

import json
from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import POSITIVE, Names, Parsed
from dctmc_cli.cli.terminal import print_summary
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output

Flag = tuple[str, dict[str, Any]]


def _flag(name: str, kind: Any, help: str, **more: Any) -> Flag:
    """`kind` is a type, or the word that stands for any text, or None for a switch."""
    shown = {"metavar": kind} if isinstance(kind, str) else {"type": kind}
    return name, ({"is_flag": True} if kind is None else shown) | {"help": help} | more


def _gate(text: str) -> str | tuple[float, float]:
    if text.lower() in ("auto", "none"):
        return text.lower()
    ends = [abs(options.finite(word)) for word in text.split(":")]
    if len(ends) != 2 or not sum(ends):
        raise ValueError(f"{text!r} is not a gate; give auto, none, or seconds as in 20e-6:80e-6")
    return ends[0], ends[1]


def _offsets(text: str) -> tuple[float, ...]:
    if len(words := text.split(",")) != 2:
        raise ValueError(f"{text!r} is not two numbers; give them as in 0.5,0.53")
    return tuple(map(options.finite, words))


_EITHER = "NAME_OR_FILE"
_GROUPS: dict[str, list[Flag]] = {
    "Variables, in NumPy, MATLAB and HDF5 files": [
        *(_flag(f"--{n}", "NAME", f"The {n} field.") for n in ("scattered", "total", "incident")),
        *(_flag(f"--{n}", _EITHER, f"The {n}' positions.") for n in ("sources", "detectors")),
        *(_flag(f"--{n}", _EITHER, f"The {n}.") for n in ("wavenumbers", "frequencies")),
        _flag("--traces", "NAME", "The traces."),
        _flag(
            "--pairs",
            _EITHER,
            "For a list of traces or fields: each one's source and detector, numbered from 0 or "
            "from 1. Two variables are given as in tx,rx.",
        ),
        _flag(
            "--axes",
            "ORDER",
            "The axes, as letters: frequency, detector, source, pair, time, and c for (I, Q). The "
            "default is fds. For images: view, y, x, and n for the scans of a time lapse; vyx.",
        ),
    ],
    "Time traces": [
        _flag("--sample-rate", "HZ_OR_NAME", "A number, or a variable."),
        _flag("--time-step", "SECONDS_OR_NAME", "Or the step between samples."),
        _flag("--times", _EITHER, "Or the time of each sample."),
        _flag("--start-time", Parsed("seconds", options.finite), "Of the first sample."),
        _flag("--carrier", "HZ_OR_NAME", "The traces were demodulated at this frequency."),
        _flag(
            "--gate",
            Parsed("auto|none|BEFORE:AFTER", _gate),
            "The seconds to keep around each direct arrival. By default only crosstalk, and "
            "echoes that the reference shows, are shut out.",
        ),
        _flag("--time-gain", _EITHER, "In dB for each sample; it is undone."),
    ],
    "Surveys in the ground": [
        _flag(
            "--picks",
            "FILE",
            "The first arrivals: a trace's number from 1, its time, and perhaps its error; or "
            "auto, or none. Between two wells they are picked if no direct wave follows "
            "--wave-speed.",
        ),
        _flag("--well-distance", POSITIVE, "For MALÅ's files, in metres."),
        _flag(
            "--antenna-offsets",
            Parsed("SOURCE,RECEIVER", _offsets),
            "How far each antenna's middle is below its listed depth.",
        ),
    ],
    "Frequencies": [
        _flag(
            "--at",
            Parsed("F1,F2,…", options.numbers),
            "Those to keep; of traces, by default a few that span the signal.",
            default=(),
        ),
        _flag("--band", Parsed("LOW:HIGH", options.band), "The range to keep."),
        _flag(
            "--frequency-unit",
            Names("hz", "khz", "mhz", "ghz", "thz"),
            "The file's unit, and that of --at and --band; Hz by default.",
        ),
    ],
    "Transducers": [
        _flag("--positions", "FILE", "A table of x, y and perhaps z for each channel."),
        _flag(
            "--length-unit",
            Names("km", "m", "cm", "mm", "um", "nm"),
            "The file's unit; the data are stored in metres.",
        ),
        _flag("--dimensions", click.IntRange(2, 3), "For positions with a constant coordinate."),
        _flag("--plane-waves", None, "The sources are directions of plane waves."),
        _flag(
            "--spreading",
            Names("2d", "3d"),
            "How the real sources' waves spread, where the image is 2D.",
        ),
        _flag("--element-width", POSITIVE, "Of flat faces that look at the array's centre."),
        _flag(
            "--orientations",
            _EITHER,
            "In 3D, the antennas are dipoles along these vectors, and the field is a vector.",
        ),
        _flag("--source-orientations", _EITHER, "Or those of the sources, or their polarisations."),
        _flag("--detector-orientations", _EITHER, "And those of the detectors."),
        _flag(
            "--polarization",
            Names("tm", "te"),
            "Of microwaves in 2D; for te, the field is the magnetic one.",
        ),
    ],
    "Calibration": [
        _flag(
            "--reference",
            "FILE",
            "The same scan without the target; it may be a folder. "
            "For images it may be one frame, or a variable.",
        ),
        _flag(
            "--baseline",
            "FILE",
            "Another scan of the same sample, to be subtracted. The image is the change.",
        ),
        _flag(
            "--echoes/--no-echoes",
            None,
            "Whether the scan holds only echoes, and no direct wave. By default a linear array's "
            "traces are tested for that.",
            default=None,
        ),
        _flag(
            "--calibrate",
            Names("none", "frequency", "source", "fit"),
            "Scale so that the incident field matches the model, or have the inversion fit the "
            "calibration. Traces and Touchstone files with no --reference are fitted.",
        ),
        _flag(
            "--green",
            Names("dctmc", "standard", "unit"),
            "A source's field: 4πk² times the standard one (the default), e^(ikr)/4πr or "
            "(i/4)H0(kr); unit is e^(ikr)/r or H0(kr).",
            default="dctmc",
        ),
        _flag(
            "--time-convention",
            Names("minus", "plus"),
            "The sign in the file's exp(±iwt); minus, except for Touchstone and Institut Fresnel "
            "files. For holograms it states the sideband: minus if the sample is denser than its "
            "medium, and plus if rarer.",
        ),
        _flag("--magnitude-only", None, "The values have no phase."),
        _flag(
            "--screening/--no-screening",
            None,
            "Leave out exact zeros, dead and loud channels, and bins of pure noise.",
            default=True,
        ),
    ],
    "The background": [
        _flag("--wave-speed", POSITIVE, "In m/s, if the unit of length is known."),
        _flag(
            "--permittivity",
            "VALUE",
            "Or, for microwaves, its permittivity over the vacuum's: a number, or as in "
            "'{infinite: 6, step: 14, time: 40e-12, conductivity: 0.2}'.",
        ),
        _flag("--q", POSITIVE, "Its quality factor."),
        _flag("--db-per-cm-mhz", POSITIVE, "Or its attenuation at 1 MHz."),
        _flag(
            "--absorption-exponent",
            click.FloatRange(0, 3, True),
            "That goes as the frequency to this power; 1 by default.",
        ),
        _flag("--conductivity", POSITIVE, "Or its conductivity, in S/m."),
    ],
    "A microscope's images": [
        _flag(
            "--images",
            _EITHER,
            "Complex fields over the incident one, as (view, y, x) or (view, x).",
        ),
        _flag("--phase", _EITHER, "Or their phase, in radians."),
        _flag("--amplitude", _EITHER, "With --phase, their amplitude; it may be left out."),
        _flag("--intensity", _EITHER, "Or |total/incident|², with no phase."),
        _flag("--holograms", _EITHER, "Or raw off-axis holograms; the carrier is found."),
        _flag("--dark", _EITHER, "Counts without light: one frame, or one for each view."),
        _flag("--phase-scale", POSITIVE, "The radians of one grey level of --phase."),
        _flag("--scan", click.IntRange(0), "Which scan of a time lapse, from 0."),
        _flag("--illumination", _EITHER, "The light's unit vector for each view; +z by default."),
        _flag("--angles", _EITHER, "How far the sample is turned in each view."),
        _flag("--angle-unit", Names("rad", "deg"), "Radians by default."),
        _flag("--rotation-axis", Parsed("X,Y,Z", options.direction), "0,1,0 by default."),
        _flag("--wavelength", POSITIVE, "Of the light, in vacuum."),
        _flag("--medium-index", POSITIVE, "Of the background."),
        _flag("--pixel-size", POSITIVE, "In the sample's space."),
        _flag("--aperture", POSITIVE, "The numerical aperture."),
        _flag("--focus", Parsed("number", options.finite), "The z in focus; 0 by default."),
    ],
    "Text files": [
        _flag("--encoding", "NAME", "If it is not recognised."),
        _flag("--decimal", Names("point", "comma"), "If it is ambiguous."),
    ],
}
_KEYS = {name.split("/")[0][2:]: group for group, flags in _GROUPS.items() for name, _ in flags}
#: The flags that name a variable.
_VARIABLES = [
    "scattered",
    "total",
    "incident",
    "sources",
    "detectors",
    "wavenumbers",
    "frequencies",
]
_IMAGES = ["images", "phase", "intensity", "holograms", "amplitude"]
_VARIABLES += ["traces", *_IMAGES, "dark", "illumination", "angles"]
#: Flags that say one thing in different ways: one on the command line silences the file's others.
_RIVALS = [{"sample_rate", "time_step", "times"}, {"at", "band"}, {"reference", "calibrate"}]


class _Grouped(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                sections.setdefault(_KEYS.get(param.opts[0][2:], "Options"), []).append(record)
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
    params, found = {param.name: param for param in ctx.command.params}, {}
    given = {
        n
        for n in params
        if n and ctx.get_parameter_source(n) == click.core.ParameterSource.COMMANDLINE
    }
    given |= {name for group in _RIVALS if group & given for name in group}
    for key, value in document.items():
        flag, where = (
            key.lstrip("-").replace("_", "-"),
            f"{path}, line {lines.get((key,), 1)}: {key}",
        )
        if flag not in _KEYS:
            raise InputError(f"{where}: is no flag of `dctmc import`; {suggestion(flag, _KEYS)}")
        param, parts = (
            params[name := flag.replace("-", "_")],
            value if isinstance(value, list) else [value],
        )
        text = (":" if flag in ("band", "gate") else ",").join(map(str, parts))
        text = json.dumps(value) if isinstance(value, dict) else text
        if param.metavar in ("FILE", _EITHER) and (path.parent / text).exists():
            text = str(path.parent / text)
        try:
            if name not in given and value is not None:
                found[name] = param.type.convert(text, param, ctx)
        except click.BadParameter as error:
            raise InputError(f"{where}: {error.message}") from None
    return found


@click.command("import", cls=_Grouped)
@click.argument("paths", metavar="FILE...", type=options.PATH, nargs=-1)
@options.output("The data file to write.")
@click.option(
    "--instrument",
    type=options.PATH,
    metavar="FILE.yaml",
    help="Any of the flags below, as keys; the command line wins.",
)
@options.as_json
@options.quiet
@options.stacked(*(click.option(name, **own) for flags in _GROUPS.values() for name, own in flags))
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
    k-Wave, gprMax, Institut Fresnel, TIFF and qpimage files. `dctmc info FILE` suggests the flags.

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
    from dctmc_cli.config.materials import checked_material
    from dctmc_cli.config.yaml_reader import parse_yaml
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
        flags["permittivity"] = checked_material(
            parse_yaml(text, "--permittivity")[0], "--permittivity"
        )
    given = ImportOptions(names, **flags)
    inside = [own for path in paths if path.is_dir() for own in path.iterdir()]
    with new_output(output, force, [*paths, *inside, *given.files(), *filter(None, [instrument])]):
        data = import_file(paths, given)
        store_data(output, data)
    facts = {"format": data.config["import"]["format"]} | describe_data(data)
    print_summary(facts | {"output": str(output)}, as_json)
