"""What was fitted of a camera: each view's background and shift, a curvature, and the pupil."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.files.result import StoredResult
from dctmc_cli.instrument.corrections import Alignment
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import colour_bar, show, signed_colours
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or
from dctmc_cli.plotting.lettering import plain
from dctmc_cli.units import fitting_unit


def _by_view(title: str, label: str, curves: dict[str, Array], axes: Axes) -> None:
    for (name, values), marker in zip(curves.items(), ".x+", strict=False):
        axes.plot(values, marker, label=name, markersize=3)
    axes.set(title=title, xlabel="view", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.margins(y=0.25)
    axes.legend(
        ncols=3, frameon=False, loc="upper center", columnspacing=0.5, handletextpad=0, borderpad=0
    )


def _across(
    title: str, label: str, values: Array, half: Array, names: list[str], axes: Axes
) -> None:
    """`values` (x,) or (x, y) reach to `half` either way, along the axes of those `names`."""
    axes.set(title=title, xlabel=names[0])
    if values.ndim == 1:
        axes.plot(np.linspace(-half[0], half[0], len(values)), values)
        axes.set_ylabel(label)
        return
    scale = signed_colours(values[~np.isnan(values)])
    show(axes, values.T, scale, origin="lower", extent=(-half[0], half[0], -half[1], half[1]))
    axes.set_ylabel(names[1])
    colour_bar(axes, scale, label, 0, shrink=0.9)


def alignment_figure(result: StoredResult, fit: Alignment, title: str | None) -> Figure:
    survey = result.data.measurements.survey
    assert isinstance(survey, CameraSurvey)
    camera, panels = survey.camera, list[Callable[[Axes], None]]()
    factor, unit = fitting_unit(camera.pitch * max(camera.shape), result.data.length_unit)
    suffix = f" ({plain(unit)})" if unit else ""
    shifts = np.zeros((survey.shape[1], survey.ndim - 1)) if fit.shifts is None else fit.shifts
    moves = dict(zip("xy", factor * (shifts - fit.shift[:-1]).T, strict=False))
    moves["focus"] = np.full(len(shifts), factor * fit.shift[-1])
    if not fit.blocks or {"axis", "focus", "shifts"} & set(fit.blocks):
        panels.append(partial(_by_view, "the sample's place", f"shift{suffix}", moves))
    if fit.illumination is not None:
        changes = np.degrees(np.arcsin(fit.illumination) - np.arcsin(survey.illumination))
        tilts = dict(zip("xy", changes.T[:-1], strict=False))
        panels.append(partial(_by_view, "the light's direction", "change (°)", tilts))
    if fit.backgrounds.any():
        planes = dict(zip(("level", "x", "y"), fit.backgrounds[-1].imag.T, strict=False))
        panels.append(partial(_by_view, "each view's background", "phase (rad)", planes))
    if fit.ripples is not None:
        sizes = {
            "RMS": 100
            * np.sqrt(
                np.sum(fit.ripples.reshape(len(shifts), -1) ** 2, axis=1) / 2 ** (survey.ndim - 1)
            )
        }
        panels.append(partial(_by_view, "ripples of the light", "amplitude (%)", sizes))
    maps = []
    if fit.curvature is not None:
        half = factor * camera.pitch * np.array(camera.shape) / 2
        image = camera.images(fit.curvature[:, None])[0]
        maps.append(("shared background", image, half, [f"x{suffix}", f"y{suffix}"]))
    if fit.aberration is not None:
        half = np.full(2, camera.sine * camera.index)
        maps.append(("pupil", fit.pupil(), half, ["aperture along x", "aperture along y"]))
    for name, logarithm, half, names in maps:
        for label, part in (("phase (rad)", logarithm.imag), ("log amplitude", logarithm.real)):
            if np.nanmax(np.abs(part)) > 1e-6:
                panels.append(partial(_across, name, label, part, half, names))
    columns = 1 if is_narrow() else min(len(panels), 2)
    rows, natural = -(-len(panels) // columns), 4.5 * columns
    fitted = f"Fitted: {', '.join(fit.blocks) or 'nothing was needed'}"
    figure = new_figure(natural, 0.65 * rows * width_or(natural) / columns, title or fitted)
    for number, draw in enumerate(panels):
        draw(figure.add_subplot(rows, columns, number + 1))
    return figure
