"""The vectors of `--orientations`: a variable of the scan's file, or a file of their own."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format
from dctmc_cli.importing.formats.lists import VECTOR_COLUMNS, read_list
from dctmc_cli.importing.raw import ImportOptions


def _vectors(scan: Path, given: Any, encoding: str | None) -> list[Any]:
    if not isinstance(given, str):
        values = np.asarray(given)
    elif scan.is_file() and array_format(scan) and not Path(given).is_file():
        values = ArrayFile(scan).read(given, "give --orientations a variable, or a file")
    elif array_format(Path(given)):
        file = ArrayFile(Path(given))
        values = file.read(
            file.names[0] if len(file.names) == 1 else "orientations", "save it alone"
        )
    else:
        values = read_list(Path(given), encoding, (3,), 1, VECTOR_COLUMNS, "antenna")
    if values.dtype.kind not in "iuf":
        raise InputError(f"{scan}: --orientations: must be real numbers")
    return [*values.tolist()] if values.ndim else [values.item()]


def read_orientations(scan: Path, options: ImportOptions) -> ImportOptions:
    """With lists of the sources' and the detectors' vectors, in place of any names."""
    both = options.orientations
    sides = [
        both if own is None else own
        for own in (options.source_orientations, options.detector_orientations)
    ]
    if all(side is None for side in sides):
        return options
    if any(side is None for side in sides):
        raise InputError(
            f"{scan}: give both --source-orientations and --detector-orientations, or else "
            "--orientations"
        )
    sent, read = (_vectors(scan, side, options.encoding) for side in sides)
    return replace(options, orientations=None, source_orientations=sent, detector_orientations=read)
