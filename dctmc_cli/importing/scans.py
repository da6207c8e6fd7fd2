"""From a scan's files to a data set.

Each reader gives `RawData`, or `Traces` that `conditioning` turns into that. `normalise` converts
it to our conventions.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import array_format
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.formats import segy, touchstone
from dctmc_cli.importing.formats.clock import for_each_sample
from dctmc_cli.importing.formats.fresnel import is_fresnel, read_fresnel
from dctmc_cli.importing.formats.lines import Lines, is_workbook
from dctmc_cli.importing.formats.seg2 import is_seg2, read_seg2
from dctmc_cli.importing.formats.simulators import read_gprmax, read_kwave, simulator
from dctmc_cli.importing.formats.table import read_table
from dctmc_cli.importing.formats.variables import read_trace_variables, read_variables
from dctmc_cli.importing.images import import_images, wants_images
from dctmc_cli.importing.joining import joined, scan_files
from dctmc_cli.importing.raw import ImportOptions, RawData
from dctmc_cli.importing.signals.conditioning import Conditioning
from dctmc_cli.importing.signals.normalise import normalise
from dctmc_cli.importing.traces import Traces

#: The kinds of file that hold traces, and the flags that only traces have.
_TRACED = ("segy", "seg2", "k-wave", "gprmax")
_FOR_TRACES = ("carrier", "times", "time_step", "gate", "time_gain")


def kind_of(path: Path) -> str:
    """segy, seg2, touchstone, k-wave, gprmax, arrays or text. Those with no mark go by suffix."""
    if path.suffix.lower() in segy.SUFFIXES:
        return "segy"
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return "touchstone"
    if is_seg2(path):
        return "seg2"
    arrays = array_format(path) is not None or path.suffix.lower() == ".npz"
    return simulator(path) or ("arrays" if arrays and not is_workbook(path) else "text")


def _traces(path: Path, kind: str, options: ImportOptions, number: int, files: int) -> Traces:
    if kind == "arrays":
        own = read_trace_variables(path, options, number, files)
    elif kind == "k-wave":
        own = read_kwave(path, options, number, files)
    elif kind == "gprmax":
        own = read_gprmax(path, options)
    else:
        own = segy.read_segy(path, options) if kind == "segy" else read_seg2(path, options, number)
    if options.time_gain:
        gain = for_each_sample(
            path, "--time-gain", options.time_gain, own.samples, options.encoding
        )
        own = replace(own, gain=10 ** (gain.clip(-400, 400) / 20))
    return own


def _read(paths: list[Path], options: ImportOptions) -> RawData | list[Traces]:
    others = [options.positions, options.reference, options.time_gain, *options.names.values()]
    files = scan_files(paths, [Path(name) for name in others if name])
    kind, *rest = map(kind_of, files)
    for path in (path for path, own in zip(files[1:], rest, strict=True) if own != kind):
        raise InputError(f"{path}: is not of the same kind as {files[0]}; import them apart")
    if kind not in ("arrays", "k-wave", "gprmax") and (options.names or options.axes):
        raise InputError(
            f"{files[0]}: is a {kind} file, which has its own layout; drop the flags for variables "
            "and axes"
        )
    if kind in _TRACED or "traces" in options.names:
        return [_traces(path, kind, options, n, len(files)) for n, path in enumerate(files)]
    for key in (key for key in _FOR_TRACES if getattr(options, key)):
        raise InputError(
            f"{files[0]}: --{key.replace('_', '-')} is for time traces; drop it, or give --traces"
        )
    if kind == "touchstone":
        return touchstone.read_touchstone(files, options)
    if kind == "arrays":
        return joined(paths[0], [read_variables(path, options) for path in files])
    texts = (Lines(path, options.encoding) for path in files)
    parts = [(read_fresnel if is_fresnel(own.head) else read_table)(own, options) for own in texts]
    return joined(paths[0], parts)


def import_file(given: Path | Sequence[Path], options: ImportOptions | None = None) -> Dataset:
    """Read one scan from any supported files or a folder, and its reference if it has one."""
    options, paths = options or ImportOptions(), [given] if isinstance(given, Path) else [*given]
    if wants_images(path := paths[0], options):
        if paths[1:]:
            raise InputError(f"{paths[1]}: images come in one file or one folder; give that")
        return import_images(path, options)
    if options.reference and options.calibrate not in (None, "none"):
        raise InputError("--reference calibrates by itself; drop --calibrate")
    scan, empty = _read(paths, options), None
    if options.reference:
        empty = _read([Path(options.reference)], replace(options, reference=None))
    return assembled(path, scan, empty, options)


def assembled(
    path: Path,
    scan: RawData | list[Traces],
    empty: RawData | list[Traces] | None,
    options: ImportOptions,
) -> Dataset:
    """From what was read of a scan, and of its reference."""
    other = Path(options.reference or "")
    if isinstance(scan, RawData) and not isinstance(empty, list):
        return normalise(path, scan, options, empty)
    if isinstance(scan, RawData) or isinstance(empty, RawData):
        raise InputError(
            f"{other}: only one of the scan and its reference is traces; give both alike"
        )
    own = Conditioning(path, scan, empty, options)
    # The traces' own convention has been dealt with.
    options = replace(options, time_convention=None)
    return normalise(
        path,
        own.fields(path, scan, False),
        options,
        own.fields(other, empty, True) if empty else None,
    )
