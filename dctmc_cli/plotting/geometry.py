"""Where the sources and detectors are, around the grid."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.survey import Survey
from dctmc_cli.plotting.canvas import axis_label, new_figure


def geometry_figure(
    survey: Survey, grid: Grid | None, unit: str | None, title: str | None
) -> Figure:
    """The plan in 2D, and the three projections in 3D. Plane waves are arrows that fly inwards."""
    views = list(itertools.combinations(range(survey.ndim), 2))
    figure = new_figure(4.2 * len(views) + 1.3, 4.8, title)
    center = np.array(grid.center) if grid else survey.detectors.mean(axis=0)
    for axes, pair in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        along = list(pair)
        if grid is not None:
            size = np.array(grid.shape)[along] * grid.spacing
            name = f"grid ({'×'.join(map(str, grid.shape))})"
            corner = tuple(center[along] - size / 2)
            axes.add_patch(
                Rectangle(corner, size[0], size[1], facecolor="0.85", edgecolor="0.4", label=name)
            )
        count = len(survey.sources)
        if survey.plane_waves:
            reach = 1.3 * np.linalg.norm(survey.detectors - center, axis=1).max()
            tails, flights = (
                (center - reach * survey.sources)[:, along],
                0.2 * reach * survey.sources[:, along],
            )
            axes.quiver(*tails.T, *flights.T, color="C3", angles="xy", scale_units="xy", scale=1)
            axes.plot([], [], ">", color="C3", label=f"{count} plane waves")
        else:
            axes.plot(
                *survey.sources[:, along].T, "x", color="C3", markersize=5, label=f"{count} sources"
            )
        name = f"{len(survey.detectors)} detectors"
        axes.plot(*survey.detectors[:, along].T, ".", color="C0", markersize=4, label=name)
        axes.set(xlabel=axis_label(pair[0], unit), ylabel=axis_label(pair[1], unit))
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
