"""Measurements from other programs: each reader gives `RawData`, which `normalise` converts."""

from dataclasses import replace
from pathlib import Path

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import array_format
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.importing import segy, touchstone
from dctmc_cli.files.importing.fresnel import is_fresnel, read_fresnel
from dctmc_cli.files.importing.images import import_images, wants_images
from dctmc_cli.files.importing.lines import Lines, is_workbook
from dctmc_cli.files.importing.normalise import normalise
from dctmc_cli.files.importing.raw import ImportOptions, RawData
from dctmc_cli.files.importing.table import read_table
from dctmc_cli.files.importing.variables import read_variables


def kind_of(path: Path) -> str:
    """segy, touchstone, arrays or text. The first two have no mark, and go by their suffix."""
    if path.suffix.lower() in segy.SUFFIXES:
        return "segy"
    if touchstone.SUFFIX.fullmatch(path.suffix):
        return "touchstone"
    arrays = array_format(path) is not None or path.suffix.lower() == ".npz"
    return "arrays" if arrays and not is_workbook(path) else "text"


def _read(path: Path, options: ImportOptions) -> RawData:
    kind = kind_of(path)
    if kind == "arrays":
        return read_variables(path, options)
    if options.names or options.axes:
        raise InputError(
            f"{path}: is a {kind} file, which has its own layout; drop the flags for variables "
            "and axes"
        )
    if kind != "text":
        return (segy.read_segy if kind == "segy" else touchstone.read_touchstone)(path, options)
    lines = Lines(path, options.encoding)
    return (read_fresnel if is_fresnel(lines.head) else read_table)(lines, options)


def import_file(path: Path, options: ImportOptions | None = None) -> Dataset:
    """Read any supported file, and its reference if it has one."""
    options = options or ImportOptions()
    if wants_images(path, options):
        return import_images(path, options)
    if options.reference and options.calibrate not in (None, "none"):
        raise InputError("--reference calibrates by itself; drop --calibrate")
    raw, empty = _read(path, options), None
    if options.reference:
        same = replace(options, at=tuple(raw.spectrum / options.hertz)) if raw.traced else options
        empty = _read(Path(options.reference), same)
    return normalise(path, raw, options, empty)
