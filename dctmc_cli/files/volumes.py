"""A reconstruction as one volume with its voxel size, for Fiji, napari and 3D Slicer."""

import gzip
import io
from pathlib import Path

import numpy as np

from dctmc_cli.extras import library
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.units import metres_in

#: Each unit's length in metres, with its names in OME, ImageJ and NIfTI.
_UNITS = {1e-6: ("µm", "um", "micron"), 1e-3: ("mm", "mm", "mm"), 1.0: ("m", "m", "meter")}


def _scale(result: StoredResult) -> tuple[float, tuple[str, str, str]]:
    """The factor from the result's lengths to a unit that suits its voxels, and that unit."""
    try:
        metres = metres_in(result.data.length_unit or "?")
    except ValueError:
        return 1.0, ("reference frame", "pixel", "unknown")
    unit = max((u for u in _UNITS if result.grid.spacing * metres >= u / 50), default=1e-6)
    return metres / unit, _UNITS[unit]


def _voxel(grid: Grid, factor: float) -> list[float]:
    """Its three sides, times that factor."""
    return [factor * side for side in [*grid.steps.tolist(), grid.spacing][:3]]


def _values(result: StoredResult, quantity: Quantity) -> Array:
    """The real part (x, y, z), which is all that these programs show."""
    return np.atleast_3d(result.image_as(quantity).real.astype(np.float32))


def tiff(result: StoredResult, quantity: Quantity, ome: bool) -> bytes:
    (factor, (long, short, _)), buffer = _scale(result), io.BytesIO()
    sides, stack = _voxel(result.grid, factor), _values(result, quantity).T
    metadata: dict[str, object] = {"axes": "ZYX"}
    if ome:
        metadata |= {"Name": quantity.name, "Description": f"dctmc: {result.status}"}
        for axis, side in zip("XYZ", sides, strict=True):
            metadata |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": long}
        # Each plane's position is that of its first voxel's centre.
        x, y, z = [*(factor * axis for axis in result.grid.axes()), np.zeros(1)][:3]
        places = {"X": [float(x[0])] * len(z), "Y": [float(y[0])] * len(z), "Z": z.tolist()}
        metadata["Plane"] = {f"Position{axis}": own for axis, own in places.items()} | {
            f"Position{axis}Unit": [long] * len(z) for axis in places
        }
    else:
        finite = stack[np.isfinite(stack)]
        limits = {"min": float(finite.min()), "max": float(finite.max())} if finite.size else {}
        metadata |= {"spacing": sides[2], "unit": short, "Info": f"dctmc: {result.status}"} | limits
    options = {"ome": True} if ome else {"imagej": True, "resolution": (1 / sides[0], 1 / sides[1])}
    tifffile = library(Path("TIFF"), "tifffile")
    tifffile.imwrite(buffer, stack, photometric="minisblack", metadata=metadata, **options)
    return buffer.getvalue()


def nifti(result: StoredResult, quantity: Quantity) -> bytes:
    (factor, (*_, unit)), grid = _scale(result), result.grid
    affine = np.diag([*_voxel(grid, factor), 1])
    affine[: grid.ndim, 3] = [factor * axis[0] for axis in grid.axes()]
    image = library(Path("NIfTI"), "nibabel").Nifti1Image(_values(result, quantity), affine)
    image.set_qform(affine, "aligned")
    image.header.set_xyzt_units(unit)
    image.header["descrip"] = f"{quantity.name}; dctmc: {result.status}"
    return bytes(image.to_bytes())


def nifti_gz(result: StoredResult, quantity: Quantity) -> bytes:
    return gzip.compress(nifti(result, quantity), 4, mtime=0)
