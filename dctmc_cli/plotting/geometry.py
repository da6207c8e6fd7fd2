"""Where the sources and detectors are, around the grid."""

import itertools
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import new_figure
from dctmc_cli.plotting.frame import Frame

#: Two numbers are at least this share of the picture apart.
ROOM = 0.08


def _number(axes: Axes, points: Array, size: float, colour: str, above: bool) -> None:
    """From 0, as many as there is room for, and the last."""
    shown: list[int] = []
    for number in [0, len(points) - 1, *range(1, len(points), len(points) // 500 + 1)]:
        if np.all(np.linalg.norm(points[shown] - points[number], axis=1) > ROOM * size):
            shown.append(number)
            axes.annotate(
                str(number),
                tuple(points[number]),
                (3, 4) if above else (-3, -11),
                textcoords="offset points",
                ha="left" if above else "right",
                color=colour,
                fontsize=7,
            )


def geometry_figure(survey: Survey, frame: Frame, gridded: bool, title: str | None) -> Figure:
    """The plan in 2D, and the three projections in 3D. Plane waves are arrows that fly inwards.

    The frame's grid is drawn if it is the user's own, `gridded`.
    """
    factor, own = frame.shown[0], frame.grid
    shown = Grid(own.shape, factor * own.spacing, tuple(factor * x for x in own.center))
    survey, frame = survey.scaled(factor), replace(frame, grid=shown, unit=frame.shown[1])
    views, grid = list(itertools.combinations(range(survey.ndim), 2)), frame.grid
    figure = new_figure(4.2 * len(views) + 2.3, 5.4, title)
    origin = np.array([frame.origin(axis) for axis in range(survey.ndim)])
    center, detectors, sources = (
        grid.center - origin,
        survey.detectors - origin,
        survey.sources - origin,
    )
    if survey.plane_waves:
        reach = 1.3 * np.linalg.norm(detectors - center, axis=1).max()
        sources = center - reach * survey.sources
    for axes, pair in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        along, count = list(pair), len(sources)
        if gridded:
            size = np.array(grid.shape)[along] * grid.spacing
            name = f"grid ({'×'.join(map(str, grid.shape))})"
            corner = tuple(center[along] - size / 2)
            axes.add_patch(
                Rectangle(corner, size[0], size[1], facecolor="0.85", edgecolor="0.4", label=name)
            )
        if surface := frame.surface:
            line = axes.axhline if surface.axis else axes.axvline
            line(surface.level - origin[surface.axis], color="black", label="free surface")
        if survey.plane_waves:
            flights = 0.2 * reach * survey.sources[:, along]
            arrows = *sources[:, along].T, *flights.T
            axes.quiver(*arrows, color="C3", angles="xy", scale_units="xy", scale=1)
            axes.plot([], [], ">", color="C3", label=f"{count} plane waves")
        else:
            axes.plot(*sources[:, along].T, "x", color="C3", markersize=5, label=f"{count} sources")
        name = (
            f"{len(detectors)} {'detectors' if not survey.imaging else 'pixels, at an angle of 0'}"
        )
        dots = detectors if not survey.imaging else detectors[:: len(detectors) // 600 + 1]
        axes.plot(
            *dots[:, along].T,
            ".",
            color="C0",
            markersize=4 if not survey.imaging else 1,
            label=name,
        )
        spread = float(np.ptp(np.vstack([sources, detectors])[:, along], axis=0).max())
        _number(axes, sources[:, along], spread, "C3", True)
        if not survey.imaging:
            _number(axes, detectors[:, along], spread, "C0", False)
        axes.set(xlabel=frame.label(pair[0]), ylabel=frame.label(pair[1]))
        axes.margins(0.08)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_inverted(frame.downwards)
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9
    )
    return figure
