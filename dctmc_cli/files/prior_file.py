"""The file of `dctmc learn`: a network's weights and its band, as plain arrays."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.files.hdf5 import Reader, put, put_grid, reading, writing
from dctmc_cli.learning.band import Band
from dctmc_cli.learning.filling import VERSION, network_layout
from dctmc_cli.learning.prior import SIGNS, LearnedPrior, Record
from dctmc_cli.numerics import Array

#: The attributes of /prior that tell of its learning, with their types.
COUNTS: dict[str, type] = {"examples": int, "steps": int, "seconds": float, "progress": float}


def store_prior(path: Path, prior: LearnedPrior, config: dict[str, Any]) -> None:
    """Write a prior to a path that the caller has claimed."""
    with writing(path, "prior", config) as file:
        group = file.create_group("prior")
        put_grid(group, prior.grid, config.get("grid", {}).get("unit"))
        group.attrs.update({key: getattr(prior, key) for key in (*COUNTS, "examples_digest")})
        group.attrs.update(
            network_version=VERSION, signal=prior.band.signal, noise=prior.band.noise
        )
        arrays = {"gain": prior.band.gain, "used": prior.used, "heights": prior.heights}
        arrays |= {f"weights/{name}": weight for name, weight in prior.weights.items()}
        if prior.record:
            arrays |= {f"record/{name}": own for name, own in asdict(prior.record).items()}
        for name, values in arrays.items():
            put(group, name, values, None)


def is_prior(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with reading(path) as reader:
        return bool(reader.attribute("content") == "prior")


class _Arrays:
    """Reads arrays under /prior whose shapes are known, until they would be too large together."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.room = reader, limits.PRIOR_BYTES

    def __call__(self, name: str, *shape: int, dtype: type = np.float32) -> Array:
        reader, name = self.reader, f"prior/{name}"
        if (node := reader.dataset(name)).shape != shape:
            raise ValueError(f"/{name} has shape {node.shape}, and not {shape}")
        self.room -= node.nbytes
        if self.room < 0:
            most = limits.PRIOR_BYTES // 2**20
            raise reader.error(name, f"takes the prior over its limit of {most:,} MiB")
        values = reader.array(name)
        if np.iscomplexobj(values) or not np.all(np.abs(values) <= np.finfo(np.float32).max):
            raise ValueError(f"/{name} must hold finite real numbers")
        return values.astype(dtype)


def _number(reader: Reader, key: str) -> float:
    value = reader.attribute(key, of="prior")
    if not (isinstance(value, int | float) and 0 <= value < np.inf):
        raise ValueError(f"the attribute {key} of /prior must be a finite number from 0 on")
    return value


def _record(array: _Arrays, parts: int, bands: int) -> Record:
    shapes = {"factors": (parts, SIGNS), "spectrum": (bands,)}
    found: dict[str, Any] = {
        f.name: array(f"record/{f.name}", *shapes.get(f.name, ()), dtype=float)
        for f in fields(Record)
    }
    if any(np.any(values < 0) for values in found.values()):
        raise ValueError("/prior/record has a negative number")
    found |= {name: values.item() for name, values in found.items() if name not in shapes}
    found["count"] = int(found["count"])
    return Record(**found)


def read_prior(path: Path) -> LearnedPrior:
    with reading(path) as reader:
        if reader.attribute("content") != "prior" or not reader.has("prior"):
            raise InputError(f"{path}: is not a prior; `dctmc learn` makes one")
        if (version := reader.attribute("network_version", of="prior")) != VERSION:
            raise InputError(
                f"{path}: has network_version {version}, and this dctmc reads {VERSION}; upgrade "
                "dctmc, or learn it again"
            )
        shape = tuple(reader.dataset(f"prior/{x}").size for x in "xyz" if reader.has(f"prior/{x}"))
        array, parts = _Arrays(reader), reader.dataset("prior/heights").size
        if (grid := reader.grid("prior", shape)) is None or len(shape) < 2 or parts not in (1, 2):
            raise ValueError("its grid or its heights are missing")
        half, heights = (*shape[:-1], shape[-1] // 2 + 1), array("heights", parts, dtype=float)
        levels = (_number(reader, key) for key in ("signal", "noise"))
        band = Band(shape, array("gain", *half), *levels)
        used = array("used", *half, dtype=bool)
        if not (used.any() and np.all(band.gain[used] > 0) and band.signal > 0 < heights.min()):
            raise ValueError("its band is empty")
        width = reader.dataset("prior/weights/in").shape[-1:]
        sizes = network_layout(grid.ndim, parts, sum(width))
        return LearnedPrior(
            grid,
            band,
            used,
            heights,
            {name: array(f"weights/{name}", *size) for name, size in sizes.items()},
            examples_digest=str(reader.attribute("examples_digest", of="prior")),
            **{key: kind(_number(reader, key)) for key, kind in COUNTS.items()},
            record=_record(array, parts, band.waves.count) if reader.has("prior/record") else None,
        )
