"""A reconstruction in other programs' formats."""

import io
from collections.abc import Callable

import numpy as np
from scipy.io import savemat

from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import Result
from dctmc_cli.physics import Array


def _fields(result: Result, quantity: Quantity) -> dict[str, Array]:
    name = quantity.name.replace("-", "_")
    fields = {name: quantity(result.chi)}
    if result.uncertainty is not None:
        fields[f"{name}_uncertainty"] = quantity.uncertainty(result.chi, result.uncertainty)
    if result.data.truth is not None:
        fields[f"true_{name}"] = quantity(result.data.truth.chi)
    return fields


def _variables(result: Result, quantity: Quantity) -> dict[str, Array]:
    notes = {"length_unit": result.data.length_unit or "", "status": result.status}
    axes = dict(zip("xyz", result.grid.axes(), strict=False))
    return _fields(result, quantity) | axes | {key: np.array(text) for key, text in notes.items()}


def _npz(result: Result, quantity: Quantity) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **_variables(result, quantity))  # type: ignore[arg-type]
    return buffer.getvalue()


def _mat(result: Result, quantity: Quantity) -> bytes:
    buffer = io.BytesIO()
    savemat(buffer, _variables(result, quantity), do_compression=True)
    return buffer.getvalue()


def _vtk(result: Result, quantity: Quantity) -> bytes:
    """Legacy VTK with one cell a voxel: x varies fastest, and the numbers are big-endian."""
    grid = result.grid
    flat = 3 - grid.ndim
    corners = [n + 1 for n in grid.shape] + [1] * flat
    origin = [float(axis[0]) - grid.spacing / 2 for axis in grid.axes()] + [0.0] * flat
    header = [
        "# vtk DataFile Version 3.0",
        "dctmc reconstruction",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*corners),
        "ORIGIN {!r} {!r} {!r}".format(*origin),
        f"SPACING {grid.spacing!r} {grid.spacing!r} {grid.spacing!r}",
        f"CELL_DATA {grid.size}",
    ]
    pieces = ["\n".join(header).encode()]
    for name, values in _fields(result, quantity).items():
        parts = {name: values.real}
        if np.iscomplexobj(values):
            parts[f"{name}_imag"] = values.imag
        for part, array in parts.items():
            pieces.append(f"SCALARS {part} double 1\nLOOKUP_TABLE default".encode())
            pieces.append(array.astype(">f8").tobytes(order="F"))
    return b"\n".join(pieces) + b"\n"


#: The file's content, by its suffix.
EXPORTERS: dict[str, Callable[[Result, Quantity], bytes]] = {
    ".npz": _npz,
    ".mat": _mat,
    ".vtk": _vtk,
}
