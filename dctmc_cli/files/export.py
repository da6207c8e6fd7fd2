"""A reconstruction in other programs' formats."""

import io
import logging
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.io import savemat

from dctmc_cli.errors import InputError
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.volumes import nifti, nifti_gz, tiff
from dctmc_cli.numerics import Array

log = logging.getLogger(__name__)

#: MATLAB's version 5 files hold arrays of less than MAT_BYTES.
MAT_BYTES = 2**31


def _fields(result: StoredResult, quantity: Quantity) -> dict[str, Array]:
    second = quantity.for_density
    name, other = (own.name.replace("-", "_") for own in (quantity, second))
    fields = {name: result.image_as(quantity)}
    images = {f"{name}_uncertainty": result.uncertainty_as(quantity), "conductor": result.conductor}
    images[f"{other}_uncertainty"] = result.uncertainty_as(second)
    fields |= {key: image for key, image in images.items() if image is not None}
    if result.initial is not None and name != other:
        fields[f"initial_{name}"] = quantity(result.initial)
    if result.density is not None:
        fields[other] = result.image_as(second)
    if (truth := result.data.truth) is not None:
        fields[f"true_{name}"] = result.in_quantity(quantity, truth.chi, truth.density)
        if truth.density is not None:
            fields[f"true_{other}"] = result.in_quantity(second, truth.chi, truth.density)
    return fields


def warn_if_empty(result: StoredResult, quantity: Quantity) -> None:
    if np.isnan(result.image_as(quantity)).all():
        why = ", since nothing absorbs" * (quantity.name == "q")
        log.warning("%s: %s has no value anywhere%s; it is NaN", result.source, quantity.name, why)


def _variables(result: StoredResult, quantity: Quantity) -> dict[str, Array]:
    notes = {"length_unit": result.data.length_unit or "", "status": result.status}
    axes = dict(zip("xyz", result.grid.axes(), strict=False))
    if result.resolution is not None:
        axes["resolution"] = result.resolution
    if surface := result.surface:
        axes["depth"] = surface.depth(result.grid.axes()[surface.axis])
    return _fields(result, quantity) | axes | {key: np.array(text) for key, text in notes.items()}


def labelled(result: StoredResult, quantity: Quantity) -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray; run: pip install xarray") from None
    unit, axes = result.data.length_unit, tuple("xyz"[: result.grid.ndim])
    units = {"wave-speed": unit and f"{unit}/s", "db-per-cm-mhz": "dB/cm", "conductivity": "S/m"}
    units["dry-mass"] = "g/mL"
    variables = {}
    for name, values in _fields(result, quantity).items():
        is_quantity = quantity.name.replace("-", "_") in name
        own = (units.get(quantity.name, "1") or "") if is_quantity else "1"
        variables[name] = axes, values, {"units": "1/mm" if "per_mm" in name else own}
    places = zip(axes, result.grid.axes(), strict=True)
    coordinates = {name: (name, along, {"units": unit} if unit else {}) for name, along in places}
    return xarray.Dataset(variables, coordinates, result.attributes())


def _npz(variables: dict[str, Array]) -> bytes:
    """NumPy's own writer packs harder, which takes long and gains nothing on an image's digits."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
    return buffer.getvalue()


def _mat(variables: dict[str, Array]) -> bytes:
    buffer = io.BytesIO()
    if max(values.nbytes for values in variables.values()) >= MAT_BYTES:
        raise InputError("a .mat file holds no array of 2 GB or more; write a .npz")
    savemat(buffer, variables, do_compression=True)
    return buffer.getvalue()


#: The formats that hold any named arrays.
ARRAY_WRITERS: dict[str, Callable[[dict[str, Array]], bytes]] = {".npz": _npz, ".mat": _mat}


def _vtk(result: StoredResult, quantity: Quantity) -> bytes:
    """Legacy VTK with one cell a voxel: x varies fastest, and the numbers are big-endian.

    Viewers draw y upwards, so a medium at greater y than its free surface is mirrored in that.
    """
    grid, fields, surface = result.grid, _fields(result, quantity), result.surface
    if surface and surface.downwards:
        grid = replace(grid, center=(grid.center[0], 2 * surface.level - grid.center[1]))
        fields = {name: values[:, ::-1] for name, values in fields.items()}
    flat = 3 - grid.ndim
    corners = [n + 1 for n in grid.shape] + [1] * flat
    origin = (np.array([axis[0] for axis in grid.axes()]) - grid.steps / 2).tolist() + [0.0] * flat
    header = [
        "# vtk DataFile Version 3.0",
        "dctmc reconstruction",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*corners),
        "ORIGIN {!r} {!r} {!r}".format(*origin),
        "SPACING {!r} {!r} {!r}".format(*grid.steps.tolist(), *[grid.spacing] * flat),
        f"CELL_DATA {grid.size}",
    ]
    arrays = {}
    for name, values in fields.items():
        arrays[name] = values.real
        arrays |= {f"{name}_imag": values.imag} if np.iscomplexobj(values) else {}
    # Many readers load only the first SCALARS block, but every array of a FIELD.
    first, *others = arrays
    titles = [f"SCALARS {first} double 1\nLOOKUP_TABLE default"]
    titles += [f"{name} 1 {grid.size} double" for name in others]
    if others:
        titles[1] = f"FIELD FieldData {len(others)}\n{titles[1]}"
    pieces = ["\n".join(header).encode()]
    for title, array in zip(titles, arrays.values(), strict=True):
        pieces += [title.encode(), array.astype(">f8").tobytes(order="F")]
    return b"\n".join(pieces) + b"\n"


#: The file's content, by the first of these that its name ends in.
EXPORTERS: dict[str, Callable[[StoredResult, Quantity], bytes]] = {
    ".npz": lambda result, quantity: _npz(_variables(result, quantity)),
    ".mat": lambda result, quantity: _mat(_variables(result, quantity)),
    ".vtk": _vtk,
    ".ome.tif": partial(tiff, ome=True),
    ".ome.tiff": partial(tiff, ome=True),
    ".tif": partial(tiff, ome=False),
    ".tiff": partial(tiff, ome=False),
    ".nii": nifti,
    ".nii.gz": nifti_gz,
}
