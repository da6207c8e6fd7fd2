"""What all figures share: their colours, their images, and saving them."""

import io
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import EngFormatter, MaxNLocator

from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.output import replace_content
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.layout import LEAST_POINTS, is_printed, letters_in
from dctmc_cli.plotting.lettering import enlarge_formulas

log = logging.getLogger(__name__)

SCREEN_DPI, PRINT_DPI = 130, 400
FORMATS = (".png", ".pdf", ".svg")
#: The paper's range of χ/χ₀.
PAPER_RANGE = (-0.3, 1.3)


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(FORMATS)}")


def rendered(figure: Figure, format: str, dpi: int | None = None) -> bytes:
    """By default at the resolution of a screen, or of print for a figure of a stated width."""
    buffer = io.BytesIO()
    enlarge_formulas(figure, min(LEAST_POINTS, 0.833 * matplotlib.rcParams["font.size"]))
    if dpi is None and (dpi := matplotlib.rcParams["savefig.dpi"]) == "figure":
        dpi = PRINT_DPI if is_printed() else SCREEN_DPI
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(buffer, format=format, dpi=dpi)
    if any("collapsed to zero" in str(warning.message) for warning in caught):
        log.warning("the figure is too small for its panels; raise --width or --height")
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write the figure to a path that the caller has claimed."""
    check_format(path)
    replace_content(path, rendered(figure, path.suffix[1:].lower()))


def frequency_label(k: complex, data: Dataset) -> str:
    """Of one of the data's wavenumbers, in hertz wherever those are known."""
    if data.hertz is None:
        return f"k = {k:.4g}"
    nearest = np.abs(data.measurements.wavenumbers.real - k.real).argmin()
    return EngFormatter("Hz")(float(f"{data.hertz[nearest]:.4g}"))


def value_colours(low: float, high: float, name: str = "viridis") -> ScalarMappable:
    """A perceptually uniform map that is black below the range and white above, as in the paper."""
    if not high > low:
        low, high = low - (abs(low) or 1) / 2, low + (abs(low) or 1) / 2
    colours = matplotlib.colormaps[name].with_extremes(under="black", over="white", bad="0.6")
    return ScalarMappable(Normalize(low, high), colours)


def range_colours(images: Sequence[Array]) -> ScalarMappable:
    finite = np.concatenate([image[np.isfinite(image)] for image in images])
    return value_colours(finite.min(), finite.max()) if finite.size else value_colours(0, 1)


def signed_colours(values: Array) -> ScalarMappable:
    """A diverging map that is centred on zero."""
    size = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    return ScalarMappable(
        Normalize(-size, size), matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.6")
    )


def matrix(axes: Axes, values: Array, **options: Any) -> AxesImage:
    """Draw each entry as a sharp square, and by default the first row at the top.

    Every image is drawn through this, since `imshow` would let a style turn or stretch it.
    """
    placing: dict[str, Any] = {"origin": "upper", "aspect": "equal", "interpolation": "nearest"}
    return axes.imshow(values, **placing | options)


def show(axes: Axes, values: Array, colours: ScalarMappable, **placing: Any) -> None:
    """A `matrix` in those colours."""
    matrix(axes, values, cmap=colours.get_cmap(), norm=Normalize(*colours.get_clim()), **placing)


def chosen_layers(grid: Grid, wanted: tuple[int, ...], most: int) -> list[int]:
    """The z-indices to show: those wanted, or else up to `most` evenly spaced ones."""
    count = grid.shape[2] if grid.ndim == 3 else 1
    if any(not 0 <= index < count for index in wanted):
        raise InputError(f"--slice: the grid's slices are numbered 0 to {count - 1}; give one")
    shown = min(count, most)
    return list(wanted) or ((np.arange(shown) + 0.5) * count / shown).astype(int).tolist()


def layer_of(values: Array, index: int) -> Array:
    return values[:, :, index] if values.ndim == 3 else values


def _few_ticks(low: float, high: float, inches: float) -> Array:
    """As many round numbers as fit side by side."""
    for bins in range(6, 1, -1):
        ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 4, 5, 10]).tick_values(low, high))
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        needed = 1 + max((len(f"{tick:.6g}") for tick in ticks), default=1)
        spacing = np.ptp(ticks) / max(len(ticks) - 1, 1) / (high - low) if len(ticks) else 0
        if needed <= spacing * letters_in(inches):
            return ticks
    return ticks[[0, -1]] if len(ticks) > 1 else np.array([low, high])


def colour_bar(
    axes: Any, colours: ScalarMappable, label: str, below: float = 0.0, **more: Any
) -> None:
    """Beside one panel or several; or under them, and then `below` inches long."""
    placing: dict[str, Any] = {"pad": 0.02}
    if below:
        placing |= {"location": "bottom", "ticks": _few_ticks(*colours.get_clim(), below)}
    np.ravel(axes)[0].figure.colorbar(colours, ax=axes, label=label, **placing | more)
