"""The paper's three targets, and the experiment that each brings as defaults."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.config.fields import name
from dctmc_cli.numerics import Array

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


def with_paper_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """Fill in the medium, grid and planes of a paper target, scaled to the grid's spacing.

    Values that are wrong are left for the schema to report.
    """
    target, grid = values.get("target"), values.get("grid") or {}
    kind = name(target.get("kind")) if isinstance(target, dict) else None
    if not isinstance(kind, str) or kind not in PAPER_TARGETS or not isinstance(grid, dict):
        return values
    paper = PAPER_TARGETS[kind]
    grid = {"shape": list(paper.shape), "spacing": 1.0} | grid
    spacing: Any = grid["spacing"]
    h = spacing if _number(spacing) and spacing > 0 else 1.0
    h *= paper.refinement(grid["shape"]) or 1
    center = grid.get("center")
    if not (isinstance(center, list) and len(center) == 3 and all(map(_number, center))):
        center = [0.0] * 3
    filled = values | {"grid": grid, "target": {"contrast": paper.contrast} | values["target"]}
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
