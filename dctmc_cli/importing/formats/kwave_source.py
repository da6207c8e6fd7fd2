"""The source of a run of k-Wave, as its input file states it.

A source is a list of cells with one signal for all, or with a signal for each; then the whole of an
array may be listed, and only one element driven. An initial pressure is a map of the whole grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmc_cli.files.hdf5 import Reader
from dctmc_cli.numerics import Array

#: The signals of the velocity, each with its axis. k-Wave's own transducer faces along x.
VELOCITIES = {"ux": 0, "uy": 1, "uz": 2, "transducer": 0}


@dataclass(frozen=True, eq=False)
class Source:
    """The `cells` (n, ndim) that are driven, and their `shares` (n,) of the signals' energy."""

    cells: Array
    shares: Array

    @property
    def middle(self) -> Array:
        return self.shares @ self.cells

    def width(self, steps: Array) -> float:
        """The length of an evenly driven line with the same variance: √12 standard deviations."""
        offsets = (self.cells - self.middle) * steps
        return float(np.sqrt(12 * np.linalg.eigvalsh(self.shares * offsets.T @ offsets)[-1]))


def drives_velocity(reader: Reader) -> bool:
    """An output file has the flags too."""
    flags = (reader.optional(f"{name}_source_flag") for name in VELOCITIES)
    return reader.has("u_source_index") or any(flag is not None and flag.any() for flag in flags)


def _energies(reader: Reader, name: str, count: int) -> Array:
    """Of the signal at each of `count` cells. Signals are (1, time, cells), or one for all."""
    if (signals := reader.optional(f"{name}_source_input")) is None:
        return np.ones(count)
    many = reader.optional(f"{name[0]}_source_many") if name != "transducer" else np.zeros(1)
    if (many is not None and not many.any()) or signals.shape[-1:] != (count,):
        return np.full(count, float(signals.any()))
    return np.square(signals, dtype=float).reshape(-1, count).sum(axis=0)


def read_source(reader: Reader, cells_of: Callable[[Array], Array]) -> Source | None:
    """None if nothing is driven. `cells_of` takes k-Wave's indices, which count from 1."""
    parts = []
    if reader.has("p_source_index"):
        cells = cells_of(reader.array("p_source_index"))
        parts.append([(cells, _energies(reader, "p", len(cells)))])
    if reader.has("p0_source_input"):
        index = np.flatnonzero(pressure := reader.array("p0_source_input").ravel())
        parts.append([(cells_of(index + 1), np.square(pressure[index], dtype=float))])
    if reader.has("u_source_index"):
        cells = cells_of(reader.array("u_source_index"))
        # A component of the velocity lies half a cell further along its own axis.
        components = [
            (cells + np.eye(3)[axis, : cells.shape[1]] / 2, _energies(reader, name, len(cells)))
            for name, axis in VELOCITIES.items()
            if reader.has(f"{name}_source_input")
        ]
        parts.append(components or [(cells, np.ones(len(cells)))])
    driven = []
    for part in parts:
        cells, energies = map(np.concatenate, zip(*part, strict=True))
        # Pressures and velocities differ in their units, so each kind of source counts alike.
        if 0 < energies.sum() < np.inf:
            driven.append((cells[energies > 0], energies[energies > 0] / energies.sum()))
    if not driven:
        return None
    cells, shares = map(np.concatenate, zip(*driven, strict=True))
    return Source(cells, shares / len(driven))
