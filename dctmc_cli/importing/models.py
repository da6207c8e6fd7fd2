"""Models of a medium as users keep them: arrays, SEG-Y sections, and raw float32."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.files.arrays import ArrayFile, array_format
from dctmc_cli.files.hdf5 import reading
from dctmc_cli.importing.formats import segy
from dctmc_cli.importing.formats.stacks import is_tiff, read_tiffs
from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.text import read_bytes

#: Raw numbers are in the wrong shape if the reversed one is smoother by this factor.
SMOOTHER = 2.0
#: The variables of our own exports from which χ can be had again.
EXPORTED = ("chi", "permittivity", "refractive_index", "wave_speed")


@dataclass(frozen=True, eq=False)
class ModelFile:
    """In a `section`, the second axis is depth.

    Our own files state their `grid`, and an export also its `quantity` and perhaps a `density`.
    """

    values: Array
    grid: Grid | None = None
    section: bool = False
    quantity: str | None = None
    density: Array | None = None


def _roughness(values: Array) -> float:
    return sum(float(np.abs(np.diff(values, axis=n)).sum()) for n in range(values.ndim))


def _raw(path: Path, key: str, shape: list[int]) -> Array:
    count = math.prod(shape)
    check_declared_size(f"{path}: {key}.shape", count)
    content = read_bytes(path, 4 * count + 1)
    if len(content) != 4 * count:
        raise InputError(
            f"{path}: has {path.stat().st_size:,} bytes, but float32 of {key}.shape {shape} takes "
            f"{4 * count:,}; check the shape, and that the file has no header"
        )
    with np.errstate(all="ignore"):
        orders = [np.frombuffer(content, f"{order}f4").astype(float) for order in "<>"]
        # In the wrong byte order, the exponents are those of noise.
        values = min(
            orders,
            key=lambda v: np.mean(~(np.abs(np.log10(np.abs(v[v != 0]))) < 12)) if v.any() else 0,
        )
        if SMOOTHER * _roughness(values.reshape(shape[::-1])) < _roughness(values.reshape(shape)):
            raise InputError(
                f"{path}: looks scrambled in {key}.shape {shape}; give {shape[::-1]}, with "
                f"{key}.axes for the order of those axes"
            )
    return values.reshape(shape)


def _exported(path: Path, file: ArrayFile) -> ModelFile:
    """The image that `dctmc export` wrote, in whichever quantity, on its own grid."""
    names = [name for name in EXPORTED if name in file.names]
    if not names:
        raise InputError(
            f"{path}: holds an absorption alone; export the image with --quantity chi, or give the "
            "result itself"
        )
    axes = [file.read(name, "export it again").real.ravel() for name in "xyz" if name in file.names]
    shape, longest = tuple(map(len, axes)), max(axes, key=len)
    values = file.read(names[0], "export it again")
    if values.size != math.prod(shape) or len(longest) < 2 or not longest[1] > longest[0]:
        raise InputError(f"{path}: {names[0]} does not match the axes beside it; export it again")
    steps = [float(np.ptp(axis)) / (len(axis) - 1) for axis in axes if len(axis) > 1]
    axial = None if math.isclose(steps[0], steps[-1], rel_tol=1e-6) else steps[-1]
    grid = Grid(shape, steps[0], tuple(float(axis.mean()) for axis in axes), axial)
    density = file.read("density", "export it again") if "density" in file.names else None
    if density is not None:
        density = density.real.reshape(shape) if density.size == values.size else None
    return ModelFile(values.reshape(shape), grid, False, names[0].replace("_", "-"), density)


def read_mask(path: Path, ndim: int, name: str | None = None) -> Array:
    """The variable `name`, or else the only one or `mask`, with its axes in the order x, y, z."""
    if is_tiff(path):
        # As `dctmc export` writes a volume, with x fastest.
        volume = read_tiffs(path).T
        return volume[..., 0] if ndim == 2 and volume.shape[2:] == (1,) else volume
    file = ArrayFile(path)
    name = name or (file.names[0] if len(file.names) == 1 else "mask")
    return file.read(name, "call the region that")


def needless_keys(path: Path) -> list[str]:
    """Those of `shape` and `variable` that `read_model` has no use for with that file."""
    if path.suffix.lower() in segy.SUFFIXES:
        return ["shape", "variable"]
    return ["variable"] if array_format(path) is None else ["shape"]


def read_model(
    path: Path, key: str, name: str | None, usual: str, shape: list[int] | None
) -> ModelFile:
    """The variable `name`, or else the only one or the `usual` one. `key` is the section."""
    if path.suffix.lower() in segy.SUFFIXES:
        with segy.open_segy(path) as file:
            check_declared_size(str(path), file.tracecount * len(file.samples))
            return ModelFile(file.trace.raw[:].astype(float), section=True)
    if array_format(path) is None:
        if shape is None:
            raise InputError(
                f"{path}: is not a .npy, .npz, .mat, HDF5 or SEG-Y file; if it is raw float32, "
                f"give {key}.shape"
            )
        return ModelFile(_raw(path, key, shape))
    file = ArrayFile(path)
    groups = [g for g in ("reconstruction", "truth") if g in file.names and file.format == "hdf5"]
    if name is None and groups:
        with reading(path) as reader:
            values = reader.array(f"{groups[0]}/{usual}")
            return ModelFile(values, reader.grid(groups[0], values.shape))
    if name is None and usual != "density" and {"x", "y", "status"} <= set(file.names):
        return _exported(path, file)
    name = name or (file.names[0] if len(file.names) == 1 else usual)
    return ModelFile(file.read(name, f"name it with {key}.variable"))
