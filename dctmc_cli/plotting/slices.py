"""Images of χ, or of a quantity made from it, slice by slice."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy import ndimage

from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import range_colours, signed_colours, value_colours
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.labels import method_of, unique_labels
from dctmc_cli.plotting.layout import is_narrow
from dctmc_cli.plotting.lettering import ETA_CHI, number, plain
from dctmc_cli.plotting.panels import Strip, Title, draw_strips, orthogonal_slices, table
from dctmc_cli.plotting.view import Scale, View

#: Two truths are drawn as one if they differ nowhere by more than SAME_TRUTH·their range.
SAME_TRUTH = 1e-3


def _strips(
    volumes: dict[str, Array | None], truth: Truth | None, frame: Frame, scale: Scale
) -> list[Strip]:
    """The named images of χ, in each part of a complex quantity, and the first one's error."""
    shown = {key: scale.values(value) for key, value in volumes.items() if value is not None}
    lossy = any(np.any(values.imag) for values in shown.values())
    strips = []
    for prefix, part in (("Re ", np.real), ("Im ", np.imag)) if lossy else (("", np.real),):
        images, bar = [part(values) for values in shown.values()], prefix + scale.label
        colours = range_colours(images) if part is np.imag else scale.colours(images)
        strips += [
            Strip(key, image, frame, colours, bar) for key, image in zip(shown, images, strict=True)
        ]
        if truth and len(images) > 1:
            error = images[0] - images[-1]
            strips.append(Strip("error", error, frame, signed_colours(error), f"error in {bar}"))
    return strips


def _density_name(scale: Scale) -> str:
    return scale.quantity.for_density.name.removesuffix("-per-mm")


def _densities(
    result: StoredResult | None, truth: Truth | None, frame: Frame, scale: Scale
) -> list[Strip]:
    """ρ, or for diffuse light the scattering, wherever it varies."""
    scale = scale if scale.quantity.shows_density else replace(scale, limits=None)
    scale = replace(scale, quantity=scale.quantity.for_density, truth=None)
    name = _density_name(scale)
    both = {name: result, f"true {name}": truth}
    shown = {
        key: scale.values(own.chi, own.density)
        for key, own in both.items()
        if own and own.density is not None
    }
    colours = range_colours(list(shown.values())) if shown else value_colours(0, 1)
    colours = value_colours(*scale.limits) if scale.limits else colours
    return [
        Strip(key, values, frame, colours, scale.quantity.label) for key, values in shown.items()
    ]


def _bars(name: str, values: Array | None, unit: float, label: str, frame: Frame) -> list[Strip]:
    """The strip of the standard deviations of what has that `label`, if there are any."""
    if values is None:
        return []
    # Where ε is near 0, the speed's error has no bound.
    sizes = np.nan_to_num(values / unit)
    colours = value_colours(0, min(2 * np.percentile(sizes, 99.9), sizes.max()), "magma")
    return [Strip(name, values / unit, frame, colours, f"σ of {label}")]


def _uncertainties(result: StoredResult, frame: Frame, scale: Scale) -> list[Strip]:
    """Of the quantity that is shown."""
    if scale.quantity.name == "reflectivity-db" and result.uncertainty is not None:
        # In decibels the bar of an empty voxel has no bound, so the clutter's own level is drawn.
        level, colours = scale.values(result.uncertainty), scale.colours([scale.values(result.chi)])
        return [Strip("uncertainty", level, frame, colours, scale.label)]
    parts = {scale.label: result.uncertainty_as(scale.quantity)}
    if scale.quantity.name == "chi":
        parts[f"Im {scale.label}"] = result.absorption_uncertainty
    return [
        strip
        for label, values in parts.items()
        for strip in _bars("uncertainty", values, scale.unit, label, frame)
    ]


def _density_uncertainty(result: StoredResult, frame: Frame, scale: Scale) -> list[Strip]:
    second, name = scale.quantity.for_density, f"{_density_name(scale)}'s uncertainty"
    label = second.label if second.tissue else "ρ"
    return _bars(name, result.uncertainty_as(second), 1, label, frame)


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
    heading = plain(f"{method_of(result)}: {status}")
    return f"{heading}, misfit {number(result.misfit)}{error}{caveats}"


def _result_strips(result: StoredResult, scale: Scale) -> list[Strip]:
    truth, frame = result.data.truth, Frame.of(result)
    bars, densities = _uncertainties(result, frame, scale), _densities(result, truth, frame, scale)
    if scale.quantity.shows_density:
        return densities + bars
    volumes = {
        "change" if scale.difference else "reconstruction": result.chi,
        "start": result.initial,
        "truth": truth.chi if truth else None,
    }
    strips = _strips(volumes, truth, frame, scale) + bars
    if result.conductor is not None:
        return _metal(result) + densities
    return strips + densities + _density_uncertainty(result, frame, scale)


def _on_one_scale(rows: list[list[Strip]]) -> list[list[Strip]]:
    """All strips with the same bar get the range that holds each one's."""
    ends: dict[str, list[float]] = {}
    for strip in (strip for row in rows for strip in row):
        ends.setdefault(strip.bar, []).extend(strip.colours.get_clim())

    def widened(strip: Strip) -> Strip:
        scale = Normalize(min(ends[strip.bar]), max(ends[strip.bar]))
        return replace(strip, colours=ScalarMappable(scale, strip.colours.get_cmap()))

    return [[widened(strip) for strip in row] for row in rows]


def _row_names(
    results: Sequence[StoredResult], scales: list[Scale], labels: Sequence[str]
) -> list[str]:
    named = zip(list(labels) or unique_labels(results), scales, results, strict=True)
    names = [
        f"{name}{scale.note} ({result.status.replace('_', ' ')})" for name, scale, result in named
    ]
    return [f"{n + 1}: {name}" if names.count(name) > 1 else name for n, name in enumerate(names)]


def _same_picture(one: Strip, other: Strip) -> bool:
    if (one.frame, one.bar) != (other.frame, other.bar):
        return False
    span = np.ptp(np.nan_to_num(one.values))
    return np.allclose(one.values, other.values, rtol=0, atol=SAME_TRUTH * span, equal_nan=True)


def _volumes(rows: dict[str, list[Strip]]) -> list[Strip]:
    """In 3D a result's row is taken up by its image, and each different truth gets one more."""
    strips = [replace(row[0], name=name) for name, row in rows.items()]
    truths: list[Strip] = []
    for name, row in rows.items():
        for truth in [strip for strip in row if strip.name == "truth"][:1]:
            if not any(_same_picture(truth, other) for other in truths):
                truths.append(replace(truth, name=f"truth of {name}"))
    return strips + ([replace(truths[0], name="truth")] if len(truths) == 1 else truths)


def slices_figure(
    results: Sequence[StoredResult], view: View | None = None, labels: Sequence[str] = ()
) -> Figure:
    """Each reconstruction, with its uncertainty, and its start, truth and error if known."""
    first, view = results[0], view or View()
    scales = view.of_results(results)
    rows = _on_one_scale(list(map(_result_strips, results, scales)))
    if len(results) == 1:
        title = Title(view.title) if view.title else Title(caption(first), typeset=True)
        strips = [replace(rows[0][0], name=labels[0]), *rows[0][1:]] if labels else rows[0]
    else:
        names = _row_names(results, scales, labels)
        title, named = Title(view.title), dict(zip(names, rows, strict=True))
        if all(result.grid.ndim == 2 for result in results) and not any(view.layers):
            # A narrow figure has room for two panels in a row.
            few = {name: _most_telling(row) if is_narrow() else row for name, row in named.items()}
            return table(few, title)
        strips = _volumes(named)
    alike = all(result.grid == first.grid for result in results)
    if first.data.relative and first.grid.ndim == 3 and alike and not view.layers:
        brightest = np.unravel_index(np.argmax(np.abs(first.chi)), first.chi.shape)
        return orthogonal_slices(strips, tuple(map(int, brightest)), title)
    if first.data.medium_index and first.grid.ndim == 3 and alike and not view.layers:
        middle = np.rint(ndimage.center_of_mass(np.abs(first.chi) ** 2 + 1e-30)).astype(int)
        return orthogonal_slices(strips, tuple(middle), title)
    return draw_strips(strips, view.layers, title)


def _most_telling(row: list[Strip]) -> list[Strip]:
    return [row[0], *[strip for strip in row if strip.name in ("error", "uncertainty")][:1]]


def target_figure(targets: Sequence[tuple[str, Dataset, Truth, Frame]], view: View) -> Figure:
    """True targets, each with its name, and the data set whose background it lies in."""
    strips = []
    scales = view.of_targets([data for _, data, _, _ in targets])
    for (name, _, truth, frame), scale in zip(targets, scales, strict=True):
        if not scale.quantity.shows_density:
            strips += _strips({name + scale.note: truth.chi}, truth, frame, scale)
        elif truth.density is None:
            truth = replace(truth, density=np.ones(truth.chi.shape))
        strips += _densities(None, truth, frame, scale)
    return draw_strips(strips, view.layers, Title(view.title))
