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
from dctmc_cli.plotting.view import Scale, View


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


def _same_target(one: StoredResult, other: StoredResult) -> bool:
    """Whether one panel can show the truth of both."""
    scenes = [
        (data.config.get("target"), data.wave_speed, data.medium_index, data.permittivity)
        for data in (one.data, other.data)
    ]
    return scenes[0] == scenes[1]


def _places(
    results: Sequence[StoredResult], scales: list[Scale], labels: Sequence[str]
) -> list[tuple[str, str]]:
    """Each result's (row, column): method and contrast, or else one row with a column for each."""
    contrasts = [f"χ₀ = {r.data.truth.contrast:.6g}" if r.data.truth else "" for r in results]
    places = list(zip(labels or distinct_labels(results, ignore=["χ₀"]), contrasts, strict=True))
    heads = dict(zip(contrasts, results, strict=True))
    alike = len({(scale.label, scale.note) for scale in scales}) == 1 and all(
        not column or _same_target(heads[column], result)
        for column, result in zip(contrasts, results, strict=True)
    )
    if alike and len(heads) > 1 and len(set(places)) == len(places):
        return places
    names = labels if len(set(labels)) == len(results) else unique_labels(results)
    return [("", name + scale.note) for name, scale in zip(names, scales, strict=True)]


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
    """A panel of slices for each result, under its truth, with a colour scale for each quantity."""
    scales = view.of_results(results)
    places = _places(results, scales, labels)
    strength = {
        c: r.data.truth.contrast if r.data.truth else 0
        for (_, c), r in zip(places, results, strict=True)
    }
    columns = sorted(strength, key=strength.__getitem__)
    shown = list(zip(places, results, scales, strict=True))
    images = [scale.values(r.chi, r.density).real for _, r, scale in shown]
    truths = {
        column: (scale.values(truth.chi, truth.density).real, result)
        for (_, column), result, scale in shown
        if (truth := result.data.truth)
    }
    rows = list(dict.fromkeys(row for row, _ in places))
    bars = {column: scale.label for (_, column), _, scale in shown}
    drawn = [*zip((column for _, column in places), images, strict=True)]
    drawn += [(column, image) for column, (image, _) in truths.items()]
    colours: dict[str, ScalarMappable] = {}
    for scale in scales:
        if scale.label not in colours:
            own = [image for column, image in drawn if bars[column] == scale.label]
            colours[scale.label] = scale.colours(own)
    count, frame = len(rows) + bool(truths), Frame.of(results[0])
    natural, narrow = 2.7 * len(columns) + 1.5, is_narrow()
    side = (width_or(natural) - (0.4 if narrow else 1.2)) / len(columns) - 0.05
    aspect, small = float(np.clip(frame.grid.sides[1] / frame.grid.sides[0], 0.4, 1)), side < 1.6
    height = (min(side, 3) * aspect + (0.36 if small else 0.3)) * count
    height += 1.3 if narrow or len(colours) > 1 else 0.6
    figure, most = new_figure(natural, height, view.title), 4 if side < 1 else 16
    table = figure.subplots(count, len(columns), squeeze=False)
    for axes in table.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for column, (image, result) in truths.items():
        _panel(table[0, columns.index(column)], image, result, view, colours[bars[column]], most)
    for (row, column), result, image in zip(places, results, images, strict=True):
        axes = table[rows.index(row) - len(rows), columns.index(column)]
        _panel(axes, image, result, view, colours[bars[column]], most)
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
    ways = {Frame.of(result).downwards for result in results if result.grid.ndim == 2} or {False}
    way = "downwards if it is a depth" if len(ways) > 1 else "downwards" if any(ways) else "upwards"
    notes = [f"x to the right, y {way}"]
    notes += ["slices in reading order, from the lowest z"] * any(r.grid.ndim == 3 for r in results)
    mixed = len({result.eta_chi is None for result in results}) > 1
    under = f"{ETA_CHI}, or with no truth its misfit" if mixed else name
    notes += [f"under each, its {under}"] * small
    figure.supxlabel(wrapped("; ".join(notes), width_or(natural), 10))
    if len(colours) > 1:
        for cells, column in zip(table.T, columns, strict=True):
            label = wrapped(plain(bars[column]), side)
            colour_bar(list(cells), colours[bars[column]], label, 0.85 * side, shrink=0.85)
        return figure
    colour_bar(
        table,
        colours[scales[0].label],
        plain(scales[0].label),
        narrow * 0.8 * width_or(0),
        extend="both",
        aspect=35 if narrow else 15 * count,
    )
    return figure
