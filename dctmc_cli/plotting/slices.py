"""Images of χ, or of a quantity made from it, slice by slice."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import Result
from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.plotting.canvas import (
    PAPER_RANGE,
    axis_label,
    chosen_layers,
    layer_of,
    new_figure,
    plain,
    show_layer,
    signed_colours,
    value_colours,
)
from dctmc_cli.plotting.labels import unique_labels


@dataclass(frozen=True)
class View:
    """What to show: a quantity, its colour range (automatic if None), and which z-slices."""

    quantity: Quantity = field(default_factory=Quantity)
    limits: tuple[float, float] | None = None
    layers: tuple[int, ...] = ()
    title: str | None = None

    def values(self, chi: Array, truth: Truth | None) -> Array:
        """The quantity; χ is divided by χ₀ where that is known."""
        return chi / truth.contrast if truth and self.quantity.name == "chi" else self.quantity(chi)

    def label(self, truth: Truth | None) -> str:
        return "χ/χ₀" if truth and self.quantity.name == "chi" else self.quantity.label

    def colours(self, images: Sequence[Array], truth: Truth | None) -> ScalarMappable:
        """The paper's range if the true χ/χ₀ lies within it, and otherwise that of the images."""
        if self.limits:
            return value_colours(*self.limits)
        if truth and self.quantity.name == "chi":
            theta = truth.chi.real / truth.contrast
            if PAPER_RANGE[0] <= theta.min() and 0.3 < theta.max() <= PAPER_RANGE[1]:
                return value_colours(*PAPER_RANGE)
        return _range_colours(images)


def _range_colours(images: Sequence[Array]) -> ScalarMappable:
    finite = np.concatenate([image[np.isfinite(image)] for image in images])
    return value_colours(finite.min(), finite.max()) if finite.size else value_colours(0, 1)


@dataclass(frozen=True, eq=False)
class Strip:
    """One volume to draw, with its name and its colour bar."""

    name: str
    values: Array
    grid: Grid
    colours: ScalarMappable
    bar: str
    unit: str | None


def _strips(
    name: str, chi: Array | None, truth: Truth | None, grid: Grid, view: View, unit: str | None
) -> list[Strip]:
    """The reconstruction, the truth and the error, in each part of a complex quantity."""
    volumes = {name: chi, "truth": truth.chi if truth else None}
    if chi is None:
        volumes = {name: volumes["truth"]}
    shown = {key: view.values(value, truth) for key, value in volumes.items() if value is not None}
    lossy = any(np.any(values.imag) for values in shown.values())
    strips = []
    for prefix, part in (("Re ", np.real), ("Im ", np.imag)) if lossy else (("", np.real),):
        images, bar = [part(values) for values in shown.values()], prefix + view.label(truth)
        colours = _range_colours(images) if part is np.imag else view.colours(images, truth)
        strips += [
            Strip(key, image, grid, colours, bar, unit)
            for key, image in zip(shown, images, strict=True)
        ]
        if len(images) == 2:
            error = images[0] - images[1]
            strips.append(
                Strip("error", error, grid, signed_colours(error), f"error in {bar}", unit)
            )
    return strips


def _uncertainty(result: Result, view: View) -> list[Strip]:
    if result.uncertainty is None:
        return []
    truth = result.data.truth
    values = view.quantity.uncertainty(result.chi, result.uncertainty)
    if truth and view.quantity.name == "chi":
        values = values / truth.contrast
    # Where ε is near 0, the speed's error has no bound.
    colours = value_colours(0, 1.1 * np.percentile(np.nan_to_num(values), 99.9), "magma")
    bar = f"σ of {view.label(truth)}"
    return [Strip("uncertainty", values, result.grid, colours, bar, result.data.length_unit)]


def draw_strips(groups: list[list[Strip]], view: View, title: str | None) -> Figure:
    """In 3D each strip is a row of slices. In 2D each is one panel, a few to a row."""
    strips = [strip for group in groups for strip in group]
    if all(strip.grid.ndim == 2 for strip in strips):
        longest = max(map(len, groups))
        columns = min(len(strips), 2 if longest in (1, 2, 4) else 3 if longest < 7 else 4)
        rows = -(-len(strips) // columns)
        aspect = float(np.clip(strips[0].grid.shape[1] / strips[0].grid.shape[0], 0.4, 1.5))
        figure = new_figure(max(4.6 * columns, 5.8), (3.1 * aspect + 0.8) * rows + 0.5, title)
        for index, strip in enumerate(strips):
            axes = figure.add_subplot(rows, columns, index + 1)
            show_layer(axes, strip.values, strip.grid, strip.colours)
            axes.set(
                title=plain(strip.name),
                xlabel=axis_label(0, strip.unit),
                ylabel=axis_label(1, strip.unit),
            )
            figure.colorbar(strip.colours, ax=axes, label=plain(strip.bar), shrink=0.9)
        return figure
    layers = [chosen_layers(strip.grid, view.layers, 10) for strip in strips]
    columns = max(map(len, layers))
    figure = new_figure(max(1.35 * columns + 2, 7), 1.65 * len(strips) + 0.8, title)
    table = figure.subplots(len(strips), columns, squeeze=False)
    for row, strip, indices in zip(table, strips, layers, strict=True):
        for axes in row[len(indices) :]:
            axes.set_axis_off()
        for axes, index in zip(row, indices, strict=False):
            show_layer(axes, layer_of(strip.values, index), strip.grid, strip.colours)
            axes.tick_params(labelleft=axes is row[0])
            if strip.grid.ndim == 3:
                axes.set_title(f"z = {strip.grid.axes()[2][index]:.4g}", fontsize=9)
            if strip is strips[-1]:
                axes.set_xlabel(axis_label(0, strip.unit))
        row[0].set_ylabel(f"{plain(strip.name)}\n{axis_label(1, strip.unit)}", fontsize=9)
        extend = "neither" if strip.name in ("error", "uncertainty") else "both"
        figure.colorbar(
            strip.colours, ax=row, label=plain(strip.bar), extend=extend, aspect=10, pad=0.01
        )
    return figure


def caption(result: Result) -> str:
    """The status belongs on the picture: a stagnated image looks like any other."""
    error = "" if result.eta_chi is None else f", η_χ = {result.eta_chi:.2g}"
    status, codes = result.status.replace("_", " "), ", ".join(c.code for c in result.caveats)
    caveats = f"\ncaveats: {codes}" if codes else ""
    return f"{result.method}: {status}, misfit {result.misfit:.2g}{error}{caveats}"


def slices_figure(
    results: Sequence[Result], view: View | None = None, labels: Sequence[str] = ()
) -> Figure:
    """Each reconstruction, with its uncertainty, and with the truth and the error if known."""
    view = view or View()
    names = list(labels) or (["reconstruction"] if len(results) == 1 else unique_labels(results))
    if len(results) > 1:
        names = [
            f"{name}\n({r.status.replace('_', ' ')})"
            for name, r in zip(names, results, strict=True)
        ]
    groups = [
        _strips(name, result.chi, result.data.truth, result.grid, view, result.data.length_unit)
        + _uncertainty(result, view)
        for name, result in zip(names, results, strict=True)
    ]
    return draw_strips(
        groups, view, view.title or (caption(results[0]) if len(results) == 1 else None)
    )


def target_figure(targets: Sequence[tuple[str, Truth, str | None]], view: View) -> Figure:
    """True targets, each given as (name, truth, unit of length)."""
    groups = []
    for name, truth, unit in targets:
        grid = truth.grid or Grid(truth.chi.shape, 1.0, (0.0,) * truth.chi.ndim)
        groups.append(_strips(name, None, truth, grid, view, unit))
    return draw_strips(groups, view, view.title)
