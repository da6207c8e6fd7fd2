"""The width of the point-spread function, of a result or before any inversion."""

import numpy as np
from matplotlib.figure import Figure

from dctmc_cli.appraisal.bars.resolution import Resolution
from dctmc_cli.plotting.canvas import value_colours
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import new_figure
from dctmc_cli.plotting.lettering import number, plain
from dctmc_cli.plotting.panels import Strip, Title, draw_strips
from dctmc_cli.plotting.view import View


def _uniform_figure(resolution: Resolution, frame: Frame, view: View) -> Figure:
    """A camera resolves every voxel alike, so a bar for each axis says it all."""
    (factor, unit), ndim = frame.shown, frame.grid.ndim
    title = f"Resolution throughout the grid, with {100 * resolution.noise:.2g}% noise"
    figure = new_figure(5, 1.3 + 0.3 * ndim, view.title or title)
    axes, widths = figure.subplots(), factor * resolution.widths.reshape(ndim, -1)[:, 0]
    bars = axes.barh([f"along {axis}" for axis in "xyz"[:ndim]], widths)
    axes.bar_label(bars, [number(float(width), 3) for width in widths], padding=3)
    axes.margins(x=0.2)
    axes.invert_yaxis()
    axes.set_xlabel("width at half maximum" + f" ({plain(unit or '')})" * bool(unit))
    if resolution.left is not None:
        size = plain(f"{number(factor * resolution.width)} {unit or ''}".strip())
        axes.set_title(f"shapes {size} wide: {np.median(resolution.left.broad):.0%} left unknown")
    return figure


def resolution_figure(resolution: Resolution, frame: Frame, view: View) -> Figure:
    """A map for each axis; and how much of a broad shape's spread the data would leave."""
    (factor, unit), grid = frame.shown, frame.grid
    widths, suffix = factor * resolution.widths, f" {unit}" if unit else ""
    colours = value_colours(0, float(widths.max()), "viridis_r")
    bar = "width at half maximum" + f" ({unit})" * bool(unit)
    strips = [
        Strip(
            f"along {axis}: {number(float(np.median(along)), 3)}{suffix}",
            along,
            frame,
            colours,
            bar,
        )
        for axis, along in zip("xyz", widths, strict=False)
    ]
    if resolution.left is not None:
        name = f"shapes {number(factor * resolution.width)}{suffix} wide"
        left, bar = resolution.left.broad.reshape(grid.shape), "share left unknown"
        strips.append(Strip(name, left, frame, value_colours(0, 1, "magma"), bar))
    if not np.ptp(widths.reshape(len(widths), -1), axis=1).any():
        return _uniform_figure(resolution, frame, view)
    title = f"Resolution, and its median, with {100 * resolution.noise:.2g}% noise"
    return draw_strips(strips, view.layers, Title(view.title or title))
