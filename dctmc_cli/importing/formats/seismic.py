"""What seismic formats share: each trace states its own source and receiver, or their numbers."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.importing.formats.channels import read_positions
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct


def shot_records(
    path: Path,
    format: str,
    ends: list[Array],
    numbers: list[Array],
    clock: tuple[int, float, Array],
    blocks: Callable[[], Iterator[Block]],
    options: ImportOptions,
) -> Traces:
    """From each trace's source and receiver, as positions (count, 3) in metres and as `numbers`.

    `clock` has the samples, their rate, and each trace's first time.
    """
    unit: str | None = "m"
    if options.positions:
        table = read_positions(path, options)
        ends, unit = np.split(table.of(path, np.concatenate(numbers)), 2), table.unit
    elif not np.ptp(np.vstack(ends), axis=0).any():
        raise InputError(
            f"{path}: its trace headers hold no positions; give a table of them with --positions"
        )
    (sources, source), (detectors, detector) = map(distinct, ends)
    if len(source) > 1 and (
        np.array_equal(ends[0], ends[1])
        or min(len(detectors), len(sources)) == len(source)
        or len(detectors) == 1
    ):
        raise InputError(
            f"{path}: has one trace for each source, or one receiver in all, like a stacked "
            "section; import the shot records from before the stack"
        )
    check_declared_size(
        f"{path}: Φ of {len(detectors)} receivers by {len(sources)} shots",
        len(detectors) * len(sources),
    )
    # Blows at one place have a record each, and are stacked. The components of a geophone do not.
    if len(np.unique([detector, source, numbers[0]], axis=1).T) < len(source):
        raise InputError(
            f"{path}: several traces of one record have the same source and receiver; keep one "
            "component, or give each blow a record number of its own"
        )
    samples, rate, start = clock
    pairs = np.array([detector, source])
    own = samples, rate, start if options.start_time is None else options.start_time, blocks, unit
    return Traces(path, format, sources, detectors, pairs, *own, section=not options.positions)
