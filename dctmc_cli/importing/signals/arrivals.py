"""Whether a scan's first arrivals are picked, and the wave speed that they give."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.signals.picking import listed, moveout, picked, stand_out
from dctmc_cli.importing.signals.pulse import GROSS, Pulse, Sample
from dctmc_cli.importing.traces import Traces
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS

log = logging.getLogger(__name__)

#: The speed of radar in water, whose relative permittivity is 81.
IN_WATER = LIGHT / 9


def may_be_picked(
    path: Path, files: list[Traces], pulse: Pulse | None, options: ImportOptions
) -> bool:
    """Whether picks are asked for, or nothing speaks against them. `pulse` is the direct wave."""
    others = {
        "--reference": options.reference,
        "--calibrate": options.calibrate not in (None, "fit"),
        "--permittivity": options.permittivity,
        "--plane-waves": options.plane_waves,
        "--magnitude-only": options.magnitude_only,
        "demodulated traces": files[0].carrier,
        "receivers that move with the source": files[0].detectors.ndim != 2,
    }
    obstacles = [name for name, given in others.items() if given]
    if options.picks not in (None, "none"):
        for name in obstacles[:1]:
            raise InputError(f"{path}: --picks does not work with {name}; drop it")
        return True
    direct = pulse and files[0].format != "mala"
    return not (options.picks or options.relative or obstacles or direct)


def first_arrivals(
    path: Path,
    files: list[Traces],
    sample: Sample,
    stated: float,
    table: Array | None,
    options: ImportOptions,
) -> tuple[Array, float]:
    """Each trace's time and error (2, count), and the slowness, unless that is `stated`."""
    sample.keep(stand_out(sample.values))
    hertz, amplitude = sample.spectrum
    band = np.isin(hertz, sample.band(path, None))
    dominant = float(np.average(hertz[band], weights=amplitude[band] ** 2))
    if table is None:
        picks = picked(path, files, dominant)
    else:
        picks = listed(Path(options.picks or ""), table, files, dominant)
    slowness = moveout(path, picks, np.concatenate([own.distances for own in files]))
    metres = LENGTH_UNITS.get(options.length_unit or files[0].unit or "", 1.0)
    count = np.isfinite(picks[0]).sum()
    log.info("%s: %d first arrivals give a wave speed of %.4g", path, count, metres / slowness)
    if stated and not 1 / GROSS < slowness / stated < GROSS:
        raise InputError(
            f"{path}: the first arrivals travel at {metres / slowness:.2g}, far from "
            "--wave-speed; check that, --length-unit and the sample rate"
        )
    if files[0].format == "mala" and not stated and metres / slowness < IN_WATER:
        raise InputError(
            f"{path}: the first arrivals travel at {metres / slowness:.2g} m/s, and no ground "
            "carries radar as slowly as water; check that --well-distance is in metres, or state "
            "--wave-speed"
        )
    return picks, stated or slowness
