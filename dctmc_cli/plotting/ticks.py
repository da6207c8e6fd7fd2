"""Ticks at round numbers, as many as their labels have room for."""

from functools import lru_cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Locator, MaxNLocator

from dctmc_cli.numerics import Array

#: Two labels are at least GAP·the font's size apart.
GAP = 0.6


@lru_cache(1024)
def _width(label: str, font: FontProperties) -> float:
    """In points."""
    return text_to_path.get_text_width_height_descent(label, font, label.startswith("$"))[0]


class RoomyLocator(Locator):
    """At most `bins` intervals, and fewer if the labels would touch at the panel's final size."""

    axis: Any

    def __init__(self, bins: int) -> None:
        self.bins = bins
        # A figure may be saved after its style has been left.
        self.fonts = {
            "x": FontProperties(size=matplotlib.rcParams["xtick.labelsize"]),
            "y": FontProperties(size=matplotlib.rcParams["ytick.labelsize"]),
        }

    def _fit(self, ticks: Array, span: float) -> bool:
        name, axes = self.axis.axis_name, self.axis.axes
        font = self.fonts[name]
        needed, pixels = font.get_size_in_points(), axes.bbox.height
        if name == "x":
            labels = self.axis.get_major_formatter().format_ticks(ticks)
            needed = max(_width(label, font) for label in labels) + GAP * needed
            pixels = axes.bbox.width
        return bool((ticks[1] - ticks[0]) / span * pixels * 72 / axes.figure.dpi >= needed)

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())
        for bins in range(self.bins, 0, -1):
            ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high))
            slack = 1e-9 * (high - low)
            ticks = ticks[(low - slack <= ticks) & (ticks <= high + slack)]
            if len(ticks) < 2 or self._fit(ticks, high - low):
                return ticks
        # Two ticks give the scale, so the outermost are kept if they have room.
        ends = ticks[[0, -1]]
        return ends if self._fit(ends, high - low) else ticks[[len(ticks) // 2]]
