"""Error histories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dctmc_cli.files.result import Result
from dctmc_cli.plotting.canvas import new_figure, plain
from dctmc_cli.plotting.labels import unique_labels

_CURVES = {"eta_chi": "η_χ, error of the image", "eta_phi": "η_Φ, error of the equation"}


def convergence_figure(
    results: Sequence[Result],
    against: str = "iteration",
    labels: Sequence[str] = (),
    title: str | None = None,
) -> Figure:
    """η_χ, where it is known, and η_Φ on a log scale, against `iteration` or `seconds`."""
    curves = [name for name in _CURVES if any(name in result.history for result in results)]
    names = list(labels) or unique_labels(results)
    legend_columns = 1 if max(map(len, names)) > 32 else min(len(names), len(curves) + 1)
    figure = new_figure(max(5 * len(curves), 6.5), 4 + 0.25 * len(names) / legend_columns, title)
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
        axes.set(
            yscale="log",
            ylabel=_CURVES[curve],
            xlabel="time (s)" if against == "seconds" else against,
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
