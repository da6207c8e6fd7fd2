"""The coordinates that a figure draws a grid in."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from dctmc_cli.acquisition.outlook import ARCHED, Outlook
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.result import StoredResult
from dctmc_cli.model.background import Surface
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import show
from dctmc_cli.plotting.lettering import plain
from dctmc_cli.plotting.ticks import RoomyLocator
from dctmc_cli.units import fitting_unit

#: If |centre| > FAR·the region's size, coordinates are given from a round number near the centre.
FAR = 20


@dataclass(frozen=True)
class Frame:
    """A free surface is drawn at the top, and so is a probe that has recorded echoes."""

    grid: Grid
    unit: str | None = None
    surface: Surface | None = None
    outlook: Outlook | None = None

    @classmethod
    def of(cls, result: StoredResult) -> "Frame":
        return cls.over(result.grid, result.data, result.surface)

    @classmethod
    def over(cls, grid: Grid, data: Dataset, surface: Surface | None) -> "Frame":
        outlook = Outlook.of(data.measurements.survey, ARCHED) if data.relative else None
        return cls(grid, data.length_unit, surface, outlook and outlook.towards(grid))

    @property
    def depth(self) -> int | None:
        """The axis that is drawn downwards, if any."""
        own, centre = self.outlook, np.array(self.grid.center)
        if own and own.axis and own.ahead[own.axis] > 0 and own.depths(centre) >= 0:
            return own.axis
        return 1 if self.surface and self.surface.downwards else None

    @property
    def downwards(self) -> bool:
        """Whether y is."""
        return self.depth == 1

    @property
    def shown(self) -> tuple[float, str | None]:
        """The factor on lengths, and a unit that suits the grid: a cell is not drawn in metres."""
        return fitting_unit(self.grid.sides.max(), self.unit)

    def origin(self, axis: int) -> float:
        size, middle = self.grid.sides.max(), self.grid.center[axis]
        return round(middle, -int(np.floor(np.log10(size)))) if abs(middle) > FAR * size else 0.0

    def name(self, axis: int) -> str:
        """Of that axis, with its unit."""
        origin = self.origin(axis)
        name = "xyz"[
            axis
        ] + f" {'−' if origin > 0 else '+'} {self.shown[0] * abs(origin):.12g}" * bool(origin)
        name = f"depth {name}" if axis == self.depth else name
        return name + (f" ({unit})" if (unit := self.shown[1]) else "")

    def label(self, axis: int) -> str:
        return plain(self.name(axis))

    def coordinates(self, axis: int) -> Array:
        """Of the voxels' centres, as they are drawn."""
        return self.shown[0] * (self.grid.axes()[axis] - self.origin(axis))

    def level(self, axis: int, index: int) -> str:
        """Where a slice lies, to a tenth of a voxel."""
        step, place = (
            self.shown[0] * x for x in (self.grid.steps[axis], self.grid.axes()[axis][index])
        )
        rounded = round(place, 1 - int(np.floor(np.log10(step)))) + 0
        return f"{'xyz'[axis]} = {rounded:.12g}".replace("-", "−")

    def draw(
        self,
        axes: Axes,
        layer: Array,
        colours: ScalarMappable,
        ticks: int = 5,
        plane: tuple[int, int] = (0, 1),
    ) -> None:
        """Values along the two axes of the `plane`, with about `ticks` ticks along the first."""
        across, up = self.shown[0] * self.grid.steps[list(plane)] / 2
        width, height = self.grid.sides[list(plane)]
        x, y = map(self.coordinates, plane)
        extent = (x[0] - across, x[-1] + across, y[0] - up, y[-1] + up)
        show(axes, layer.T, colours, origin="lower", extent=extent)
        axes.yaxis.set_inverted(plane[1] == self.depth)
        narrow = min(1, 1.3 * width / height)
        axes.xaxis.set_major_locator(RoomyLocator(max(2, round(narrow * ticks))))
        axes.yaxis.set_major_locator(RoomyLocator(max(2, round(min(1.5, height / width) * ticks))))
