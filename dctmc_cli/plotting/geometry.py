"""Where the sources and detectors are, around the grid."""

import itertools
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import columns_that_fit, legend_shape, new_figure, width_or
from dctmc_cli.plotting.ticks import RoomyLocator

#: Two numbers are at least ROOM·the picture's size apart; the last one needs only ENDS·that size.
ROOM, ENDS = 0.2, 0.08


def _number(axes: Axes, points: Array, size: float, colour: str, above: bool) -> None:
    """From 0, as many as there is room for, and the last."""
    shown: list[int] = []
    for number in [0, len(points) - 1, *range(1, len(points), len(points) // 500 + 1)]:
        room = size * (ENDS if number == len(points) - 1 else ROOM)
        if np.all(np.linalg.norm(points[shown] - points[number], axis=1) > room):
            shown.append(number)
            axes.annotate(
                str(number),
                tuple(points[number]),
                (3, 4) if above else (-3, -11),
                textcoords="offset points",
                ha="left" if above else "right",
                color=colour,
                fontsize="small",
            )


def geometry_figure(survey: Survey, frame: Frame, gridded: bool, title: str | None) -> Figure:
    """The plan in 2D, and the three projections in 3D. Plane waves are arrows that fly inwards.

    The frame's grid is drawn if it is the user's own, `gridded`.
    """
    factor = frame.shown[0]
    shown = frame.grid.scaled(factor)
    survey, frame = survey.scaled(factor), replace(frame, grid=shown, unit=frame.shown[1])
    views, grid = list(itertools.combinations(range(survey.ndim), 2)), frame.grid
    columns = len(views) if columns_that_fit(len(views), 2) == len(views) else 1
    rows, natural = len(views) // columns, 4.2 * len(views) + 2.3
    side = min(width_or(natural) / columns, 5) * (0.7 if rows > 1 else 0.95)
    figure = new_figure(natural, side * rows + 0.5, title)
    origin = np.array([frame.origin(axis) for axis in range(survey.ndim)])
    center = grid.center - origin
    detectors = survey.detectors - origin
    sources = survey.sources - origin
    if survey.plane_waves:
        reach = 1.3 * np.linalg.norm(detectors - center, axis=1).max()
        sources = center - reach * survey.sources
    for axes, pair in zip(figure.subplots(rows, columns, squeeze=False).flat, views, strict=True):
        along, count = list(pair), len(sources)
        if gridded:
            size = grid.sides[along]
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
            axes.plot(*sources[:, along].T, "x", color="C3", label=f"{count} sources")
        pixels = isinstance(survey, CameraSurvey)
        name = f"{len(detectors)} {'pixels, at an angle of 0' if pixels else 'detectors'}"
        dots = detectors[:: len(detectors) // 600 + 1] if pixels else detectors
        axes.plot(*dots[:, along].T, ".", color="C0", markersize=1 if pixels else 4, label=name)
        spread = float(np.ptp(np.vstack([sources, detectors])[:, along], axis=0).max())
        _number(axes, sources[:, along], spread, "C3", True)
        if not pixels:
            _number(axes, detectors[:, along], spread, "C0", False)
        axes.set(xlabel=frame.label(pair[0]), ylabel=frame.label(pair[1]))
        axes.margins(0.08)
        axes.xaxis.set_major_locator(RoomyLocator(6))
        axes.yaxis.set_inverted(frame.downwards)
        axes.set_aspect("equal", adjustable="datalim")
    handles, names = axes.get_legend_handles_labels()
    across = legend_shape(names, width_or(natural))[0]
    figure.legend(handles, names, loc="outside lower center", ncols=across, frameon=False)
    return figure
