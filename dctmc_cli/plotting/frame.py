"""The coordinates that a figure draws a grid in."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

from dctmc_cli.files.result import StoredResult
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Surface
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import plain, show

#: Coordinates this many times the region's size are given from a round number near it.
FAR = 20


@dataclass(frozen=True)
class Frame:
    """A free surface is drawn at the top."""

    grid: Grid
    unit: str | None = None
    surface: Surface | None = None

    @classmethod
    def of(cls, result: StoredResult) -> "Frame":
        return cls(result.grid, result.data.length_unit, result.surface)

    @property
    def downwards(self) -> bool:
        return bool(self.surface and self.surface.downwards)

    @property
    def shown(self) -> tuple[float, str | None]:
        """The factor on lengths, and their unit: a cell is not drawn in metres."""
        small = self.unit == "m" and self.grid.spacing * max(self.grid.shape) < 1e-3
        return (1e6, "µm") if small else (1.0, self.unit)

    def origin(self, axis: int) -> float:
        size, middle = self.grid.spacing * max(self.grid.shape), self.grid.center[axis]
        return round(middle, -int(np.floor(np.log10(size)))) if abs(middle) > FAR * size else 0.0

    def label(self, axis: int) -> str:
        origin = self.origin(axis)
        name = "xyz"[
            axis
        ] + f" {'−' if origin > 0 else '+'} {self.shown[0] * abs(origin):.12g}" * bool(origin)
        name = f"depth {name}" if axis == 1 and self.downwards else name
        return name + (f" ({plain(unit)})" if (unit := self.shown[1]) else "")

    def draw(
        self,
        axes: Axes,
        layer: Array,
        colours: ScalarMappable,
        ticks: int = 5,
        plane: tuple[int, int] = (0, 1),
    ) -> None:
        """Values along the two axes of the `plane`, with about so many `ticks` along the first."""
        half = self.shown[0] * self.grid.spacing / 2
        x, y = (self.shown[0] * (self.grid.axes()[n] - self.origin(n)) for n in plane)
        extent = (x[0] - half, x[-1] + half, y[0] - half, y[-1] + half)
        show(axes, layer.T, colours, origin="lower", extent=extent)
        axes.yaxis.set_inverted(self.downwards)
        narrow = min(1, 1.3 * len(x) / len(y))
        axes.xaxis.set_major_locator(
            MaxNLocator(max(2, round(narrow * ticks)), steps=[1, 2, 5, 10])
        )
        axes.tick_params(labelsize=8)
