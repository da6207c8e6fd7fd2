"""S-parameters, through scikit-rf. S[i, j] is port i's signal with j driven."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files.importing.channels import read_positions
from dctmc_cli.files.importing.raw import ImportOptions, RawData, library
from dctmc_cli.numerics import Array
from dctmc_cli.text import read_text

SUFFIX = re.compile(r"\.([syz]\d+p|ts)", re.IGNORECASE)


def s_parameters(path: Path, encoding: str | None = None) -> tuple[Array, Array]:
    """The frequencies in Hz, and S (frequencies, ports, ports)."""
    # skrf.Network would try to unpickle the file first.
    reader = library(path, "skrf.io.touchstone").Touchstone
    text = io.StringIO(read_text(path, limits.TEXT_BYTES, encoding))
    text.name = path.name.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            hertz, matrices = reader(text).get_sparameter_arrays()
    except Exception as error:
        raise InputError(
            f"{path}: is not a whole Touchstone file ({error}); check that it was copied in full, "
            "with decimal points, and that its suffix gives its number of ports"
        ) from None
    if not len(hertz):
        raise InputError(f"{path}: holds no S-parameters; check that it was copied in full")
    return hertz, np.array(matrices, complex)


def read_touchstone(path: Path, options: ImportOptions) -> RawData:
    hertz, matrices = s_parameters(path, options.encoding)
    ports = np.arange(matrices.shape[1])
    positions = read_positions(path, options)
    points = positions.of(path, ports + 1, every=True)
    # A port's own reflection is that of its antenna, not of the target.
    matrices[:, ports, ports] = np.nan
    return RawData(
        "touchstone",
        {"total": matrices},
        points,
        points,
        hertz,
        in_hertz=True,
        length_unit=positions.unit,
        frequency_unit="hz",
        time_convention="plus",
        calibrate="fit",
    )
