"""The list of `--pairs`: the source's and the detector's number for each entry of the axis p."""

from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format, read_alone
from dctmc_cli.importing.formats.lists import Layout, read_rows
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.numerics import Array

_SOURCE = r"(source|src|tx|transmit|send|emit|shot)\w*( (port|ch\w*|ant\w*|el\w*))?", "from"
_DETECTOR = r"(det|rx|rec(?!ord)|rcv|sensor|\w+phone)\w*( (port|ch\w*|ant\w*|el\w*))?", "r|to"
_PAIR = r"pairs?", r"(trace|record|measurement|column|channel)s?"
PAIRS = Layout("pair", {"source": _SOURCE, "detector": _DETECTOR}, (2,), _PAIR, labels=_PAIR[1:])


def _listed(scan: Path, options: ImportOptions, count: int) -> Array:
    """(count, 2), with the source first."""
    name, cure = options.pairs or "", "give --pairs a file, one variable, or two as in tx,rx"
    own = ArrayFile(scan) if array_format(scan) else None
    if own and (own.find(name) or not Path(name).exists()):
        parts = [own.read(part.strip(), cure) for part in name.split(",")]
    elif array_format(Path(name)):
        parts = [read_alone(Path(name), "pairs")]
    else:
        parts = [read_rows(Path(name), PAIRS, options, count).values]
    if len(parts) == 2 and parts[0].size == parts[1].size:
        parts = [np.column_stack([part.ravel() for part in parts])]
    table = parts[0].T if parts[0].shape == (2, count) != (2, 2) else parts[0]
    if parts[1:] or table.shape != (count, 2):
        raise InputError(
            f"{scan}: --pairs: has shape {parts[0].shape}, but the axis p has {count} entries; "
            "give a source's and a detector's number for each, or check --axes"
        )
    if np.iscomplexobj(table) or not np.all((table >= 0) & (table < 2**31) & (table % 1 == 0)):
        raise InputError(f"{scan}: --pairs: must hold whole numbers, from 0 or from 1")
    return table.astype(int)


def read_pairs(
    scan: Path, options: ImportOptions, count: int, sizes: tuple[int, int], channels: Array | None
) -> Array:
    """The rows (2, count) of each entry's detector and source, of which there are `sizes`.

    `channels` holds the rows' own numbers, in order, if the table of positions gives any.
    """
    if not options.pairs:
        raise InputError(f"{scan}: --axes: the axis p needs its list; add --pairs")
    pairs, last = _listed(scan, options, count).T[::-1], np.array(sizes)[:, None]
    if channels is not None:
        for channel in np.setdiff1d(pairs, channels)[:1]:
            raise InputError(f"{options.positions}: lacks channel {channel}, which --pairs uses")
        return np.searchsorted(channels, pairs)
    first = int(pairs.min() > 0)
    if np.any(pairs - first >= last):
        raise InputError(
            f"{scan}: --pairs: counts up to source {pairs[1].max()} and detector {pairs[0].max()}, "
            f"but there are {sizes[1]} and {sizes[0]} positions; the source comes first"
        )
    if first and not np.any(pairs == last):
        raise InputError(
            f"{scan}: --pairs: may count from 0 or from 1; give --positions a column named channel"
        )
    return pairs - first


def as_cube(values: Array, pairs: Array, sizes: tuple[int, int]) -> Array:
    """(frequencies, detectors, sources) from `values` (frequencies, count), with NaN in the gaps.

    A pair that was measured several times gets the mean.
    """
    sums, counts = np.zeros((*sizes, len(values)), complex), np.zeros((*sizes, len(values)))
    np.add.at(sums, tuple(pairs), np.nan_to_num(values.T))
    np.add.at(counts, tuple(pairs), ~np.isnan(values.T))
    return np.moveaxis(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan), -1, 0)


def errors_of_cube(errors: Array, pairs: Array, sizes: tuple[int, int]) -> Array:
    """Those of `as_cube`'s means, √(Σσ²)/n, from the `errors` σ (frequencies, count)."""
    counts = np.zeros((*sizes, len(errors)))
    np.add.at(counts, tuple(pairs), ~np.isnan(errors.T))
    return np.sqrt(as_cube(errors**2, pairs, sizes) / np.moveaxis(np.maximum(counts, 1), -1, 0))
