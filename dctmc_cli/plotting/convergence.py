"""Error histories."""

from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.curves import Style, curves_for
from dctmc_cli.plotting.layout import (
    columns_that_fit,
    is_printed,
    legend_shape,
    new_figure,
    width_or,
    wrapped,
)
from dctmc_cli.plotting.lettering import ETA_CHI, ETA_PHI, logarithmic_ticks, number, plain

#: Each column of a history, with its symbol and its meaning.
PANELS = {
    "eta_chi": (ETA_CHI, "error of the image"),
    "eta_phi": (ETA_PHI, "error of the equation"),
    "misfit": ("misfit", "relative to the data"),
}
#: One result has its stages named, unless they are more than this.
MOST_STAGES = 12
#: The abscissa is logarithmic if the longest run is longer than UNEVEN·the shortest.
UNEVEN = 10
#: Each curve gets about MARKS markers.
MARKS = 5
_CUT_SHORT: Style = {"marker": "x", "linestyle": "none", "color": "black", "zorder": 5}

Limits = tuple[float, float]


@dataclass(frozen=True)
class Histories:
    """What to show. Whatever is None or empty is chosen to suit the runs.

    Attributes:
        against: `iteration` or `seconds`.
        panels: Keys of `PANELS`.
        y_limits: For all the panels, or for each.
        colour, dash: The settings that they follow.
    """

    against: str = "iteration"
    panels: tuple[str, ...] = ()
    log_x: bool | None = None
    x_limits: Limits | None = None
    y_limits: tuple[Limits, ...] = ()
    colour: str | None = None
    dash: str | None = None


def was_cut_short(result: StoredResult) -> bool:
    stopped = OUT_OF_ITERATIONS.reason in result.reason or "was cut short" in result.reason
    return stopped or result.status in ("interrupted", "diverged")


def _mark_stages(
    axes: Axes, result: StoredResult, against: str, curve: str, style: Style, alone: bool
) -> None:
    """A refinement starts under another prior, so its error may jump: it is always marked."""
    lettering: Style
    stages, places = result.history["stage"], result.history[against]
    firsts = np.flatnonzero(stages[1:] != stages[:-1]) + 1
    for first in firsts[stages[firsts] == "refine"][:1]:
        point, colour = (places[first], result.history[curve][first]), style["color"]
        axes.plot(*point, "D", color=colour, markerfacecolor="white")
        lettering = {"textcoords": "offset points", "fontsize": "small", "ha": "right"}
        axes.annotate("refine", point, (0, 5), color=colour, **lettering)
    if not alone or len(firsts) > MOST_STAGES or is_printed():
        return
    for first, end in zip(firsts, [*firsts[1:], len(stages)], strict=False):
        if places[end - 1] - places[first - 1] > 0.04 * np.ptp(places):
            axes.axvline(places[first - 1], color="0.7", linewidth=0.6)
            lettering = {
                "rotation": "vertical",
                "va": "bottom",
                "fontsize": "small",
                "color": "0.4",
            }
            name, placing = f" {plain(str(stages[first]))}", axes.get_xaxis_transform()
            axes.text(places[first - 1], 0.02, name, transform=placing, **lettering)


def _marked(places: Array, logarithmic: bool, longest: float, offset: float) -> list[int]:
    """The points that get a marker: the last, and others at intervals that begin at `offset`."""
    along = np.log1p(places) / np.log1p(longest) if logarithmic else places / longest
    wanted = (np.arange(MARKS) + offset) / MARKS
    return sorted({*np.searchsorted(along, wanted[wanted < along[-1]]).tolist(), len(places) - 1})


def _abscissa(axes: Axes, shown: Histories, logarithmic: bool, longest: float, room: float) -> None:
    if logarithmic and shown.against == "iteration":
        # The start is iteration 0, so the axis is linear up to the first.
        axes.set_xscale("symlog", linthresh=1, linscale=0.25)
        axes.set_xlim(shown.x_limits or (0, 1.2 * longest))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 4)))
    elif logarithmic:
        axes.set_xscale("log", nonpositive="mask")
        axes.set_xlim(shown.x_limits or (max(axes.get_xlim()[0], 1e-4 * longest), 1.2 * longest))
        logarithmic_ticks(axes.xaxis, 6)
    else:
        bins = int(np.clip(2 * room, 3, 7))
        axes.xaxis.set_major_locator(MaxNLocator(bins, integer=shown.against == "iteration"))
        axes.set_xlim(shown.x_limits or axes.get_xlim())


def _panels(results: Sequence[StoredResult], shown: Histories) -> list[str]:
    held = [name for name in PANELS if any(name in result.history for result in results)]
    if "eta_chi" in shown.panels and "eta_chi" not in held:
        raise InputError("--panels: eta-chi needs the true target, and these results have none")
    panels = list(shown.panels) or held
    if len(shown.y_limits) not in (0, 1, len(panels)):
        raise InputError(f"--ylim: give it once, or once for each of the {len(panels)} panels")
    if any(low <= 0 for low, _ in shown.y_limits):
        raise InputError("--ylim: the axis is logarithmic, so give limits above 0")
    return panels


def _draw_legend(figure: Figure, entries: list[tuple[str, Style]], columns: int) -> None:
    handles = [Line2D([], [], **style) for _, style in entries]
    placing = {"loc": "outside lower center", "frameon": False, "handlelength": 2.4}
    legend = figure.legend(handles, ["-"] * len(entries), ncols=columns, **placing)  # type: ignore[call-overload]
    # A label given to `legend` directly may be dropped if it starts with an underscore.
    for text, (name, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(name)


def convergence_figure(
    results: Sequence[StoredResult],
    shown: Histories | None = None,
    labels: Sequence[str] = (),
    title: str | None = None,
) -> Figure:
    """By default η_χ, where it is known, η_Φ and the misfit, against the iteration."""
    shown = shown or Histories()
    panels, curves = _panels(results, shown), curves_for(results, labels, shown.colour, shown.dash)
    columns = len(panels) if columns_that_fit(len(panels), 2.1) == len(panels) else 1
    rows, width = len(panels) // columns, width_or(4.3 * columns)
    entries = [*curves.legend, *[("cut short", _CUT_SHORT)] * any(map(was_cut_short, results))]
    entries = [(wrapped(plain(name), width - 0.3), style) for name, style in entries]
    legend_columns, legend_height = legend_shape([name for name, _ in entries], width)
    room = width / columns
    figure = new_figure(width, rows * min(0.6 * room, 3) + 0.45 + legend_height, title)
    lengths = [max(float(result.history[shown.against][-1]), 1e-9) for result in results]
    uneven = max(lengths) > UNEVEN * min(lengths) and not shown.x_limits
    logarithmic = uneven if shown.log_x is None else shown.log_x
    if logarithmic and shown.against == "seconds" and shown.x_limits and shown.x_limits[0] <= 0:
        raise InputError("--xlim: the axis is logarithmic, so give limits above 0")
    table = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for index, (axes, curve) in enumerate(zip(table.flat, panels, strict=True)):
        for run, (result, style) in enumerate(zip(results, curves.styles, strict=True)):
            if curve not in result.history:
                continue
            places, values = result.history[shown.against], result.history[curve]
            marked = _marked(places, logarithmic, max(lengths), (run + 0.5) / len(results))
            axes.plot(places, np.where(values > 0, values, np.nan), markevery=marked, **style)
            _mark_stages(axes, result, shown.against, curve, style, len(results) == 1)
            if was_cut_short(result):
                size = 2 * matplotlib.rcParams["lines.markersize"]
                axes.plot(places[-1], values[-1], markersize=size, **_CUT_SHORT)
        axes.set(yscale="log", ylabel=", ".join(PANELS[curve][: 1 if is_printed() else 2]))
        if curve == "misfit" and len(results) == 1 and (noise := results[0].noise_level):
            axes.axhline(noise, color="0.3", linestyle="--", linewidth=0.8)
            placing = axes.get_yaxis_transform()
            # Beside the panel, since a good fit's curve ends along this line.
            axes.annotate(
                "noise",
                (1, noise),
                (2, 0),
                xycoords=placing,
                textcoords="offset points",
                va="center",
                rotation="vertical",
                fontsize="small",
            )
        if shown.y_limits:
            axes.set_ylim(shown.y_limits[index % len(shown.y_limits)])
        logarithmic_ticks(axes.yaxis, 7)
        axes.grid(True, alpha=0.3, linewidth=0.5)
    _abscissa(table[0, 0], shown, logarithmic, max(lengths), room)
    for axes in table[-1]:
        axes.set_xlabel("time (s)" if shown.against == "seconds" else "iteration")
    _draw_legend(figure, entries, legend_columns)
    return figure
