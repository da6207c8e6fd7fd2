"""The output files of k-Wave's C++ solver and of gprMax. Each holds one shot."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, reading
from dctmc_cli.importing.formats.channels import named_table
from dctmc_cli.importing.formats.clock import time_axis
from dctmc_cli.importing.raw import ImportOptions
from dctmc_cli.importing.traces import Block, Traces, all_pairs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.numerics import Array
from dctmc_cli.text import counting_key


def simulator(path: Path) -> str | None:
    if not h5py.is_hdf5(path):
        return None
    with reading(path) as reader:
        if reader.attribute("gprMax") is not None:
            return "gprmax"
        return "k-wave" if reader.attribute("file_type") == "output" and reader.has("Nx") else None


def _sensors(reader: Reader, sources: Array) -> Array:
    """From the mask's index, which counts from 1 with x fastest.

    The origin is the first grid point, or the middle one if the sources have negative coordinates.
    """
    if not reader.has("sensor_mask_index"):
        raise InputError(
            f"{reader.path}: does not hold its sensors; run k-Wave with --copy_sensor_mask, or "
            "give a table of them with --detectors"
        )
    counts = [int(reader.array(f"N{axis}").item()) for axis in "xyz"[: sources.shape[1]]]
    if sources.shape[1] == 2 and reader.array("Nz").item() > 1:
        raise InputError(f"{reader.path}: is 3D, so the table of --sources needs z too; add it")
    steps = [(reader.optional(f"d{axis}") or np.zeros(1)).item() for axis in "xyz"[: len(counts)]]
    index = reader.array("sensor_mask_index").ravel().astype(np.int64) - 1
    cells = np.column_stack(np.unravel_index(index, counts, order="F"))
    return (cells - np.any(sources < 0) * (np.array(counts) // 2)) * steps


def read_kwave(path: Path, options: ImportOptions, number: int, files: int) -> Traces:
    """File `number` of so many `files` has the source in that row of the table."""
    if (sources := named_table(path, options, "sources")) is None:
        raise InputError(
            f"{path}: k-Wave does not store its source; give a table of them with --sources"
        )
    if len(sources) != files:
        raise InputError(
            f"{options.names['sources']}: has {len(sources)} positions for {files} file(s); give "
            "one for each"
        )
    name = options.names.get("traces", "p")
    with reading(path) as reader:
        detectors = named_table(path, options, "detectors")
        detectors = _sensors(reader, sources) if detectors is None else detectors
        if (shape := reader.dataset(name).shape)[::2] != (1, len(detectors)):
            raise InputError(
                f"{path}: {name} has shape {shape}, not (1, time, {len(detectors)} sensors); "
                "check the mask"
            )
        rate, start = time_axis(path, options, shape[1], 1 / reader.array("dt").item())

    def blocks() -> Iterator[Block]:
        with reading(path) as reader:
            yield np.arange(len(detectors)), reader.array(name)[0].T

    ends = sources[number : number + 1], detectors, all_pairs(len(detectors), 1)
    return Traces(path, "k-wave", *ends, shape[1], rate, start, blocks, "m")


def read_gprmax(path: Path, options: ImportOptions) -> Traces:
    component = options.names.get("traces", "Ez")
    with reading(path) as reader:
        sources = [f"{group}/{name}" for group in ("srcs", "tls") for name in reader.names(group)]
        receivers = [f"rxs/{name}" for name in sorted(reader.names("rxs"), key=counting_key)]
        places = [reader.attribute("Position", of=name) for name in sources + receivers]
        if len(sources) != 1 or not receivers or None in places:
            raise InputError(
                f"{path}: needs one source, and receivers with their positions; import gprMax's "
                "files as it wrote them, not merged"
            )
        if not all(reader.has(f"{name}/{component}") for name in receivers):
            raise InputError(
                f"{path}: its receivers lack {component}; name a component with --traces"
            )
        (samples,) = reader.dataset(f"{receivers[0]}/{component}").shape
        check_declared_size(str(path), samples * len(receivers), 8)
        rate, start = time_axis(path, options, samples, 1 / reader.attribute("dt"))

    def blocks() -> Iterator[Block]:
        with reading(path) as reader:
            yield (
                np.arange(len(receivers)),
                np.array([reader.array(f"{n}/{component}") for n in receivers]),
            )

    ends = *np.split(np.array(places, float), [1]), all_pairs(len(receivers), 1)
    return Traces(path, "gprmax", ends[0], ends[1], ends[2], samples, rate, start, blocks, "m")
