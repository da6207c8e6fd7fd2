"""What all figures share: their size, their text, their colours, and saving them."""

import io
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dctmc_cli.errors import InputError
from dctmc_cli.files.output import replace_content
from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid

FORMATS = (".png", ".pdf", ".svg")
#: The paper's range of χ/χ₀.
PAPER_RANGE = (-0.3, 1.3)


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(FORMATS)}")


def save(figure: Figure, path: Path) -> None:
    """Write the figure to a path that the caller has claimed."""
    check_format(path)
    buffer = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"text.usetex": False}):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=130)
    replace_content(path, buffer.getbuffer())


def new_figure(width: float, height: float, title: str | None) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure


def plain(text: str) -> str:
    """Users' text made safe to draw as it is: a $ starts no formula."""
    shown = "".join(
        " " if unicodedata.category(c) in ("Cc", "Cs") and c != "\n" else c for c in text
    )
    return shown.replace("$", r"\$")


def axis_label(axis: int, unit: str | None) -> str:
    return "xyz"[axis] + (f" ({plain(unit)})" if unit else "")


def value_colours(low: float, high: float, name: str = "viridis") -> ScalarMappable:
    """A perceptually uniform map that is black below the range and white above, as in the paper."""
    if not high > low:
        low, high = low - (abs(low) or 1) / 2, low + (abs(low) or 1) / 2
    colours = matplotlib.colormaps[name].with_extremes(under="black", over="white", bad="0.6")
    return ScalarMappable(Normalize(low, high), colours)


def signed_colours(values: Array) -> ScalarMappable:
    """A diverging map that is centred on zero."""
    size = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    return ScalarMappable(
        Normalize(-size, size), matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.6")
    )


def show(axes: Axes, values: Array, colours: ScalarMappable, **placing: Any) -> None:
    """Draw a matrix with each entry a sharp square."""
    norm = Normalize(*colours.get_clim())
    axes.imshow(values, colours.get_cmap(), norm, interpolation="nearest", **placing)


def show_layer(axes: Axes, layer: Array, grid: Grid, colours: ScalarMappable) -> None:
    """Draw values (x, y) with x to the right and y upwards, in the grid's coordinates."""
    (x, y), half = grid.axes()[:2], grid.spacing / 2
    extent = (x[0] - half, x[-1] + half, y[0] - half, y[-1] + half)
    show(axes, layer.T, colours, origin="lower", extent=extent)
    axes.tick_params(labelsize=8)


def chosen_layers(grid: Grid, wanted: tuple[int, ...], most: int) -> list[int]:
    """The z-indices to show: those wanted, or else up to `most` evenly spaced ones."""
    count = grid.shape[2] if grid.ndim == 3 else 1
    if any(not 0 <= index < count for index in wanted):
        raise InputError(f"--slice: the grid's slices are numbered 0 to {count - 1}")
    return (
        list(wanted)
        or np.unique(np.linspace(0, count - 1, min(count, most)).round()).astype(int).tolist()
    )


def layer_of(values: Array, index: int) -> Array:
    return values[:, :, index] if values.ndim == 3 else values
