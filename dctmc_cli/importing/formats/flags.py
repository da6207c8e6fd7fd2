"""The flags of an import, for the command line, an instrument's file and the API's keywords.

The command line loads this before NumPy may load, so it must not import it.
"""

import json
from typing import Any

import click

from dctmc_cli.flag_types import POSITIVE, Names, Parsed, numbers
from dctmc_cli.units import FREQUENCY_UNITS, LENGTH_UNITS

Flag = tuple[str, dict[str, Any]]


def _flag(name: str, kind: Any, help: str, **more: Any) -> Flag:
    """`kind` is a type, or the word that stands for any text, or None for a switch."""
    shown = {"metavar": kind} if isinstance(kind, str) else {"type": kind}
    return name, ({"is_flag": True} if kind is None else shown) | {"help": help} | more


_EITHER = "NAME_OR_FILE"
_LOSS = numbers("number", "a number from 0 up", lambda value: value >= 0)
_BAND = numbers("LOW:HIGH", "a low and a high end, as in 5e4:9e4", lambda a, b: 0 <= a < b, 2, ":")
_DIRECTION = numbers("X,Y,Z", "a direction, as in 1,0,0", lambda *parts: any(parts), 3)
_SPAN = numbers("", "auto, none, or seconds as in 20e-6:80e-6", lambda *ends: any(ends), 2, ":")
_SECONDS = numbers("START:END", "two times in seconds, as in 10:25", lambda a, b: a < b, 2, ":")


def _gate(text: str) -> str | tuple[float, ...]:
    return text.lower() if text.lower() in ("auto", "none") else tuple(map(abs, _SPAN.parse(text)))


GROUPS: dict[str, list[Flag]] = {
    "Variables, in NumPy, MATLAB and HDF5 files": [
        *(_flag(f"--{n}", "NAME", f"The {n} field.") for n in ("scattered", "total", "incident")),
        _flag(
            "--errors",
            "NAME",
            "The RMS noise of each value of the field, in its unit and shape. A reference's file "
            "may hold its own under the same name.",
        ),
        *(_flag(f"--{n}", _EITHER, f"The {n}' positions.") for n in ("sources", "detectors")),
        *(_flag(f"--{n}", _EITHER, f"The {n}.") for n in ("wavenumbers", "frequencies")),
        _flag("--traces", "NAME", "The traces."),
        _flag(
            "--pairs",
            _EITHER,
            "For a list of traces or fields: each one's source and detector, numbered from 0 or "
            "from 1. Two variables are given as in tx,rx. A profile, with one entry for each "
            "place, needs none.",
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
        _flag("--start-time", numbers("seconds", "a finite number"), "Of the first sample."),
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
            numbers("SOURCE,RECEIVER", "two numbers, as in 0.5,0.53", count=2),
            "How far each antenna's middle is below its listed depth.",
        ),
    ],
    "Frequencies": [
        _flag(
            "--at",
            numbers("F1,F2,…", "positive numbers, as in 5e4,8e4", lambda *at: min(at) > 0, None),
            "Those to keep; of traces, by default a few that span the signal.",
            default=(),
        ),
        _flag("--band", _BAND, "The range to keep."),
        _flag(
            "--frequency-unit",
            Names(*FREQUENCY_UNITS),
            "The file's unit, and that of --at and --band; Hz by default.",
        ),
    ],
    "Transducers": [
        _flag("--positions", "FILE", "A table of x, y and perhaps z for each channel."),
        _flag(
            "--length-unit", Names(*LENGTH_UNITS), "The file's unit; the data are stored in metres."
        ),
        _flag(
            "--dimensions", click.IntRange(2, 3), "3 keeps positions in one plane from being 2D."
        ),
        _flag(
            "--plane-waves",
            None,
            "The sources are directions of plane waves, or in 2D their angles from +y towards +x.",
        ),
        _flag(
            "--spreading",
            Names("2d", "3d"),
            "How the real sources' waves spread, where the image is 2D.",
        ),
        _flag(
            "--element-width",
            POSITIVE,
            "Of flat faces that look at the array's centre, or for echoes straight ahead.",
        ),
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
            "Whether the scan holds only echoes, and no direct wave. By default a profile or a "
            "one-port file does, and a linear array's traces are tested for that.",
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
        _flag("--q", POSITIVE, "Its quality factor, if it absorbs."),
        _flag("--db-per-cm-mhz", _LOSS, "Or its attenuation at 1 MHz."),
        _flag(
            "--absorption-exponent",
            numbers("number", "above 0 and at most 3", lambda power: 0 < power <= 3),
            "That goes as the frequency to this power; 1 by default.",
        ),
        _flag("--conductivity", _LOSS, "Or its conductivity, in S/m."),
    ],
    "Diffuse light": [
        _flag(
            "--diffuse",
            "BULK",
            "Its coefficients per the file's unit of length, as in '{absorption: 0.005, "
            "scattering: 1, index: 1.4}'. A frequency is then the modulation's, and may be 0. The "
            "field may also be given by --amplitude and --phase.",
        ),
        _flag(
            "--boundaries",
            "FACES",
            "Of a slab, as in '{z: [-20, 20]}', or of a half space, as in '{z: [0, null]}'.",
        ),
        _flag("--histograms", "NAME", "Photon counts against time, laid out as --traces are."),
        _flag(
            "--attenuators/--no-attenuators",
            None,
            "Whether each pair has an unknown attenuation, so that only its histogram's shape "
            "counts. By default the counts are tested for that.",
            default=None,
        ),
        _flag("--span", _SECONDS, "Of a SNIRF file: the time to average; all of it by default."),
        _flag("--reference-span", _SECONDS, "The time to take for the reference."),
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
        _flag("--rotation-axis", _DIRECTION, "0,1,0 by default."),
        _flag(
            "--wavelength",
            POSITIVE,
            "Of the light in vacuum, in metres or --length-unit. Of a SNIRF file, the one to "
            "take, in nm.",
        ),
        _flag("--medium-index", POSITIVE, "Of the background."),
        _flag("--pixel-size", POSITIVE, "In the sample's space, and in the unit of --wavelength."),
        _flag("--aperture", POSITIVE, "The numerical aperture."),
        _flag("--focus", numbers("number", "a finite number"), "The z in focus; 0 by default."),
    ],
    "Text files": [
        _flag("--encoding", "CODEC", "If it is not recognised."),
        _flag("--decimal", Names("point", "comma"), "If it is ambiguous."),
    ],
}
#: Each flag as an option, by the name of its keyword.
OPTIONS = {
    str(option.name): option
    for option in (click.Option([name], **own) for flags in GROUPS.values() for name, own in flags)
}


def converted(key: str, value: Any) -> Any:
    """A plain value, or a list of them, read as the flag's text. Raises `click.BadParameter`."""
    parts = value if isinstance(value, list) else [value]
    text = (":" if key in ("band", "gate", "span", "reference_span") else ",").join(map(str, parts))
    return OPTIONS[key].type(json.dumps(value) if isinstance(value, dict) else text)
