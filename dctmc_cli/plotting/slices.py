"""Images of χ, or of a quantity made from it, slice by slice."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import (
    PAPER_RANGE,
    chosen_layers,
    layer_of,
    new_figure,
    plain,
    signed_colours,
    value_colours,
)
from dctmc_cli.plotting.frame import Frame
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
        # Q has no bound where nothing is lost.
        top = 10 * np.nanmin([np.nanmin(image, initial=np.inf) for image in images])
        return _range_colours(
            [np.minimum(image, top) for image in images] if self.quantity.name == "q" else images
        )


def _range_colours(images: Sequence[Array]) -> ScalarMappable:
    finite = np.concatenate([image[np.isfinite(image)] for image in images])
    return value_colours(finite.min(), finite.max()) if finite.size else value_colours(0, 1)


@dataclass(frozen=True, eq=False)
class Strip:
    """One volume to draw, with its name and its colour bar."""

    name: str
    values: Array
    frame: Frame
    colours: ScalarMappable
    bar: str


def _strips(
    volumes: dict[str, Array | None], truth: Truth | None, frame: Frame, view: View
) -> list[Strip]:
    """The named images of χ, in each part of a complex quantity, and the first one's error."""
    shown = {key: view.values(value, truth) for key, value in volumes.items() if value is not None}
    lossy = any(np.any(values.imag) for values in shown.values())
    strips = []
    for prefix, part in (("Re ", np.real), ("Im ", np.imag)) if lossy else (("", np.real),):
        images, bar = [part(values) for values in shown.values()], prefix + view.label(truth)
        colours = _range_colours(images) if part is np.imag else view.colours(images, truth)
        strips += [
            Strip(key, image, frame, colours, bar) for key, image in zip(shown, images, strict=True)
        ]
        if truth and len(images) > 1:
            error = images[0] - images[-1]
            strips.append(Strip("error", error, frame, signed_colours(error), f"error in {bar}"))
    return strips


def _densities(found: Array | None, truth: Truth | None, frame: Frame) -> list[Strip]:
    both = {"density": found, "true density": truth.density if truth else None}
    shown = {name: values for name, values in both.items() if values is not None}
    colours = _range_colours(list(shown.values())) if shown else value_colours(0, 1)
    return [
        Strip(name, values, frame, colours, "relative density ρ") for name, values in shown.items()
    ]


def _uncertainties(result: StoredResult, view: View) -> list[Strip]:
    truth, label = result.data.truth, view.label(result.data.truth)
    unit = truth.contrast if truth and view.quantity.name == "chi" else 1
    bars = [
        (result.uncertainty_as(view.quantity), unit, label),
        (result.density_uncertainty, 1, "ρ"),
    ]
    if view.quantity.name == "chi":
        bars.insert(1, (result.absorption_uncertainty, unit, f"Im {label}"))
    strips = []
    for values, divisor, name in bars:
        if values is not None:
            # Where ε is near 0, the speed's error has no bound.
            sizes = np.nan_to_num(values / divisor)
            top = min(2 * np.percentile(sizes, 99.9), sizes.max())
            own = values / divisor, Frame.of(result), value_colours(0, top, "magma")
            strips.append(Strip("uncertainty", *own, f"σ of {name}"))
    return strips


def _metal(result: StoredResult) -> list[Strip]:
    colours = ScalarMappable(Normalize(0, 1), ListedColormap(["white", "0.25"]))
    bar = "0: background; 1: conductor"
    return [
        Strip(
            "metal; its inside is not determined",
            1.0 * np.asarray(result.conductor),
            Frame.of(result),
            colours,
            bar,
        )
    ]


def _panels(groups: list[list[Strip]], title: str | None) -> Figure:
    strips, longest = [strip for group in groups for strip in group], max(map(len, groups))
    width, height = strips[0].frame.grid.shape
    columns = min(len(strips), 2 if longest in (1, 2, 4) else 3 if longest < 7 else 4)
    # A section is wide, and needs the room of two panels.
    span = 1.6 if width > 2 * height else 1.0
    columns = min(columns, 2) if span > 1 else columns
    rows, aspect = -(-len(strips) // columns), float(np.clip(span * height / width, 0.4, 1.5))
    figure = new_figure(max(4.6 * span * columns, 5.8), (3.1 * aspect + 0.8) * rows + 0.5, title)
    for index, strip in enumerate(strips):
        axes, frame = figure.add_subplot(rows, columns, index + 1), strip.frame
        frame.draw(axes, strip.values, strip.colours, round(5 * span))
        axes.set(title=plain(strip.name), xlabel=frame.label(0), ylabel=frame.label(1))
        figure.colorbar(strip.colours, ax=axes, label=plain(strip.bar), shrink=0.9)
    return figure


def draw_strips(groups: list[list[Strip]], view: View, title: str | None) -> Figure:
    """In 3D each strip is a row of slices. In 2D each is one panel, a few to a row."""
    strips = [strip for group in groups for strip in group]
    if all(strip.frame.grid.ndim == 2 for strip in strips):
        return _panels(groups, title)
    layers = [chosen_layers(strip.frame.grid, view.layers, 10) for strip in strips]
    columns = max(map(len, layers))
    figure = new_figure(max(1.35 * columns + 2, 7), 1.65 * len(strips) + 0.8, title)
    table = figure.subplots(len(strips), columns, squeeze=False)
    for row, strip, indices in zip(table, strips, layers, strict=True):
        frame = strip.frame
        for axes in row[len(indices) :]:
            axes.set_axis_off()
        for axes, index in zip(row, indices, strict=False):
            frame.draw(axes, layer_of(strip.values, index), strip.colours, 3)
            axes.tick_params(labelleft=axes is row[0])
            if frame.grid.ndim == 3:
                digits = 12 if frame.origin(2) else 4
                axes.set_title(
                    f"z = {frame.shown[0] * frame.grid.axes()[2][index]:.{digits}g}", fontsize=9
                )
            if strip is strips[-1]:
                axes.set_xlabel(frame.label(0), fontsize=9)
        row[0].set_ylabel(f"{plain(strip.name)}\n{frame.label(1)}", fontsize=9)
        extend = "neither" if strip.name in ("error", "uncertainty") else "both"
        figure.colorbar(
            strip.colours, ax=row, label=plain(strip.bar), extend=extend, aspect=10, pad=0.01
        )
    return figure


def orthogonal_slices(strips: list[Strip], middle: tuple[int, ...], title: str | None) -> Figure:
    """Each strip as a row of the three planes through the voxel `middle`."""
    shape = np.array(strips[0].frame.grid.shape)
    planes = (0, 1), (0, 2), (1, 2)
    figure = new_figure(
        12.5,
        (3.1 * float(np.clip(shape[1:].max() / shape[0], 0.5, 1.3)) + 0.7) * len(strips) + 0.7,
        title,
    )
    for row, strip in zip(figure.subplots(len(strips), 3, squeeze=False), strips, strict=True):
        frame = strip.frame
        for axes, plane in zip(row, planes, strict=True):
            normal = 3 - sum(plane)
            frame.draw(axes, np.take(strip.values, middle[normal], normal), strip.colours, 4, plane)
            level = frame.grid.axes()[normal][middle[normal]] * frame.shown[0]
            axes.set(xlabel=frame.label(plane[0]), ylabel=frame.label(plane[1]))
            axes.set_title(
                f"{plain(strip.name).strip()}, {'xyz'[normal]} = {level:.3g}", fontsize=10
            )
        figure.colorbar(strip.colours, ax=row, label=plain(strip.bar), aspect=15, pad=0.01)
    return figure


def caption(result: StoredResult) -> str:
    """The status belongs on the picture: a stagnated image looks like any other."""
    error = "" if result.eta_chi is None else f", η_χ = {result.eta_chi:.2g}"
    status, codes = result.status.replace("_", " "), ", ".join(c.code for c in result.caveats)
    caveats = f"\ncaveats: {codes}" if codes else ""
    return f"{result.method}: {status}, misfit {result.misfit:.2g}{error}{caveats}"


def slices_figure(
    results: Sequence[StoredResult], view: View | None = None, labels: Sequence[str] = ()
) -> Figure:
    """Each reconstruction, with its uncertainty, and its start, truth and error if known."""
    view = view or View(Quantity.of(None, results[0].data))
    names = list(labels) or (["reconstruction"] if len(results) == 1 else unique_labels(results))
    if len(results) > 1:
        names = [
            f"{name}\n({r.status.replace('_', ' ')})"
            for name, r in zip(names, results, strict=True)
        ]
    groups = []
    for name, result in zip(names, results, strict=True):
        truth, frame = result.data.truth, Frame.of(result)
        # A name such as "truth" must not take the place of the truth itself.
        volumes = {
            f"{name} ": result.chi,
            "start": result.initial,
            "truth": truth.chi if truth else None,
        }
        strips = _strips(volumes, truth, frame, view) + _uncertainties(result, view)
        strips = strips if result.conductor is None else _metal(result)
        groups.append(strips + _densities(result.density, truth, frame))
    title, first = view.title or (caption(results[0]) if len(results) == 1 else None), results[0]
    alike = all(result.grid == first.grid for result in results)
    if first.data.medium_index and first.grid.ndim == 3 and alike and not view.layers:
        middle = np.rint(ndimage.center_of_mass(np.abs(first.chi) ** 2 + 1e-30)).astype(int)
        return orthogonal_slices([s for group in groups for s in group], tuple(middle), title)
    return draw_strips(groups, view, title)


def target_figure(targets: Sequence[tuple[str, Truth, Frame]], view: View) -> Figure:
    """True targets, each with its name."""
    groups = [
        _strips({name: truth.chi}, truth, frame, view) + _densities(None, truth, frame)
        for name, truth, frame in targets
    ]
    return draw_strips(groups, view, view.title)
