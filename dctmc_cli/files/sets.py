"""The file of `simulate --count`: many scenes of one acquisition.

It is the data file of the first scene, with all of them under /scenes.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py

from dctmc_cli.files.data_file import get_dataset, put_dataset
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.hdf5 import put, put_scale, reading, writing
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array


@dataclass(frozen=True, eq=False)
class SceneSet:
    """Each scene's seed (count,), χ (count, x, y, …) and Φ (count, frequencies, detectors,
    sources). The `first` scene's data set holds the acquisition, which all of them share."""

    first: Dataset
    seeds: Array
    chi: Array
    scattered: Array

    @property
    def grid(self) -> Grid | None:
        return self.first.truth.grid if self.first.truth else None


def store_set(path: Path, scenes: SceneSet) -> None:
    """Write a set to a path that the caller has claimed."""
    # Whoever inverts the file as a single scan is told what became of the rest.
    notes = (f"all but the first of the set's {len(scenes.seeds):,} scenes",)
    first = replace(scenes.first, notes=notes if len(scenes.seeds) > 1 else ())
    with writing(path, "set", first.config) as file:
        scales, group = put_dataset(file, first), file.create_group("scenes")
        seeds, units = put_scale(group, "seed", scenes.seeds), file["data/scattered"].attrs
        axes = [file[f"truth/{name}"] for name in "xyz"[: scenes.chi.ndim - 1]]
        put(group, "chi", scenes.chi, [seeds, *axes], "1", "true susceptibility")
        title = units["long_name"]
        put(group, "scattered", scenes.scattered, [seeds, *scales], units.get("units"), title)


def is_set(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with reading(path) as reader:
        return reader.has("scenes/chi")


def read_set(path: Path) -> SceneSet:
    with reading(path) as reader:
        first = get_dataset(reader, reader.data_config())
        seeds, chi, field = (reader.array(f"scenes/{n}") for n in ("seed", "chi", "scattered"))
        alike = first.truth is not None and chi.shape == (len(seeds), *first.truth.chi.shape)
        if not alike or field.shape != (len(seeds), *first.scattered.shape):
            raise ValueError("its arrays do not match")
    return SceneSet(first, seeds, chi, field)
