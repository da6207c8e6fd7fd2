"""What an import keeps beside Φ: one shot's traces to look at, and the faults that it found."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import h5py

from dctmc_cli.files.hdf5 import Reader, put
from dctmc_cli.numerics import Array


class Fault(NamedTuple):
    """A sentence with its cure. No image of data with a `fatal` one can be right."""

    sentence: str
    fatal: bool


@dataclass(frozen=True, eq=False)
class Gather:
    """`values` (traces, samples) at the `times` (samples,), in seconds.

    Each trace has its `channel`, the `arrival` that its distance implies, and a `gate` (traces, 2).
    """

    values: Array
    times: Array
    channel: Array
    arrival: Array
    gate: Array


def put_gather(data: h5py.Group, gather: Gather) -> None:
    group = data.create_group("gather")
    for own in fields(gather):
        put(group, own.name, getattr(gather, own.name))


def get_gather(reader: Reader) -> Gather | None:
    if not reader.has("data/gather"):
        return None
    return Gather(*(reader.array(f"data/gather/{own.name}") for own in fields(Gather)))
