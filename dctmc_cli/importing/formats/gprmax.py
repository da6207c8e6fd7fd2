"""The output of gprMax, which holds one shot."""

import logging
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.clock import time_axis
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces, all_pairs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import counting_key

log = logging.getLogger(__name__)

#: A component with under this share of its field's energy is round-off, or the walls' echo.
EMPTY = 1e-6


def is_gprmax(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with reading(path) as reader:
        return reader.attribute("gprMax") is not None


def _energies(reader: Reader, receivers: list[str], field: str) -> Array:
    """(receivers, 3) of the `field` E or H, with 0 for a component that was not stored."""
    found = (reader.optional(f"{own}/{field}{axis}") for own in receivers for axis in "xyz")
    energies = [0 if trace is None else np.sum(np.square(trace, dtype=float)) for trace in found]
    return np.reshape(energies, (-1, 3))


def _along_source(reader: Reader, energies: Array, offsets: Array) -> int:
    """The axis of the source's current, which the file does not state.

    In a 2D model it is the one that is a single cell thick. Otherwise it is the one for which a
    dipole's far field, p − (p·r)r, shares its energy among the components as the receivers do.
    """
    cells = reader.attribute("nx_ny_nz", reader.attribute("nx, ny, nz"))
    if cells is not None and len(thin := np.flatnonzero(np.ravel(cells) == 1)) == 1:
        return int(thin[0])
    if (stored := energies.any(axis=0)).sum() == 1:
        return int(stored.argmax())
    outwards = offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-30)
    fields = np.eye(3)[:, None] - outwards.T[:, :, None] * outwards
    sizes = np.maximum(np.linalg.norm(fields, axis=2), 1e-30)
    shares = np.sqrt(energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-300))
    # Of axes that are alike, z is taken.
    return 2 - int(np.argmax(np.sum(np.sum(np.abs(fields) * shares, axis=2) / sizes, axis=1)[::-1]))


def _component(reader: Reader, receivers: list[str], offsets: Array, named: str | None) -> str:
    energies = _energies(reader, receivers, (named or "E")[0])
    component = named or "E" + "xyz"[_along_source(reader, energies, offsets)]
    if not all(reader.has(f"{name}/{component}") for name in receivers):
        raise InputError(
            f"{reader.path}: its receivers lack {component}; name a component with --traces"
        )
    sums = dict(zip((component[0] + axis for axis in "xyz"), energies.sum(axis=0), strict=True))
    if sums.get(component, np.inf) < EMPTY * max(sums.values()):
        raise InputError(
            f"{reader.path}: {component} is next to nothing, and the wave is in "
            f"{max(sums, key=sums.__getitem__)}; give that with --traces"
        )
    if not named and component != "Ez":
        log.info("%s: the source is along %s, so %s is read", reader.path, component[1], component)
    return component


def read_gprmax(path: Path, options: ImportOptions) -> Traces:
    with reading(path) as reader:
        sources = [f"{group}/{name}" for group in ("srcs", "tls") for name in reader.names(group)]
        receivers = [f"rxs/{name}" for name in sorted(reader.names("rxs"), key=counting_key)]
        places = [reader.attribute("Position", of=name) for name in sources + receivers]
        if len(sources) != 1 or not receivers or None in places:
            raise InputError(
                f"{path}: needs one source, and receivers with their positions; import gprMax's "
                "files as it wrote them, not merged"
            )
        stored = (f"{receivers[0]}/{name}" for name in reader.names(receivers[0]))
        longest = max((reader.dataset(name).size for name in stored), default=0)
        check_declared_size(str(path), longest * len(receivers), 8)
        offsets = np.subtract(places[1:], places[0], dtype=float)
        component = _component(reader, receivers, offsets, options.names.get("traces"))
        (samples,) = reader.dataset(f"{receivers[0]}/{component}").shape
        rate, start = time_axis(path, options, samples, 1 / reader.attribute("dt"))

    def blocks() -> Iterator[Block]:
        with reading(path) as reader:
            yield (
                np.arange(len(receivers)),
                np.array([reader.array(f"{n}/{component}") for n in receivers]),
            )

    ends = *np.split(np.array(places, float), [1]), all_pairs(len(receivers), 1)
    return Traces(path, "gprmax", ends[0], ends[1], ends[2], samples, rate, start, blocks, "m")
