"""Images of χ, or of a quantity made from it, slice by slice."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.quantities import Quantity
from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import PAPER_RANGE, signed_colours, value_colours
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import unique_labels
from dctmc_cli.plotting.layout import is_narrow
from dctmc_cli.plotting.lettering import ETA_CHI, number, plain
from dctmc_cli.plotting.panels import Strip, Title, draw_strips, orthogonal_slices, table


@dataclass(frozen=True)
class View:
    """What to show: a quantity, its colour range (automatic if None), and which z-slices."""

    quantity: Quantity = field(default_factory=Quantity)
    limits: tuple[float, float] | None = None
    layers: tuple[int, ...] = ()
    title: str | None = None
    difference: StoredResult | None = None

    def of(self, result: StoredResult) -> "View":
        """For that result, which may be a difference."""
        if result.earlier is None:
            return self
        return replace(self, quantity=replace(self.quantity, is_change=True), difference=result)

    def values(self, chi: Array, truth: Truth | None, density: Array | None = None) -> Array:
        """The quantity; χ is divided by χ₀ where that is known."""
        if truth and self.quantity.name == "chi":
            return chi / truth.contrast
        if self.difference:
            return self.difference.in_quantity(self.quantity, chi, density)
        return self.quantity.of_matter(chi, density)

    def label(self, truth: Truth | None) -> str:
        return "χ/χ₀" if truth and self.quantity.name == "chi" else self.quantity.label

    def colours(self, images: Sequence[Array], truth: Truth | None) -> ScalarMappable:
        """The paper's range if the true χ/χ₀ lies within it, and otherwise that of the images."""
        if self.limits:
            return value_colours(*self.limits)
        if self.difference:
            return signed_colours(np.concatenate([image.ravel() for image in images]))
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


def _densities(
    found: Array | None,
    truth: Truth | None,
    frame: Frame,
    limits: tuple[float, float] | None = None,
) -> list[Strip]:
    both = {"density": found, "true density": truth.density if truth else None}
    shown = {name: values for name, values in both.items() if values is not None}
    colours = _range_colours(list(shown.values())) if shown else value_colours(0, 1)
    colours = value_colours(*limits) if limits else colours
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
            drawn = values / divisor, Frame.of(result), value_colours(0, top, "magma")
            strips.append(Strip("uncertainty", *drawn, f"σ of {name}"))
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


def caption(result: StoredResult) -> str:
    """The status belongs on the picture: a stagnated image looks like any other."""
    error = "" if result.eta_chi is None else f", {ETA_CHI}\u00a0=\u00a0{number(result.eta_chi)}"
    status, codes = result.status.replace("_", " "), ", ".join(c.code for c in result.caveats)
    caveats = plain(f"\ncaveats: {codes}") if codes else ""
    return f"{plain(f'{result.method}: {status}')}, misfit {number(result.misfit)}{error}{caveats}"


def _result_strips(result: StoredResult, view: View) -> list[Strip]:
    truth, frame = result.data.truth, Frame.of(result)
    if view.quantity.name == "density":
        # This raises InputError for a result that has none.
        result.quantity("density")
        return (
            _densities(result.density, truth, frame, view.limits) + _uncertainties(result, view)[:1]
        )
    volumes = {
        "change" if view.difference else "reconstruction": result.chi,
        "start": result.initial,
        "truth": truth.chi if truth else None,
    }
    strips = _strips(volumes, truth, frame, view) + _uncertainties(result, view)
    strips = strips if result.conductor is None else _metal(result)
    return strips + _densities(result.density, truth, frame)


def _on_one_scale(rows: list[list[Strip]]) -> list[list[Strip]]:
    """All strips with the same bar get the range that holds each one's."""
    ends: dict[str, list[float]] = {}
    for strip in (strip for row in rows for strip in row):
        ends.setdefault(strip.bar, []).extend(strip.colours.get_clim())

    def widened(strip: Strip) -> Strip:
        scale = Normalize(min(ends[strip.bar]), max(ends[strip.bar]))
        return replace(strip, colours=ScalarMappable(scale, strip.colours.get_cmap()))

    return [[widened(strip) for strip in row] for row in rows]


def _row_names(results: Sequence[StoredResult], labels: Sequence[str]) -> list[str]:
    names = [
        f"{name} ({result.status.replace('_', ' ')})"
        for name, result in zip(list(labels) or unique_labels(results), results, strict=True)
    ]
    return [f"{n + 1}: {name}" if names.count(name) > 1 else name for n, name in enumerate(names)]


def _volumes(rows: dict[str, list[Strip]]) -> list[Strip]:
    """In 3D a result's row is taken up by its image, and each different truth gets one more."""
    strips = [replace(row[0], name=name) for name, row in rows.items()]
    truths: list[Strip] = []
    for row in rows.values():
        for truth in [strip for strip in row if strip.name == "truth"][:1]:
            same = (
                t.values.shape == truth.values.shape and np.allclose(t.values, truth.values)
                for t in truths
            )
            truths += [] if any(same) else [truth]
    return strips + truths


def slices_figure(
    results: Sequence[StoredResult], view: View | None = None, labels: Sequence[str] = ()
) -> Figure:
    """Each reconstruction, with its uncertainty, and its start, truth and error if known."""
    first, view = results[0], view or View(Quantity.of(None, results[0].data))
    rows = _on_one_scale([_result_strips(result, view.of(result)) for result in results])
    if len(results) == 1:
        title = Title(view.title) if view.title else Title(caption(first), typeset=True)
        strips = [replace(rows[0][0], name=labels[0]), *rows[0][1:]] if labels else rows[0]
    else:
        title, named = Title(view.title), dict(zip(_row_names(results, labels), rows, strict=True))
        if all(result.grid.ndim == 2 for result in results):
            # A narrow figure has room for two panels in a row.
            few = {name: _most_telling(row) if is_narrow() else row for name, row in named.items()}
            return table(few, title)
        strips = _volumes(named)
    alike = all(result.grid == first.grid for result in results)
    if first.data.medium_index and first.grid.ndim == 3 and alike and not view.layers:
        middle = np.rint(ndimage.center_of_mass(np.abs(first.chi) ** 2 + 1e-30)).astype(int)
        return orthogonal_slices(strips, tuple(middle), title)
    return draw_strips(strips, view.layers, title)


def _most_telling(row: list[Strip]) -> list[Strip]:
    return [row[0], *[strip for strip in row if strip.name in ("error", "uncertainty")][:1]]


def target_figure(targets: Sequence[tuple[str, Truth, Frame]], view: View) -> Figure:
    """True targets, each with its name."""
    strips = [
        strip
        for name, truth, frame in targets
        for strip in _strips({name: truth.chi}, truth, frame, view) + _densities(None, truth, frame)
        if view.quantity.name != "density" or truth.density is None or strip.name != name
    ]
    return draw_strips(strips, view.layers, Title(view.title))
