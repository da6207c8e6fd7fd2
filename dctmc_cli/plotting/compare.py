"""Methods by contrasts, as in the paper's figures 2, 4 and 11."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import (
    chosen_layers,
    layer_of,
    new_figure,
    plain,
    show,
)
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import distinct_labels, unique_labels
from dctmc_cli.plotting.slices import View


def _montage(axes: Axes, values: Array, layers: list[int], colours: ScalarMappable) -> None:
    """The slices side by side in reading order, parted by a grey line."""
    columns = int(np.ceil(np.sqrt(len(layers))))
    width, height = values.shape[0] + 1, values.shape[1] + 1
    sheet = np.full((-(-len(layers) // columns) * height - 1, columns * width - 1), np.nan)
    for place, index in enumerate(layers):
        top, left = place // columns * height, place % columns * width
        sheet[top : top + height - 1, left : left + width - 1] = layer_of(values, index).T[::-1]
    show(axes, sheet, colours)
    axes.set(xticks=[], yticks=[])


def _places(results: Sequence[StoredResult], labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each result's (row, column): method and contrast, or one row if contrasts do not differ."""
    contrasts = [f"χ₀ = {r.data.truth.contrast:.6g}" if r.data.truth else "" for r in results]
    places = list(zip(labels or distinct_labels(results, ignore=["χ₀"]), contrasts, strict=True))
    if len(set(contrasts)) > 1 and len(set(places)) == len(places):
        return places
    names = labels if len(set(labels)) == len(results) else unique_labels(results)
    return [("", name) for name in names]


def _panel(
    axes: Axes, image: Array, result: StoredResult, view: View, colours: ScalarMappable
) -> None:
    if result.grid.ndim == 3:
        _montage(axes, image, chosen_layers(result.grid, view.layers, 16), colours)
    else:
        Frame.of(result).draw(axes, image, colours)
        axes.set(xticks=[], yticks=[])


def compare_figure(
    results: Sequence[StoredResult], view: View, labels: Sequence[str] = ()
) -> Figure:
    """One panel of slices for each result, under its truth, all on one colour scale."""
    places = _places(results, labels)
    strength = {
        c: r.data.truth.contrast if r.data.truth else 0
        for (_, c), r in zip(places, results, strict=True)
    }
    columns = sorted(strength, key=strength.__getitem__)
    images = [view.values(result.chi, result.data.truth).real for result in results]
    truths = {
        column: (view.values(truth.chi, truth).real, result)
        for (_, column), result in zip(places, results, strict=True)
        if (truth := result.data.truth)
    }
    rows = list(dict.fromkeys(row for row, _ in places))
    colours = view.colours(images + [image for image, _ in truths.values()], results[0].data.truth)
    count, frame = len(rows) + bool(truths), Frame.of(results[0])
    height = 2.4 * float(np.clip(frame.grid.shape[1] / frame.grid.shape[0], 0.4, 1)) + 0.5
    figure = new_figure(2.7 * len(columns) + 1.5, height * count + 0.8, view.title)
    table = figure.subplots(count, len(columns), squeeze=False)
    for axes in table.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for column, (image, result) in truths.items():
        _panel(table[0, columns.index(column)], image, result, view, colours)
    for (row, column), result, image in zip(places, results, images, strict=True):
        axes = table[rows.index(row) - len(rows), columns.index(column)]
        _panel(axes, image, result, view, colours)
        error = (
            f"misfit {result.misfit:.2g}"
            if result.eta_chi is None
            else f"η_χ = {result.eta_chi:.2g}"
        )
        axes.set_xlabel(f"{error}, {result.status.replace('_', ' ')}", fontsize=9)
    for axes, column in zip(table[0], columns, strict=True):
        axes.set_title(plain(column.replace(", ", "\n")), fontsize=10)
    for axes, row in zip(table[:, 0], ["truth"] * bool(truths) + rows, strict=True):
        axes.set_ylabel(plain(row))
    order = "; slices in reading order, from the lowest z" if frame.grid.ndim == 3 else ""
    figure.supxlabel(
        f"x to the right, y {'down' if frame.downwards else 'up'}wards{order}", fontsize=9
    )
    label = plain(view.label(results[0].data.truth))
    figure.colorbar(colours, ax=table, label=label, extend="both", aspect=15 * count)
    return figure
