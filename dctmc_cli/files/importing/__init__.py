"""Measurements from other programs: each reader gives `RawData`, which `normalise` converts."""

from pathlib import Path

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import array_format
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.importing.fresnel import is_fresnel, read_fresnel
from dctmc_cli.files.importing.normalise import normalise
from dctmc_cli.files.importing.raw import ImportOptions
from dctmc_cli.files.importing.table import read_table
from dctmc_cli.files.importing.variables import read_variables
from dctmc_cli.text import read_text


def import_file(path: Path, options: ImportOptions | None = None) -> Dataset:
    """Read any supported file, whose format is recognised from its content."""
    options = options or ImportOptions()
    if array_format(path) is not None or path.suffix.lower() == ".npz":
        return normalise(path, read_variables(path, options), options)
    if options.names or options.axes:
        raise InputError(
            f"{path}: is a text file, whose columns go by its header; drop the flags for "
            "variables and axes"
        )
    lines = read_text(path, limits.TEXT_BYTES, options.encoding).split("\n")
    if not any(line.strip() for line in lines):
        raise InputError(f"{path}: is empty; check that it was copied in full")
    reader = read_fresnel if is_fresnel(lines) else read_table
    return normalise(path, reader(path, lines, options), options)
