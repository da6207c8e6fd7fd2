"""What all figures share: their size, their text, their colours, and saving them."""

import io
import unicodedata
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from dctmc_cli.errors import InputError
from dctmc_cli.files.output import replace_content
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

FORMATS = (".png", ".pdf", ".svg")
#: The paper's range of χ/χ₀.
PAPER_RANGE = (-0.3, 1.3)


def drawing() -> AbstractContextManager[None]:
    """Figures are made and saved in here. The user's style holds, but for what would break them."""
    own: Any = {"text.usetex": False, "text.parse_math": True, "axes.formatter.useoffset": False}
    return matplotlib.rc_context(
        own | {"figure.autolayout": False, "axes.formatter.limits": (-4, 7)}
    )


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(FORMATS)}")


def rendered(figure: Figure, format: str, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format=format, dpi=dpi)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write the figure to a path that the caller has claimed."""
    check_format(path)
    replace_content(path, rendered(figure, path.suffix[1:].lower()))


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


def frequency_label(k: complex, speed: float | None) -> str:
    """In hertz wherever the wave speed is known."""
    return (
        EngFormatter("Hz")(float(f"{k.real * speed / (2 * np.pi):.4g}"))
        if speed
        else f"k = {k:.4g}"
    )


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
