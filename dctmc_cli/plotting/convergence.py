"""Error histories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.canvas import new_figure, plain
from dctmc_cli.plotting.labels import unique_labels

_CURVES = {
    "eta_chi": "η_χ, error of the image",
    "eta_phi": "η_Φ, error of the equation",
    "misfit": "misfit, relative to the data",
}
#: One result has its stages named, unless they are more than this.
MOST_STAGES = 12


def _mark_stages(
    axes: Axes, result: StoredResult, against: str, curve: str, colour: str, alone: bool
) -> None:
    """A refinement starts under another prior, so its error may jump: it is always marked."""
    stages, places = result.history["stage"], result.history[against]
    firsts = np.flatnonzero(stages[1:] != stages[:-1]) + 1
    for first in firsts[stages[firsts] == "refine"]:
        point = places[first], result.history[curve][first]
        axes.plot(*point, "D", color=colour, markerfacecolor="white")
        axes.annotate("refine", point, (4, 5), textcoords="offset points", color=colour, fontsize=8)
    if not alone or len(firsts) > MOST_STAGES:
        return
    for first, end in zip(firsts, [*firsts[1:], len(stages)], strict=False):
        if places[end - 1] - places[first - 1] > 0.04 * np.ptp(places):
            axes.axvline(places[first - 1], color="0.7", linewidth=0.6)
            name, top = plain(str(stages[first])), axes.get_xaxis_transform()
            axes.text(
                places[first - 1],
                0.02,
                f" {name}",
                transform=top,
                rotation=90,
                va="bottom",
                fontsize=8,
                color="0.4",
            )


def convergence_figure(
    results: Sequence[StoredResult],
    against: str = "iteration",
    labels: Sequence[str] = (),
    title: str | None = None,
) -> Figure:
    """η_χ, where it is known, η_Φ and the misfit, against `iteration` or `seconds`."""
    curves = [name for name in _CURVES if any(name in result.history for result in results)]
    names = list(labels) or unique_labels(results)
    legend_columns = 1 if max(map(len, names)) > 32 else min(len(names), len(curves) + 1)
    figure = new_figure(4.3 * len(curves), 4 + 0.25 * len(names) / legend_columns, title)
    styles = [
        {"color": f"C{index % 10}", "linestyle": ("-", "--", ":", "-.")[index // 10 % 4]}
        for index in range(len(results))
    ]
    for axes, curve in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
        for result, style in zip(results, styles, strict=True):
            if curve in result.history:
                values = result.history[curve]
                marker = "." if len(values) < 80 else ""
                axes.plot(
                    result.history[against],
                    np.where(values > 0, values, np.nan),
                    marker=marker,
                    **style,
                )
                _mark_stages(axes, result, against, curve, style["color"], len(results) == 1)
        axes.set(
            yscale="log",
            ylabel=_CURVES[curve],
            xlabel="time (s)" if against == "seconds" else against,
        )
        if curve == "misfit" and len(results) == 1 and (noise := results[0].noise_level):
            axes.axhline(noise, color="0.3", linestyle="--", linewidth=0.8)
            axes.text(
                0.5, noise, "noise", transform=axes.get_yaxis_transform(), va="bottom", fontsize=8
            )
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=against == "iteration"))
        axes.grid(alpha=0.3)
    handles = [Line2D([], [], **style) for style in styles]  # type: ignore[arg-type]
    legend = figure.legend(
        handles, ["-"] * len(names), loc="outside lower center", ncols=legend_columns
    )
    # A label given to `legend` directly may be dropped if it starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))
    return figure
