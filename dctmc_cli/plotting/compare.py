"""Methods by contrasts, as in the paper's figures 2, 4 and 11."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import PAPER_RANGE, chosen_layers, colour_bar, layer_of, show
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import (
    described,
    distinct_labels,
    settings_of,
    strength_of,
    unique_labels,
    varying_keys,
)
from dctmc_cli.plotting.layout import is_narrow, is_printed, new_figure, width_or, wrapped
from dctmc_cli.plotting.lettering import ETA_CHI, number, plain
from dctmc_cli.plotting.view import Scale, View
from dctmc_cli.studies.runs import METHOD, Run, is_seed, varying
from dctmc_cli.studies.scores import scores_of
from dctmc_cli.text import in_counting_order

#: With no stated width, the panels shrink until they fit in a square of SHEET inches.
SHEET = 13.0
#: At a stated width the rows shrink until they fit in PAGE inches, but not below LEAST_ROW each.
PAGE, LEAST_ROW = 7.5, 0.8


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


def _parted(columns: list[str], runs: Sequence[Run]) -> list[str]:
    """With whatever else a study has varied in its data, and the `columns` do not yet tell."""
    for key in (key for key in varying(runs) if not (is_seed(key) or key.startswith("solver."))):
        # A title can be wrapped only at a space.
        name = key.replace(".", " ")
        stated = (described({name: run.settings.get(key)}, [name]) for run in runs)
        longer = [", ".join(filter(None, pair)) for pair in zip(columns, stated, strict=True)]
        columns = longer if len(set(longer)) > len(set(columns)) else columns
    return columns


def _places(
    results: Sequence[StoredResult], scales: list[Scale], labels: Sequence[str], runs: Sequence[Run]
) -> list[tuple[str, str]]:
    """Each result's (row, column): its solver and its data, or else its own column in one row."""
    settings = [settings_of(result) for result in results]
    of_solver = {"", *(key for result in results for key in result.config.get("solver", {}))}
    differing = varying_keys(settings)
    strengths = dict.fromkeys(key for result in results for key in strength_of(result.data))
    of_data = [*strengths, *(key for key in differing if key not in {*of_solver, *strengths})]
    of_data = [key for key in of_data if not key.endswith("seed")]
    columns = [described(run, of_data) for run in settings]
    if runs and of_solver & set(differing):
        columns = _parted(columns, runs)
    # A solver's setting that follows the data, as a stated noise level does, makes no row.
    pairs = list(zip(columns, settings, strict=True))
    of_data += [
        key
        for key in differing
        if key and len({(c, described(run, [key])) for c, run in pairs}) == len(set(columns))
    ]
    places = list(zip(labels or distinct_labels(results, of_data), columns, strict=True))
    heads = dict(zip(columns, results, strict=True))
    alike = len({(scale.label, scale.note) for scale in scales}) == 1 and all(
        not result.data.truth or _same_target(heads[column], result)
        for column, result in zip(columns, results, strict=True)
    )
    if alike and len(heads) > 1 and len(set(places)) == len(places):
        return places
    names = labels if len(set(labels)) == len(results) else unique_labels(results)
    return [("", name + scale.note) for name, scale in zip(names, scales, strict=True)]


def _colours(
    scale: Scale, truths: list[Array], shown: list[tuple[StoredResult, Array]]
) -> ScalarMappable:
    """The truths' range, with the paper's margins around it. An image with no truth widens that,
    unless its run has failed and there is another to go by."""
    trusted = [image for result, image in shown if not (result.data.truth or result.exit_code)]
    known = np.concatenate([[], *(truth[np.isfinite(truth)] for truth in truths)])
    if not (known.size and np.ptp(known)):
        sound = [image for result, image in shown if not result.exit_code]
        return scale.colours([*truths, *(sound or (image for _, image in shown))])
    # Q has no bound, and so no range to put a margin around.
    margins = [known.min() + np.ptp(known) * np.array(PAPER_RANGE)] * (scale.quantity.name != "q")
    return scale.colours([*truths, *trusted, *margins])


def _measure(result: StoredResult, scale: Scale) -> tuple[str, str]:
    """The name and the value of the number under its image: with χ/χ₀, the paper's η_χ."""
    if scale.truth and result.eta_chi is not None:
        return ETA_CHI, number(result.eta_chi)
    if found := scores_of(result):
        return "error", f"{number(100 * found['error'])}%"
    return "misfit", number(result.misfit)


def _panel(
    axes: Axes, image: Array, result: StoredResult, view: View, colours: ScalarMappable, most: int
) -> None:
    if result.grid.ndim == 3:
        _montage(axes, image, chosen_layers(result.grid, view.layers, most), colours)
    else:
        Frame.of(result).draw(axes, image, colours)
        axes.set(xticks=[], yticks=[])


def compare_figure(
    results: Sequence[StoredResult],
    view: View,
    labels: Sequence[str] = (),
    runs: Sequence[Run] = (),
    note: str = "",
) -> Figure:
    """A panel of slices for each result, under its truth, on that truth's colour scale.

    Images of one quantity share a scale. In a table, targets of other strengths do so only as χ/χ₀.
    The results of a study come with their `runs`, which know all that was swept. The note
    names any run among those that has no image.
    """
    lacking = Counter(run.settings.get(METHOD) for run in runs if not run.has_image)
    runs = [run for run in runs if run.has_image]
    scales = view.of_results(results)
    places = _places(results, scales, labels, runs)
    strength = {
        c: r.data.truth.contrast if r.data.truth else 0
        for (_, c), r in zip(places, results, strict=True)
    }
    rows, columns = list(dict.fromkeys(row for row, _ in places)), list(strength)
    if rows != [""]:
        columns = [columns[index] for index in in_counting_order(columns)]
    columns.sort(key=lambda column: float(f"{strength[column]:.6g}"))
    shown = list(zip(places, results, scales, strict=True))
    images = [scale.values(r.chi, r.density).real for _, r, scale in shown]
    truths = {
        column: (scale.values(truth.chi, truth.density).real, result)
        for (_, column), result, scale in shown
        if (truth := result.data.truth)
    }
    apart = rows != [""] and not (scales[0].truth or view.limits)
    bars = {column: (scale.label, strength[column] * apart) for (_, column), _, scale in shown}
    colours: dict[tuple[str, float], ScalarMappable] = {}
    for (_, column), _, scale in shown:
        if (bar := bars[column]) not in colours:
            own = zip(places, results, images, strict=True)
            colours[bar] = _colours(
                scale,
                [image for other, (image, _) in truths.items() if bars[other] == bar],
                [(result, image) for (_, other), result, image in own if bars[other] == bar],
            )
    count, frame = len(rows) + bool(truths), Frame.of(results[0])
    panel = float(np.clip(SHEET / max(count, len(columns)) - 0.3, 1.0, 2.7))
    natural, narrow = panel * len(columns) + 1.5, is_narrow()
    side = (width_or(natural) - (0.4 if narrow else 1.2)) / len(columns) - 0.05
    aspect, small = float(np.clip(frame.grid.sides[1] / frame.grid.sides[0], 0.4, 1)), side < 1.6
    height = (min(side, 3) * aspect + (0.36 if small else 0.3)) * count
    height = min(height, max(PAGE, LEAST_ROW * count)) if is_printed() else height
    height += 1.3 if narrow or len(colours) > 1 else 0.6
    figure, most = new_figure(natural, height, view.title), 4 if side < 1 else 16
    table = figure.subplots(count, len(columns), squeeze=False)
    for axes in table.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for column, (image, result) in truths.items():
        _panel(table[0, columns.index(column)], image, result, view, colours[bars[column]], most)
    measures = [_measure(result, scale) for _, result, scale in shown]
    for (row, column), result, image, (name, value) in zip(
        places, results, images, measures, strict=True
    ):
        axes = table[rows.index(row) - len(rows), columns.index(column)]
        _panel(axes, image, result, view, colours[bars[column]], most)
        status = plain(result.status.replace("_", " "))
        # A small panel has room for its number, and for a word only if the run has failed.
        brief = value + f"\n{status}" * bool(result.exit_code)
        axes.set_xlabel(brief if small else f"{name} = {value}, {status}", fontsize="small")
    for axes, column in zip(table[0], columns, strict=True):
        axes.set_title(wrapped(plain(column.replace(", ", "\n")), side), fontsize="small")
    for axes, row in zip(table[:, 0], ["truth"] * bool(truths) + rows, strict=True):
        axes.set_ylabel(wrapped(plain(row), side * aspect + 0.3), fontsize="small")
    ways = {Frame.of(result).downwards for result in results if result.grid.ndim == 2} or {False}
    way = "downwards if it is a depth" if len(ways) > 1 else "downwards" if any(ways) else "upwards"
    notes = [f"x to the right, y {way}"]
    notes += ["slices in reading order, from the lowest z"] * any(r.grid.ndim == 3 for r in results)
    names = sorted({name for name, _ in measures}, key=lambda name: name == "misfit")
    under = ", or with no truth its ".join(names)
    notes += [f"under each, its {under}"] * small + [plain(note)] * bool(note)
    notes += [
        f"no image from {n} run{'s' * (n > 1)} of {plain(str(m))}" for m, n in lacking.items()
    ]
    figure.supxlabel(wrapped("; ".join(notes), width_or(natural), 10))
    if len(colours) > 1:
        for bar, group in groupby(range(len(columns)), lambda index: bars[columns[index]]):
            cells = table[:, list(group)]
            length = side * cells.shape[1]
            label = wrapped(plain(bar[0]), length)
            colour_bar(cells, colours[bar], label, 0.85 * length, shrink=0.85, aspect=12 * length)
        return figure
    colour_bar(
        table,
        colours[bars[columns[0]]],
        plain(scales[0].label),
        narrow * 0.8 * width_or(0),
        extend="min"
        if all(result.data.relative for result in results) and not view.limits
        else "both",
        aspect=35 if narrow else 15 * count,
    )
    return figure
