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
#: A projection numbers a plane wave if it shows at least IN_VIEW of the arrow's length.
IN_VIEW = 0.95


def _number(axes: Axes, points: Array, sides: Array, size: float, colour: str) -> None:
    """From 0, as many as there is room for, and the last. Each is put to its side of its point.

    `sides` is one direction on the page, or one for each point. A short one gets no number.
    """
    shown: list[int] = []
    sides = np.broadcast_to(sides, points.shape)
    for number in [0, len(points) - 1, *range(1, len(points), len(points) // 500 + 1)]:
        room, length = (
            size * (ENDS if number == len(points) - 1 else ROOM),
            np.hypot(*sides[number]),
        )
        apart = np.all(np.linalg.norm(points[shown] - points[number], axis=1) > room)
        if apart and length >= min(IN_VIEW, np.hypot(*sides.T).max()) and length:
            shown.append(number)
            x, y = sides[number] / length
            axes.annotate(
                str(number),
                tuple(points[number]),
                (4 * x, 4 * y),
                textcoords="offset points",
                ha=("right", "center", "left")[1 + round(x)],
                va=("top", "center", "bottom")[1 + round(y)],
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
            width = float(np.clip(0.2 / count, 0.002, 0.006))
            axes.quiver(*arrows, color="C3", angles="xy", scale_units="xy", scale=1, width=width)
            axes.plot([], [], ">", color="C3", label=f"{count} plane waves")
        else:
            axes.plot(*sources[:, along].T, "x", color="C3", label=f"{count} sources")
        pixels = isinstance(survey, CameraSurvey)
        name = f"{len(detectors)} {'pixels, at an angle of 0' if pixels else 'detectors'}"
        dots = detectors[:: len(detectors) // 600 + 1] if pixels else detectors
        axes.plot(*dots[:, along].T, ".", color="C0", markersize=1 if pixels else 4, label=name)
        spread = float(np.ptp(np.vstack([sources, detectors])[:, along], axis=0).max())
        beside: tuple[Array, Array] = np.ones(2), -np.ones(2)
        if survey.plane_waves:
            # Behind the arrows' tails, and away from their heads.
            page, inwards = np.array([1, -1 if frame.downwards else 1]), (center - detectors)
            beside = -page * survey.sources[:, along], page * np.sign(inwards[:, along] + 1e-30)
        _number(axes, sources[:, along], beside[0], spread, "C3")
        if not pixels:
            _number(axes, detectors[:, along], beside[1], spread, "C0")
        axes.set(xlabel=frame.label(pair[0]), ylabel=frame.label(pair[1]))
        axes.margins(0.08)
        axes.xaxis.set_major_locator(RoomyLocator(6))
        axes.yaxis.set_inverted(frame.downwards)
        axes.set_aspect("equal", adjustable="datalim")
    handles, names = axes.get_legend_handles_labels()
    across = legend_shape(names, width_or(natural))[0]
    figure.legend(handles, names, loc="outside lower center", ncols=across, frameon=False)
    return figure
