"""A metric against a setting: a curve for each method, with its spread over the seeds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.curves import Style, one_by_one
from dctmc_cli.plotting.layout import columns_that_fit, legend_shape, new_figure, width_or, wrapped
from dctmc_cli.plotting.lettering import ETA_CHI, ETA_PHI, logarithmic_ticks, number, plain
from dctmc_cli.studies.runs import METHOD, Run, is_number, of_method, telling
from dctmc_cli.studies.statistics import Group, check_measured, grouped, warn_of_repeats
from dctmc_cli.studies.tables import HEADINGS

#: By default an axis is logarithmic if its largest value is over WIDE times its least.
WIDE = 10
#: More panels than MOST_PANELS make a figure that nobody can read.
MOST_PANELS = 12
#: Up to NAMED_TICKS values on the abscissa each get a tick.
NAMED_TICKS = 6
#: The curves are moved apart by DODGE of the abscissa's span, so that none hides another's points.
DODGE = 0.012
_SETTINGS = {
    "target.contrast": "contrast χ₀",
    "target.permittivity": "permittivity ε",
    "target.wave_speed": "wave speed",
    "noise.level": "noise level",
    METHOD: "method",
}


def _described(keys: Sequence[str], values: Sequence[str]) -> str:
    """The method by its name alone, and no setting that the runs leave unstated."""
    names = (
        _SETTINGS.get(key, key.removeprefix("solver.").removeprefix("options.")) for key in keys
    )
    pairs = [pair for pair in zip(names, values, strict=True) if pair[1]]
    return plain(", ".join(v if name == "method" else f"{name} = {v}" for name, v in pairs))


def _is_logarithmic(flag: str, values: Sequence[float], asked: bool | None) -> bool:
    if asked and min(values) <= 0:
        raise InputError(f"{flag}: some values are zero or less; drop it")
    return min(values) > 0 and max(values) > WIDE * min(values) if asked is None else asked


def _curve(axes: Axes, groups: list[Group], places: Array, metric: str, style: Style) -> None:
    """The means, with bars of one standard deviation. A point with a failed run is hollow, and one
    with no image at all is a cross on the upper edge."""
    found = [group.statistics(metric) for group in groups]
    mean, spread = (
        HEADINGS[metric][1] * np.array([own[name] for own in found], float)
        for name in ("mean", "std")
    )
    mean[~np.isfinite(mean)] = np.nan
    colour, failed = style["color"], np.array([group.failed > 0 for group in groups])
    axes.plot(places, mean, color=colour, linestyle=style["linestyle"])
    # On a logarithmic axis a bar that reaches zero would set the limits.
    below = np.where((spread < mean) | (axes.get_yscale() == "linear"), spread, 0)
    axes.errorbar(places, mean, [below, spread], fmt="none", ecolor=colour, lw=0.6, capsize=1.5)
    for chosen, face in ((~failed, colour), (failed, axes.get_facecolor())):
        axes.plot(places[chosen], mean[chosen], style["marker"], color=colour, mfc=face, zorder=3)
    if len(blank := places[[not group.scored for group in groups]]):
        edge = axes.get_xaxis_transform()
        axes.plot(blank, np.ones(len(blank)), "x", color=colour, transform=edge, clip_on=False)


def _dodged(places: list[float], span: Sequence[float], steps: float, log: bool) -> Array:
    """Moved by that many steps of DODGE."""
    if log:
        return np.array(places) * (max(span) / min(span)) ** (DODGE * steps)
    return np.array(places) + (max(span) - min(span)) * DODGE * steps


def _abscissa(axes: Axes, places: dict[tuple[str, ...], float], numeric: bool) -> None:
    ticks = list(places.values())
    if not numeric:
        names = [plain(text or "default") for (text,) in places]
        long = sum(map(len, names)) > 16
        axes.set_xticks(ticks, names, rotation=35 * long, ha="right" if long else "center")
        return
    gaps = np.diff(np.log(ticks) if axes.get_xscale() == "log" else ticks)
    if len(ticks) <= NAMED_TICKS and np.all(gaps >= gaps.sum() / (1.5 * NAMED_TICKS)):
        axes.set_xticks(ticks)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 4)))
        axes.xaxis.set_minor_locator(NullLocator())
    elif axes.get_xscale() == "log":
        logarithmic_ticks(axes.xaxis, 6)


def metric_figure(
    runs: Sequence[Run],
    x: str,
    metric: str,
    log_x: bool | None = None,
    log_y: bool | None = None,
    title: str | None = None,
) -> Figure:
    """Each setting of the solver has a curve, and each further setting but the seeds a panel."""
    check_measured(runs, metric)
    warn_of_repeats(runs)
    of_curves = [METHOD] * (x != METHOD)
    others = telling(runs, [*of_curves, x])
    of_curves += [key for key in others if of_method(key)]
    of_panels = [key for key in others if key not in of_curves]
    panels, curves = grouped(runs, of_panels), grouped(runs, of_curves)
    if len(panels) > MOST_PANELS:
        raise InputError(
            f"these runs need {len(panels)} panels, for {', '.join(of_panels)}, and the most is "
            f"{MOST_PANELS}; choose among them with --where"
        )
    stated = {group.values: group.runs[0].settings.get(x) for group in grouped(runs, [x])}
    numeric = all(map(is_number, stated.values()))
    places: dict = stated if numeric else {values: n for n, values in enumerate(stated)}
    every = grouped(runs, [*of_curves, *of_panels, x])
    means = (point.statistics(metric)["mean"] for point in every)
    if log_x and not numeric:
        raise InputError(f"--log-x: {x} is no number in some of these runs; drop it")
    log_x = _is_logarithmic("--log-x", [*places.values()], log_x)
    by_ratio = log_y if log_y is not None or metric not in ("psnr", "ssim") else False
    log_y = _is_logarithmic("--log-y", [mean for mean in means if mean is not None], by_ratio)

    styles = one_by_one([_described(of_curves, curve.values) for curve in curves])
    legend = [(name, style) for name, style in styles.legend if name]
    mark = {"color": "0.4", "markerfacecolor": "none", "linestyle": ""}
    if any(point.failed and point.scored for point in every):
        legend.append(("some failed", mark | {"marker": "o"}))
    if not all(point.scored for point in every):
        legend.append(("no image", mark | {"marker": "x"}))
    columns = columns_that_fit(min(len(panels), 3), 1.3, 0.4)
    rows, natural = -(-len(panels) // columns), 1.5 + 3.5 * columns
    side = (width_or(natural) - 0.5) / columns
    names = [wrapped(name, width_or(natural) - 0.6) for name, _ in legend]
    across, below = legend_shape(names, width_or(natural)) if legend else (0, 0.0)
    height = rows * (float(np.clip(0.75 * side, 1.6, 3)) + 0.2 * bool(of_panels)) + 0.4 + below
    figure = new_figure(natural, height, title)
    table = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    table[0, 0].set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    order = [curve.values for curve in curves]
    for axes, panel in zip(table.flat, panels, strict=False):
        for curve in grouped(panel.runs, of_curves):
            points, index = grouped(curve.runs, [x]), order.index(curve.values)
            own, steps = [places[point.values] for point in points], index - (len(order) - 1) / 2
            style = styles.styles[index] | ({} if numeric else {"linestyle": ""})
            _curve(axes, points, _dodged(own, [*places.values()], steps, log_x), metric, style)
        axes.set_title(wrapped(_described(of_panels, panel.values), side), fontsize="small")
        axes.grid(color="0.9", linewidth=0.5)
    for axes in table.flat[len(panels) :]:
        axes.remove()
    for axes in table.flat[max(0, len(panels) - columns) : len(panels)]:
        axes.tick_params(labelbottom=True)
        axes.set_xlabel(wrapped(plain(_SETTINGS.get(x, x)), side))
        _abscissa(axes, places, numeric)
    for axes in table[:, 0]:
        axes.set_ylabel({"eta_chi": ETA_CHI, "eta_phi": ETA_PHI}.get(metric, HEADINGS[metric][0]))
    if log_y:
        logarithmic_ticks(table[0, 0].yaxis, 6)
    if legend:
        handles = [Line2D([], [], **style) for _, style in legend]
        figure.legend(handles, names, loc="outside lower center", ncols=across, frameon=False)
    return figure
