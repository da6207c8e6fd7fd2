"""The paper's three targets and the Austria profile, with the experiment that each brings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.config.fields import name
from dctmc_cli.config.shapes import Cylinder, Shape
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.units import LENGTH_UNITS, unit_name

KH = 0.2


@dataclass(frozen=True)
class PaperTarget:
    """The shape function Θ, and the number of transducers along a side of each plane."""

    shape: tuple[int, int, int]
    background: float
    inclusions: tuple[tuple[tuple[slice, ...], float], ...]
    plane: int
    contrast: float

    def theta(self) -> Array:
        theta = np.full(self.shape, self.background)
        for where, value in self.inclusions:
            theta[where] = value
        return theta

    def refinement(self, shape: Any) -> int | None:
        """The whole number by which a grid of that shape refines this target's, if there is one."""
        if isinstance(shape, list | tuple) and shape and isinstance(shape[0], int):
            factor = shape[0] // self.shape[0]
            if factor > 0 and list(shape) == [factor * n for n in self.shape]:
                return factor
        return None


PAPER_TARGETS = {
    "tiny": PaperTarget(
        (8, 8, 4), 0.5, ((np.s_[1:5, 1:5, 1:2], 1), (np.s_[3:7, 3:7, 2:3], 1)), 10, 0.3
    ),
    "small": PaperTarget(
        (16, 16, 9), 0.0, ((np.s_[2:8, 2:8, 2:5], 1), (np.s_[8:13, 8:13, 5:7], 0.857)), 22, 0.175
    ),
    "large": PaperTarget(
        (30, 30, 15), 0.0, ((np.s_[6:12, 6:12, 2:6], 1), (np.s_[14:24, 14:24, 7:13], 0.75)), 38, 0.2
    ),
}


def _number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e30


def _metre(unit: Any) -> float:
    """In the grid's unit."""
    return 1 / LENGTH_UNITS.get(unit_name(str(unit)), 1.0)


def austria(grid: Grid, unit: str | None) -> list[Shape]:
    """Belkebir and Tijhuis's two discs and a ring, about the grid's middle. In 3D they are rods."""
    metre, middle = _metre(unit), np.array(grid.center)
    discs = (0, -0.2, 0.6, 1), (0, -0.2, 0.3, 0), (-0.3, 0.6, 0.2, 1), (0.3, 0.6, 0.2, 1)
    return [
        Cylinder(
            kind="cylinder",
            center=(middle + metre * np.array([x, y, 0])[: grid.ndim]).tolist(),
            radius=metre * radius,
            value=value,
        )
        for x, y, radius, value in discs
    ]


def _with_material(target: dict[str, Any], **usual: float) -> dict[str, Any]:
    stated = any(target.get(key) is not None for key in ("contrast", "permittivity", "wave_speed"))
    return target if stated else target | usual


def _with_austria(values: dict[str, Any], grid: dict[str, Any]) -> dict[str, Any]:
    """Wei and Chen's set-up: a square of 2 m at 400 MHz, and rings with a radius of 3 m."""
    metre, shape = _metre(grid.get("unit")), grid.get("shape") or [64, 64]
    known = isinstance(shape, list) and all(_number(count) and count > 0 for count in shape)
    filled = values | {
        "grid": {"shape": shape, "spacing": 2 * metre / (min(shape) if known else 64)} | grid,
        "target": _with_material(values["target"], permittivity=2.0),
    }
    if isinstance(medium := values.get("medium") or {}, dict):
        usual = {} if medium.get("permittivity") else {"wave_speed": 3e8 * metre}
        timed = not (medium.get("wavenumber") or medium.get("wavelength"))
        filled["medium"] = {"frequency": 4e8} | usual | medium if timed else medium
    for key, count in (("sources", 16), ("detectors", 32)):
        own = values.get(key) or {}
        if isinstance(own, dict) and name(own.get("kind", "ring")) == "ring":
            ring = {"kind": "ring", "count": count, "radius": 3 * metre}
            filled[key] = ring | {"center": grid.get("center")} | own
    return filled


def with_presets(values: dict[str, Any]) -> dict[str, Any]:
    """Fill in the medium, grid and transducers that the target's kind brings.

    Values that are wrong are left for the schema to report.
    """
    target, grid = values.get("target"), values.get("grid") or {}
    kind = name(target.get("kind")) if isinstance(target, dict) else None
    if not isinstance(kind, str) or not isinstance(grid, dict):
        return values
    if kind in PAPER_TARGETS:
        return _with_paper(values, grid, PAPER_TARGETS[kind])
    return _with_austria(values, grid) if kind == "austria" else values


def _with_paper(values: dict[str, Any], grid: dict[str, Any], paper: PaperTarget) -> dict[str, Any]:
    """Its medium, grid and planes, scaled to the grid's spacing."""
    grid = {"shape": list(paper.shape), "spacing": 1.0} | grid
    spacing: Any = grid["spacing"]
    h = spacing if _number(spacing) and spacing > 0 else 1.0
    h *= paper.refinement(grid["shape"]) or 1
    center = grid.get("center")
    if not (isinstance(center, list) and len(center) == 3 and all(map(_number, center))):
        center = [0.0] * 3
    target = _with_material(values["target"], contrast=paper.contrast)
    filled = values | {"grid": grid, "target": target}
    medium = values.get("medium") or {}
    if isinstance(medium, dict) and not (medium.get("frequency") or medium.get("wavelength")):
        filled["medium"] = {"wavenumber": KH / h} | medium
    for key, side in (("sources", -1), ("detectors", 1)):
        own = values.get(key) or {}
        if isinstance(own, dict) and name(own.get("kind", "plane")) == "plane":
            plane = {"kind": "plane", "shape": [paper.plane] * 2, "spacing": h}
            if "x" not in own and "y" not in own:
                plane |= {
                    "center": center[:2],
                    "z": center[2] + side * h * (paper.shape[2] + 1) / 2,
                }
            filled[key] = plane | own
    return filled
