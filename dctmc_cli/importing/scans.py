"""From a scan's files to a data set.

Each reader gives `RawData`, or `Traces` that `conditioning` turns into that. `normalise` converts
it to our conventions.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.formats import mala, segy, touchstone
from dctmc_cli.importing.formats.clock import for_each_sample
from dctmc_cli.importing.formats.fresnel import is_fresnel, read_fresnel
from dctmc_cli.importing.formats.gprmax import is_gprmax, read_gprmax
from dctmc_cli.importing.formats.kwave import kwave_role, read_kwave
from dctmc_cli.importing.formats.lines import Lines, is_workbook
from dctmc_cli.importing.formats.matrix import is_matrix, read_matrix
from dctmc_cli.importing.formats.orientations import for_each_side, read_orientations
from dctmc_cli.importing.formats.picks import read_picks
from dctmc_cli.importing.formats.seg2 import is_seg2, read_seg2
from dctmc_cli.importing.formats.snirf import is_snirf, read_snirf
from dctmc_cli.importing.formats.table import read_table
from dctmc_cli.importing.formats.variables import read_trace_variables, read_variables
from dctmc_cli.importing.images import import_images, wants_images
from dctmc_cli.importing.joining import joined, scan_files
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.importing.signals.conditioning import Conditioning
from dctmc_cli.importing.signals.dipoles import check_same_dipoles
from dctmc_cli.importing.signals.ground import ground_survey
from dctmc_cli.importing.signals.normalise import normalise
from dctmc_cli.importing.signals.relative import check_flags, relative_scan
from dctmc_cli.importing.traces import Read, Traces

log = logging.getLogger(__name__)

#: The kinds of file that hold traces, and the flags that only traces have.
_TRACED = ("segy", "seg2", "mala", "k-wave", "gprmax")
_FOR_TRACES = ("carrier", "times", "time_step", "gate", "time_gain", "picks")


def kind_of(path: Path) -> str:
    """segy, seg2, mala, touchstone, k-wave, gprmax, arrays or text; with no mark, by suffix."""
    if path.suffix.lower() in mala.SUFFIXES:
        return "mala"
    if path.suffix.lower() in segy.SUFFIXES:
        return "segy"
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return "touchstone"
    if is_seg2(path):
        return "seg2"
    if is_gprmax(path):
        return "gprmax"
    if kwave_role(path) == "output":
        return "k-wave"
    arrays = array_format(path) is not None or path.suffix.lower() == ".npz"
    return "arrays" if arrays and not is_workbook(path) else "text"


def _traces(path: Path, kind: str, options: ImportOptions, number: int, files: int) -> Traces:
    if kind == "arrays":
        own = read_trace_variables(path, options, number, files)
    elif kind == "gprmax":
        own = read_gprmax(path, options)
    else:
        own = segy.read_segy(path, options) if kind == "segy" else read_seg2(path, options, number)
    return own


def _with_gain(own: Traces, options: ImportOptions) -> Traces:
    if options.time_gain:
        gain = for_each_sample(own.path, "--time-gain", options.time_gain, own.samples, options)
        own = replace(own, gain=10 ** (gain.clip(-400, 400) / 20))
    return own


def _read(paths: list[Path], options: ImportOptions) -> Read:
    files = scan_files(paths, options.files())
    # The reader of k-Wave's output finds each input file by itself.
    files = [path for path in files if kwave_role(path) != "input"] or files
    kind, *rest = map(kind_of, files)
    for path in (path for path, own in zip(files[1:], rest, strict=True) if own != kind):
        raise InputError(f"{path}: is not of the same kind as {files[0]}; import them apart")
    if kind == "text" and is_matrix(Lines(files[0], options.encoding).head):
        kind = "matrix"
    laid_out = options.names or options.axes or options.pairs
    if "errors" in options.names and (kind != "arrays" or "traces" in options.names):
        raise InputError(
            f"{files[0]}: --errors is for fields in NumPy, MATLAB and HDF5 files, and not for "
            "traces or text; drop it"
        )
    if kind not in ("arrays", "matrix", "k-wave", "gprmax") and laid_out:
        raise InputError(
            f"{files[0]}: is a {kind} file, which has its own layout; drop the flags for variables "
            "and axes"
        )
    if kind != "mala" and (options.well_distance or options.antenna_offsets):
        raise InputError(
            f"{files[0]}: --well-distance and --antenna-offsets are for MALÅ; drop them"
        )
    if kind == "mala":
        # A survey's header, traces and depths may all have been named.
        files = [*{path.with_suffix(""): path for path in files}.values()]
        return [_with_gain(own, options) for own in mala.read_mala(files, options)]
    if kind == "k-wave":
        return [_with_gain(own, options) for own in read_kwave(files, options)]
    if kind in _TRACED or "traces" in options.names:
        shots = (_traces(path, kind, options, n, len(files)) for n, path in enumerate(files))
        return [_with_gain(own, options) for own in shots]
    for key in (key for key in _FOR_TRACES if getattr(options, key)):
        raise InputError(
            f"{files[0]}: --{key.replace('_', '-')} is for time traces; drop it, or give --traces"
        )
    if kind == "touchstone":
        return touchstone.read_touchstone(files, options)
    if kind == "arrays":
        return joined(paths[0], [read_variables(path, options) for path in files])
    texts = (Lines(path, options.encoding) for path in files)
    if kind == "matrix":
        return joined(paths[0], [read_variables(t.path, options, read_matrix(t)) for t in texts])
    parts = [(read_fresnel if is_fresnel(own.head) else read_table)(own, options) for own in texts]
    return joined(paths[0], parts)


def _refuse_diffuse(path: Path, options: ImportOptions) -> None:
    """For an import with no `--diffuse`."""
    stated = options.boundaries, options.attenuators is not None, "histograms" in options.names
    if any(stated) or (path.is_file() and is_snirf(path)):
        raise InputError(
            f"{path}: diffuse light needs the bulk's coefficients; add them as in --diffuse "
            "'{absorption: 0.005, scattering: 1, index: 1.4}'"
        )


def _read_beside(scan: Path, path: Path, options: ImportOptions) -> Read:
    """A reference or a baseline, which need not have the errors that the scan has. That of
    histograms may be another variable of the `scan`'s file."""
    if "histograms" in options.names and not path.exists() and ArrayFile(scan).find(str(path)):
        return _read([scan], replace(options, names=options.names | {"traces": str(path)}))
    if name := options.names.get("errors"):
        first = scan_files([path], options.files())[0]
        if not (array_format(first) and ArrayFile(first).find(name)):
            log.warning("%s: has no variable %s, so it is taken to be free of noise", path, name)
            names = {role: own for role, own in options.names.items() if role != "errors"}
            options = replace(options, names=names)
    return _read([path], options)


def import_file(given: Path | Sequence[Path], options: ImportOptions | None = None) -> Dataset:
    """Read one scan from any supported files or a folder, and its reference if it has one."""
    options, paths = options or ImportOptions(), [given] if isinstance(given, Path) else [*given]
    path = paths[0]
    if not options.diffuse:
        _refuse_diffuse(path, options)
    elif is_snirf(path):
        return assembled(path, *read_snirf(paths, options), options)
    elif name := options.names.get("histograms"):
        options = replace(options, names=options.names | {"traces": name})
    if not options.diffuse and wants_images(path, options):
        if "errors" in options.names:
            raise InputError(f"{path}: --errors does not work with a camera's images; drop it")
        if paths[1:]:
            raise InputError(f"{paths[1]}: images come in one file or one folder; give that")
        return import_images(path, options)
    if options.reference and options.calibrate not in (None, "none"):
        raise InputError("--reference calibrates by itself; drop --calibrate")
    named = {role: getattr(options, role) for role in ("baseline", "reference")}
    if options.span or options.reference_span:
        raise InputError(f"{path}: --span and --reference-span are for SNIRF files; drop them")
    scan = _read(paths, options)
    others = {role: _read_beside(path, Path(name), options) for role, name in named.items() if name}
    return assembled(path, scan, others, options)


def assembled(path: Path, scan: Read, others: dict[str, Read], options: ImportOptions) -> Dataset:
    """From what was read of a scan, and of the `others`: its `reference` and its `baseline`."""
    for role in (role for role, own in others.items() if type(own) is not type(scan)):
        raise InputError(
            f"{getattr(options, role)}: only one of the scan and its {role} is traces; give both "
            "alike"
        )
    if options.diffuse:
        # It needs the config's schema, which is slow to load.
        from dctmc_cli.importing.signals.diffuse import diffuse_scan

        return diffuse_scan(path, scan, others.get("reference"), options)
    _refuse_diffuse(path, options)
    if isinstance(scan, RawData) and scan.echoes:
        if options.echoes is False:
            raise InputError(f"{path}: one antenna records only echoes; drop --no-echoes")
        options = replace(options, echoes=True)
    flagged = options = for_each_side(path, options)
    if options.relative:
        check_flags(path, options)
        if isinstance(scan, RawData) and "errors" in scan.fields:
            raise InputError(f"{path}: --errors does not work with --baseline or --echoes; drop it")
    fields = {role: own for role, own in others.items() if isinstance(own, RawData)}
    if isinstance(scan, list):
        traces = {role: own for role, own in others.items() if isinstance(own, list)}
        conditioning = Conditioning(path, scan, traces, options, read_picks(options, scan))
        scan = conditioning.fields(path, "scan")
        fields = {role: conditioning.fields(Path(getattr(options, role)), role) for role in traces}
        # The traces' own convention has been dealt with.
        options = replace(conditioning.options, time_convention=None)
    stated = options.source_orientations is not flagged.source_orientations
    options = read_orientations(path, scan, options)
    if stated:
        check_same_dipoles(path, read_orientations(path, scan, flagged), options)
    if scan.timing and scan.timing.picks:
        return ground_survey(path, scan, options)
    if options.relative:
        return relative_scan(path, scan, options, fields)
    return normalise(path, scan, options, fields.get("reference"))
