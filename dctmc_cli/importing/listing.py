"""What a file that can be imported holds, and the command that would import it."""

import re
import shlex
from dataclasses import astuple
from pathlib import Path
from typing import Any

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.importing.formats.columns import find_header
from dctmc_cli.importing.formats.fresnel import is_fresnel
from dctmc_cli.importing.formats.gprmax import read_gprmax
from dctmc_cli.importing.formats.kwave import kwave_role, lacking_tables
from dctmc_cli.importing.formats.lines import Lines, is_workbook
from dctmc_cli.importing.formats.mala import read_mala
from dctmc_cli.importing.formats.matrix import is_matrix, read_matrix
from dctmc_cli.importing.formats.segy import open_segy
from dctmc_cli.importing.formats.snirf import is_snirf
from dctmc_cli.importing.formats.stacks import Stack, is_series, is_tiff, open_tiffs, read_series
from dctmc_cli.importing.formats.touchstone import s_parameters
from dctmc_cli.importing.guessing import OPTICS, SPEED, Guess, guessed, kind_of_images
from dctmc_cli.importing.joining import scan_files
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.scans import kind_of
from dctmc_cli.text import read_bytes

_PLACEHOLDERS = {"SPEED", "FILE", "HZ", "NAME", "LENGTH", "N", "METRES", "RADIANS"}
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".lzma", ".zst", ".7z", ".rar")
#: A row of a table starts with a number.
_ROW = re.compile(r"\s*[-+]?\.?\d[^:]*")


def _for_tiffs(path: Path, stack: Stack) -> Guess:
    """A text file beside the images may hold their angles, or the light's directions."""
    kind, doubts = kind_of_images(
        next(stack.frames()), len(stack.levels) > 1 and stack.levels[1:] != (1,)
    )
    flags = [f"--{kind}", str(path)] + ["--phase-scale", "RADIANS"] * (
        kind == "phase" and stack.dtype.kind in "iu" and not stack.levels
    )
    for flag, pattern in (("--angles", "angles*"), ("--illumination", "directions*")):
        inside = sorted(path.glob(pattern)) if path.is_dir() else []
        for name in [*inside, *sorted(path.parent.glob(pattern))][:1]:
            flags += [flag, str(name)]
    if not {"--angles", "--illumination"} & set(flags):
        flags += ["--angles", "FILE"]
        doubts.append(
            "the sample is taken to turn; if the light tilts, give --illumination instead"
        )
    return Guess([*flags, *(OPTICS[:-2] if stack.pixel else OPTICS)], doubts)


def describe_import(path: Path) -> dict[str, Any] | None:
    """None for text that is no scan and no table, and so may be a config."""
    given, files = path, [path]
    if path.is_dir() and not is_tiff(path):
        files = scan_files([path], [])
        files = [own for own in files if kwave_role(own) != "input"] or files
        path = files[0]
    kind, positions = "tiff" if is_tiff(path) else kind_of(path), ["--positions", "FILE"]
    if path.suffix.lower() in _ARCHIVES and not (kind == "arrays" and ArrayFile(path).names):
        raise InputError(f"{path}: is an archive; unpack it, and give a file or a folder of it")
    flags: list[str] | None = SPEED
    doubts: list[str] = []
    if kind == "tiff":
        stack = open_tiffs(path)
        variables = {"images": f"{stack.shape} {stack.dtype}"}
        flags, doubts = astuple(_for_tiffs(path, stack))
    elif is_series(path):
        series = read_series(path)
        variables = {"phase": str(series.phase.shape)} | {
            k: f"{v:g}" for k, v in series.stated.items()
        }
        kind, flags = "qpimage", ["--angles", "FILE"] * (series.angles is None)
    elif is_snirf(path):
        kind, variables = "snirf", ArrayFile(path).shapes()
        variables = {name: own for name, own in variables.items() if "measurementList" not in name}
        flags = ["--diffuse", "BULK", "--boundaries", "FACES", "--wavelength", "NM"]
        doubts = ["for the change between two times, add --span and --reference-span"]
    elif kwave_role(path) == "input":
        kind, variables, flags = "k-wave input", ArrayFile(path).shapes(), None
        doubts = ["it holds no recording; import the output of its run, and keep it beside that"]
    elif kind == "arrays":
        file = ArrayFile(path)
        kind, variables = str(file.format), file.shapes()
        flags, doubts = astuple(guessed(file, variables))
    elif kind == "mala":
        (survey,) = read_mala([path], ImportOptions(well_distance=1))
        variables = {"traces": f"({survey.pairs.shape[1]}, {survey.samples}) between two wells"}
        flags = ["--well-distance", "METRES"]
        doubts = ["if the antennas' middles lie below the listed depths, add --antenna-offsets"]
    elif kind == "segy":
        with open_segy(path) as segy:
            variables = {"traces": f"({segy.tracecount}, {len(segy.samples)})"}
    elif kind == "gprmax":
        shot = read_gprmax(path, ImportOptions())
        wave = f" of a {shot.polarization.upper()} wave" if shot.polarization else ""
        variables = {"traces": f"({len(shot.detectors)}, {shot.samples}){wave}"}
    elif kind in ("seg2", "k-wave"):
        variables = {"traces": "(one shot)"}
        lacking = lacking_tables(path) if kind == "k-wave" else []
        flags = SPEED + [word for flag in lacking for word in (flag, "FILE")]
    elif kind == "touchstone":
        hertz, matrices = s_parameters(path)
        variables = {"S": f"{matrices.shape} from {hertz.min():g} to {hertz.max():g} Hz"}
        flags = [*SPEED, *positions, "--reference", "EMPTY" + path.suffix * (given == path)]
        if matrices.shape[1] == 1:
            doubts = [
                "one port records echoes, and each file's name must end with the number of its "
                "place; for the change from another scan, give --baseline in place of --reference"
            ]
    else:
        try:
            lines = Lines(path, None)
        except InputError:
            if b"\0" not in read_bytes(path, 2**16) or is_workbook(path):
                raise
            raise InputError(
                f"{path}: is a binary file in no format that can be imported; `dctmc import "
                "--help` lists those"
            ) from None
        count = f"({sum(bool(line.strip()) for line in lines):,} lines)"
        if is_fresnel(lines.head):
            kind, variables, flags = "fresnel", {"total": count, "incident": count}, []
        elif is_matrix(lines.head):
            kind, variables = "matrix", {"field": f"{read_matrix(lines).shape} complex"}
            flags = [*SPEED, *positions, "--frequencies", "FILE", "--pairs", "FILE"]
            doubts = [
                "a row is taken for a frequency and a column for a pair; otherwise give --axes",
                "a total field needs --reference or --baseline, and a network analyser's needs "
                "--time-convention plus",
            ]
        elif (header := find_header(lines.head)) and len(header.known) >= 4:
            kind = "xlsx" if lines.workbook else "csv"
            variables = dict.fromkeys(header.known, count)
            flags = SPEED * ("frequency" in variables) + positions * ("source" in variables)
        elif 2 * sum(bool(_ROW.fullmatch(line)) for line in lines.head) >= len(lines.head):
            kind, variables, flags = "table", {"numbers": count}, None
            doubts = [
                "it is no scan, but may serve a flag such as --positions, --angles or --picks"
            ]
        elif given.is_dir():
            raise InputError(f"{given}: its first file, {path.name}, is no scan; name one that is")
        else:
            return None
    if files[1:] and flags is None:
        doubts = [f"of its {len(files):,} files, this is the first, {path.name}", *doubts]
    elif files[1:]:
        doubts = [*doubts, f"its {len(files):,} files are taken for one scan"]
    command = None
    if flags is not None:
        command = shlex.join(["dctmc", "import", str(given), "-o", "data.h5", *flags])
        if any(word in _PLACEHOLDERS or word.startswith("EMPTY") for word in flags):
            doubts = ["the file does not tell what stands in capitals", *doubts]
    return {
        "kind": kind,
        "variables": variables,
        "import": command,
        "doubts": "; ".join(doubts) or None,
    }
