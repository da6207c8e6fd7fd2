"""Methods by contrasts, as in the paper's figures 2, 4 and 11."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import chosen_layers, colour_bar, layer_of, show
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import distinct_labels, unique_labels
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or, wrapped
from dctmc_cli.plotting.lettering import ETA_CHI, number, plain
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
    axes: Axes, image: Array, result: StoredResult, view: View, colours: ScalarMappable, most: int
) -> None:
    if result.grid.ndim == 3:
        _montage(axes, image, chosen_layers(result.grid, view.layers, most), colours)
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
    images = [view.of(r).values(r.chi, r.data.truth, r.density).real for r in results]
    truths = {
        column: (view.of(result).values(truth.chi, truth, truth.density).real, result)
        for (_, column), result in zip(places, results, strict=True)
        if (truth := result.data.truth)
    }
    rows = list(dict.fromkeys(row for row, _ in places))
    colours = view.colours(images + [image for image, _ in truths.values()], results[0].data.truth)
    count, frame = len(rows) + bool(truths), Frame.of(results[0])
    natural, narrow = 2.7 * len(columns) + 1.5, is_narrow()
    side = (width_or(natural) - (0.4 if narrow else 1.2)) / len(columns) - 0.05
    aspect, small = float(np.clip(frame.grid.sides[1] / frame.grid.sides[0], 0.4, 1)), side < 1.6
    height = (min(side, 3) * aspect + (0.36 if small else 0.3)) * count + (1.3 if narrow else 0.6)
    figure, most = new_figure(natural, height, view.title), 4 if side < 1 else 16
    table = figure.subplots(count, len(columns), squeeze=False)
    for axes in table.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for column, (image, result) in truths.items():
        _panel(table[0, columns.index(column)], image, result, view, colours, most)
    for (row, column), result, image in zip(places, results, images, strict=True):
        axes = table[rows.index(row) - len(rows), columns.index(column)]
        _panel(axes, image, result, view, colours, most)
        name, value = (
            ("misfit", result.misfit) if result.eta_chi is None else (ETA_CHI, result.eta_chi)
        )
        status = plain(result.status.replace("_", " "))
        # A small panel has room for its number, and for a word only if the run has failed.
        brief = number(value) + f"\n{status}" * bool(result.exit_code)
        axes.set_xlabel(brief if small else f"{name} = {number(value)}, {status}", fontsize="small")
    for axes, column in zip(table[0], columns, strict=True):
        axes.set_title(wrapped(plain(column.replace(", ", "\n")), side), fontsize="small")
    for axes, row in zip(table[:, 0], ["truth"] * bool(truths) + rows, strict=True):
        axes.set_ylabel(wrapped(plain(row), side * aspect + 0.3), fontsize="small")
    notes = [f"x to the right, y {'down' if frame.downwards else 'up'}wards"]
    notes += ["slices in reading order, from the lowest z"] * (frame.grid.ndim == 3)
    notes += [f"under each, its {name}"] * small
    figure.supxlabel(wrapped("; ".join(notes), width_or(natural), 10))
    label = plain(view.label(results[0].data.truth))
    colour_bar(
        table,
        colours,
        label,
        narrow * 0.8 * width_or(0),
        extend="both",
        aspect=35 if narrow else 15 * count,
    )
    return figure
