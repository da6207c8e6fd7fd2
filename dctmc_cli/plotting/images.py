"""A camera's measured images beside the reconstruction's."""

import numpy as np
from matplotlib.figure import Figure

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.unwrapping import unwrapped
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, Map
from dctmc_cli.plotting.canvas import colour_bar, show, signed_colours, value_colours
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or
from dctmc_cli.plotting.lettering import plain

#: In 3D, the figure shows the phase of VIEWS views.
VIEWS = 2


def images_figure(
    survey: CameraSurvey, field: Array, predicted: Array | None, unit: str | None, title: str
) -> Figure:
    """For Φ (pixels, views): a few views in 3D, and the whole sinogram in 2D."""
    camera, count = survey.camera, field.shape[1]
    fields = {"measured": field} | ({} if predicted is None else {"predicted": predicted})
    parts: dict[str, Map] = {
        "phase (rad)": lambda image: unwrapped(np.nan_to_num(image)) + 0 * image.real,
        "amplitude": np.abs,
    }
    parts = {
        name: part for name, part in parts.items() if camera.measured in ("field", name.split()[0])
    }
    live = np.flatnonzero(~np.isnan(field).all(axis=0))
    views = [live[n * len(live) // (2 * VIEWS)] for n in range(VIEWS)][: len(live)]
    rows = [(name, view) for view in (views if survey.ndim == 3 else [None]) for name in parts][:3]
    columns = 2 * len(fields) - 1
    natural, below = 4 * columns + 1, is_narrow() and columns > 1
    side = width_or(natural) / columns
    figure = new_figure(natural, ((side + 0.55) if below else 0.72 * side) * len(rows) + 0.4, title)
    table = figure.subplots(len(rows), columns, sharex=True, sharey=True, squeeze=False)
    factor, unit = Frame(Grid(camera.shape, camera.pitch, ()), unit).shown
    half = factor * np.array(camera.shape) * camera.pitch / 2
    suffix = f" ({plain(unit)})" if unit else ""
    extent = -half[0], half[0], *((-half[1], half[1]) if survey.ndim == 3 else (-0.5, count - 0.5))
    for row, (name, view) in zip(table, rows, strict=True):
        chosen = slice(None) if view is None else [view]
        stacks = {
            key: np.array([parts[name](1 + image) for image in camera.images(f[:, chosen])])
            for key, f in fields.items()
        }
        shown = {key: stack if view is None else stack[0].T for key, stack in stacks.items()}
        colours = value_colours(
            *np.array([-0.05, 0.05])
            * np.ptp(first := np.nan_to_num(shown["measured"], nan=np.nanmean(shown["measured"])))
            + [first.min(), first.max()]
        )
        if predicted is not None:
            left = shown["measured"] - shown["predicted"]
            shown["residual"] = (
                left if name == "amplitude" else (left + np.pi) % (2 * np.pi) - np.pi
            )
        for axes, (key, values) in zip(row, shown.items(), strict=True):
            scale = signed_colours(values) if key == "residual" else colours
            show(
                axes,
                values,
                scale,
                origin="lower",
                extent=extent,
                aspect="auto" if view is None else "equal",
            )
            axes.set_title(key)
            axes.locator_params(nbins=3 if below else 5)
            colour_bar(axes, scale, name, below * 0.7 * side, shrink=0.9)
        row[0].set_ylabel("view" if view is None else f"view {view}\ny{suffix}")
    for axes in table[-1]:
        axes.set_xlabel(f"x{suffix}")
    return figure
