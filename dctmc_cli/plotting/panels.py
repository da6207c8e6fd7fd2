"""Volumes side by side: as panels in 2D, and as rows of slices in 3D."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, FigureBase

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import chosen_layers, colour_bar, layer_of
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.layout import columns_that_fit, is_narrow, new_figure, width_or, wrapped
from dctmc_cli.plotting.lettering import plain

#: A row shows at most MOST_SLICES slices of a volume.
MOST_SLICES = 10


@dataclass(frozen=True, eq=False)
class Strip:
    """One volume to draw, with its name and its colour bar."""

    name: str
    values: Array
    frame: Frame
    colours: ScalarMappable
    bar: str

    @property
    def aspect(self) -> float:
        """Its height over its width, within reason."""
        width, height = self.frame.grid.sides[:2]
        return float(np.clip(height / width, 0.25, 1.5))

    @property
    def overflow(self) -> str:
        """The ends of its colour bar that get an arrow, for values beyond the range."""
        low, high = self.colours.get_clim()
        ends = np.any(self.values < low), np.any(self.values > high)
        return ("neither", "max", "min", "both")[2 * int(ends[0]) + int(ends[1])]


@dataclass(frozen=True)
class Title:
    """A `typeset` one is our own text, which may hold formulas."""

    text: str | None
    typeset: bool = False


def panels(strips: list[Strip], title: Title) -> Figure:
    """In 2D, a few to a row, each with its colour bar."""
    count, aspect, narrow = len(strips), strips[0].aspect, is_narrow()
    # A section is wide, and needs the room of two panels.
    span = 1.6 if aspect < 0.5 else 1.0
    wanted = min(count, 2 if count == 4 or span > 1 else 3 if count < 7 else 4)
    columns = columns_that_fit(wanted, (1.5 if narrow else 2.3) * span)
    below, natural = narrow and columns > 1, max(4.6 * span * columns, 5.8)
    rows, room = -(-count // columns), width_or(natural) / columns
    side = room - (0.3 if below else 1.1 if room < 4 else 1.5)
    figure = new_figure(
        natural, (side * aspect + (1.0 if below else 0.65)) * rows, title.text, title.typeset
    )
    alike = all(strip.frame == strips[0].frame for strip in strips)
    for index, strip in enumerate(strips):
        axes, frame = figure.add_subplot(rows, columns, index + 1), strip.frame
        frame.draw(axes, strip.values, strip.colours, int(np.clip(2.5 * side, 3, 5 * span)))
        axes.set(title=wrapped(plain(strip.name), side), xlabel=frame.label(0))
        if below and alike and index % columns:
            axes.tick_params(labelleft=False)
        else:
            axes.set_ylabel(frame.label(1))
        label = wrapped(plain(strip.bar), side * (1.1 if below else aspect) + 0.1)
        colour_bar(axes, strip.colours, label, below * side, shrink=0.9, extend=strip.overflow)
    return figure


Rows = dict[str, list[Strip]]


def _heads(rows: Rows) -> dict[tuple[str, str], Strip]:
    """A strip for each column."""
    return {(strip.name, strip.bar): strip for row in rows.values() for strip in row}


def table(rows: Rows, title: Title) -> Figure:
    """In 2D, a named row for each result. Rows of another quantity begin a block of their own."""
    runs = itertools.groupby(rows.items(), lambda row: row[1][0].bar)
    blocks = [dict(run) for _, run in runs]
    count = max(len(_heads(block)) for block in blocks)
    natural = 3.0 * count + 1
    side = (width_or(natural) - 0.8) / count - 0.08
    heights = [sum(side * row[0].aspect + 0.1 for row in block.values()) + 1.35 for block in blocks]
    figure = new_figure(natural, sum(heights), title.text, title.typeset)
    parts = figure.subfigures(len(blocks), height_ratios=heights) if blocks[1:] else figure
    for part, block in zip(np.ravel(np.asarray(parts)), blocks, strict=True):
        _block(part, block, count, side)
    return figure


def _block(figure: FigureBase, rows: Rows, count: int, side: float) -> None:
    """The strips of one name share a column and its bar. There are `count`, `side` inches wide."""
    heads = _heads(rows)
    columns, first = list(heads), next(iter(heads.values()))
    cells = figure.subplots(len(rows), count, squeeze=False)
    alike = all(strip.frame == first.frame for row in rows.values() for strip in row)
    for line, (name, strips) in zip(cells, rows.items(), strict=True):
        placed = {columns.index((strip.name, strip.bar)): strip for strip in strips}
        for column, axes in enumerate(line):
            if column not in placed:
                axes.set_axis_off()
                continue
            strip, last = placed[column], axes.get_subplotspec().is_last_row()
            strip.frame.draw(axes, strip.values, strip.colours, int(np.clip(2 * side, 2, 5)))
            axes.tick_params(labelleft=not column, labelbottom=last or not alike)
            axes.set_xlabel(strip.frame.label(0) if last else "")
        heading = wrapped(plain(name), max(side * first.aspect, 0.7))
        line[0].set_ylabel(f"{heading}\n{strips[0].frame.label(1)}")
    for column, strip in enumerate(heads.values()):
        cells[0, column].set_title(wrapped(plain(strip.name), side))
        label = wrapped(plain(strip.bar), side)
        colour_bar(
            list(cells[:, column]), strip.colours, label, 0.85 * side, aspect=12, shrink=0.85
        )


def _slice_rows(strips: list[Strip], columns: int, side: float, gap: float, title: Title) -> Figure:
    """With a subfigure for each strip. At the natural size a slice is `side` inches wide."""
    natural, narrow = max((side + gap) * columns + 2, 7), is_narrow()
    side = (width_or(natural) - (0.45 if narrow else 1.6)) / columns - gap
    tallest = max(s.frame.grid.sides[1:].max() / s.frame.grid.sides[0] for s in strips)
    height = min(side, 3.5) * np.clip(tallest, 0.5, 1.3) + (1.15 if narrow else 0.8)
    figure = new_figure(natural, height * len(strips), title.text, title.typeset)
    for part, strip in zip(figure.subfigures(len(strips), squeeze=False).flat, strips, strict=True):
        part.suptitle(wrapped(plain(strip.name), width_or(natural)), fontsize="medium")
        part.subplots(1, columns, squeeze=False)
    return figure


def _row_bar(row: list[Axes], strip: Strip) -> None:
    narrow = is_narrow()
    label = plain(strip.bar) if narrow else wrapped(plain(strip.bar), 1.5)
    colour_bar(
        row,
        strip.colours,
        label,
        narrow * 0.8 * width_or(0),
        aspect=40 if narrow else 12,
        extend=strip.overflow,
    )


def slice_rows(strips: list[Strip], wanted: tuple[int, ...], title: Title) -> Figure:
    """Each strip as a row of z-slices: those `wanted`, or as many as fit."""
    most = columns_that_fit(MOST_SLICES, 0.85, 0.45 if is_narrow() else 1.6)
    layers = [chosen_layers(strip.frame.grid, wanted, most) for strip in strips]
    figure = _slice_rows(strips, max(map(len, layers)), 1.27, 0.08, title)
    for part, strip, indices in zip(figure.subfigs, strips, layers, strict=True):
        row, frame = list(part.axes), strip.frame
        for axes in row[len(indices) :]:
            axes.set_axis_off()
        for axes, index in zip(row, indices, strict=False):
            frame.draw(axes, layer_of(strip.values, index), strip.colours, 3)
            axes.tick_params(labelleft=axes is row[0])
            axes.set_xlabel(frame.label(0))
            if frame.grid.ndim == 3:
                axes.set_title(frame.level(2, index), fontsize="small")
        row[0].set_ylabel(frame.label(1))
        _row_bar(row, strip)
    return figure


def orthogonal_slices(strips: list[Strip], middle: tuple[int, ...], title: Title) -> Figure:
    """Each strip as a row of the three planes through the voxel `middle`."""
    narrow = is_narrow()
    figure = _slice_rows(strips, 3, 2.9, 0.25 if narrow else 0.6, title)
    for part, strip in zip(figure.subfigs, strips, strict=True):
        row, frame = list(part.axes), strip.frame
        for axes, plane in zip(row, ((0, 1), (0, 2), (1, 2)), strict=True):
            normal = 3 - sum(plane)
            layer = np.take(strip.values, middle[normal], normal)
            frame.draw(axes, layer, strip.colours, 3 if narrow else 4, plane)
            axes.set(xlabel=frame.label(plane[0]), ylabel=frame.label(plane[1]))
            level = f"{frame.level(normal, middle[normal])} {frame.shown[1] or ''}"
            axes.set_title(plain(level.strip()), fontsize="small")
        _row_bar(row, strip)
    return figure


def draw_strips(strips: list[Strip], layers: tuple[int, ...], title: Title) -> Figure:
    if all(strip.frame.grid.ndim == 2 for strip in strips):
        if any(layers):
            raise InputError("--slice: the grid is 2D, and so has no slices to choose; drop it")
        return panels(strips, title)
    return slice_rows(strips, layers, title)
