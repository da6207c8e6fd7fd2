"""What a file that can be imported holds, and the command that would import it."""

import math
import re
import shlex
from pathlib import Path
from typing import Any

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.importing.formats.columns import find_header
from dctmc_cli.importing.formats.fresnel import is_fresnel
from dctmc_cli.importing.formats.lines import Lines
from dctmc_cli.importing.formats.segy import open_segy
from dctmc_cli.importing.formats.stacks import is_series, is_tiff, open_tiffs, read_series
from dctmc_cli.importing.formats.touchstone import s_parameters
from dctmc_cli.importing.joining import scan_files
from dctmc_cli.importing.scans import kind_of

#: The names that people give to each role, in the last part of a variable's name.
_NAMES = {
    "sources": r"(sources?|src|tx|transmitters?|emitters?)_?(pos\w*|xy\w*|coords?)?",
    "detectors": r"(detectors?|det|rx|rec|receivers?)_?(pos\w*|xy\w*|coords?)?",
    "frequencies": r"f|freqs?|frequency|frequencies",
    "wavenumbers": r"k|wavenumbers?",
    "sample-rate": r"fs|sampl\w*(rate|freq\w*)|rate",
    "time-step": r"dt|time_?step",
    "carrier": r"fc|f0|carrier\w*",
    "total": r"total\w*|e_?tot\w*",
    "incident": r"incident\w*|e_?inc\w*",
}
_SPEED = ["--wave-speed", "SPEED"]
_OPTICS = ["--wavelength", "LENGTH", "--medium-index", "N", "--pixel-size", "LENGTH"]


def _flags(shapes: dict[str, str]) -> list[str]:
    """For a file of arrays. What cannot be told from the names is left in capitals."""

    def named(pattern: str) -> str | None:
        return next((n for n in shapes if re.fullmatch(pattern, n.split(".")[-1], re.I)), None)

    def size(name: str) -> list[int]:
        return [int(n) for n in re.findall(r"\d+", shapes[name].split(")")[0])]

    turning = {
        "angles": named(r"angles?|phi|theta"),
        "illumination": named(r"directions?|illum\w*"),
    }
    if any(turning.values()) and not named(_NAMES["detectors"]):
        stack = max(shapes, key=lambda name: math.prod(size(name)))
        kind = (
            "images"
            if "complex" in shapes[stack]
            else "intensity"
            if "int" in stack.lower()
            else "phase"
        )
        return [
            w
            for role, name in ({kind: stack} | turning).items()
            if name
            for w in (f"--{role}", name)
        ] + _OPTICS
    roles = {role: name for role, pattern in _NAMES.items() if (name := named(pattern))}
    shared = named(r"pos\w*|elements?\w*") or (
        named("x") and named("y") and f"{named('x')},{named('y')}"
    )
    roles = {"sources": shared or "NAME", "detectors": shared or "NAME"} | roles
    rest = [name for name in shapes if name not in roles.values()]
    field = max(rest, key=lambda name: (len(size(name)), sorted(size(name))[::-1]), default="NAME")
    if "frequencies" in roles or "wavenumbers" in roles:
        roles = {k: v for k, v in roles.items() if k not in ("sample-rate", "time-step", "carrier")}
        roles |= {} if "total" in roles else {"scattered": field}
    elif field in shapes and len(counts := size(field)) == 3:
        axes = ["s", "d"]
        axes.insert(counts.index(max(counts)), "t")
        roles = {"traces": field, "axes": "".join(axes), "sample-rate": "HZ"} | roles
        roles.pop(
            "time-step" if roles["sample-rate"] != "HZ" else "sample-rate" * ("time-step" in roles),
            None,
        )
        roles.pop("carrier" * ("complex" not in shapes[field]), None)
    else:
        roles |= {"scattered": field, "frequencies": "NAME"}
    flags = [word for role, name in roles.items() if name != role for word in (f"--{role}", name)]
    return flags + _SPEED * ("wavenumbers" not in roles)


def describe_import(path: Path) -> dict[str, Any] | None:
    """None if the file is in no format that can be imported."""
    given = path
    if path.is_dir() and not is_tiff(path):
        path = scan_files([path], [])[0]
    kind, flags, positions = (
        "tiff" if is_tiff(path) else kind_of(path),
        _SPEED,
        ["--positions", "FILE"],
    )
    if kind == "tiff":
        stack = open_tiffs(path)
        variables = {"images": f"{stack.shape} {stack.dtype}"}
        flags = [
            "--images" if stack.dtype.kind == "c" else "--phase",
            str(path),
            "--angles",
            "FILE",
            *(_OPTICS[:-2] if stack.pixel else _OPTICS),
        ]
    elif is_series(path):
        series = read_series(path)
        variables = {"phase": str(series.phase.shape)} | {
            k: f"{v:g}" for k, v in series.stated.items()
        }
        kind, flags = "qpimage", ["--angles", "FILE"] * (series.angles is None)
    elif kind == "arrays":
        file = ArrayFile(path)
        kind, variables = str(file.format), file.shapes()
        flags = _flags(variables)
    elif kind == "segy":
        with open_segy(path) as segy:
            variables = {"traces": f"({segy.tracecount}, {len(segy.samples)})"}
    elif kind in ("seg2", "k-wave", "gprmax"):
        variables = {"traces": "(one shot)"}
        flags = _SPEED + ["--sources", "FILE"] * (kind == "k-wave")
    elif kind == "touchstone":
        hertz, matrices = s_parameters(path)
        variables = {"S": f"{matrices.shape} from {hertz.min():g} to {hertz.max():g} Hz"}
        flags = [*_SPEED, *positions, "--reference", "EMPTY" + path.suffix]
    else:
        try:
            lines = Lines(path, None)
        except InputError:
            return None
        count = f"({sum(bool(line.strip()) for line in lines):,} lines)"
        if is_fresnel(lines.head):
            kind, variables, flags = "fresnel", {"total": count, "incident": count}, []
        elif (header := find_header(lines.head)) and len(header.known) >= 4:
            kind, variables = (
                "xlsx" if lines.workbook else "csv",
                dict.fromkeys(header.known, count),
            )
            flags = _SPEED * ("frequency" in variables) + positions * ("source" in variables)
        else:
            return None
    command = shlex.join(["dctmc", "import", str(given), "-o", "data.h5", *flags])
    return {"kind": kind, "variables": variables, "import": command}
