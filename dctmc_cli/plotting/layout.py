"""A figure's size and style, and how its panels and its text adapt to them.

Each kind of figure has a natural size. Where the user asks for a narrower one, the text keeps its
size and the panels are rearranged, so that the figure stays legible at one column of a journal.
"""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dctmc_cli import limits
from dctmc_cli.errors import InputError
from dctmc_cli.plotting.lettering import plain
from dctmc_cli.text import read_text, suggestion

#: The panels are laid out at most LAYOUT_PASSES times.
LAYOUT_PASSES = 3
#: Journals ask for lettering of at least LEAST_POINTS points.
LEAST_POINTS = 7
#: Under the first width, in inches, a figure is narrow; under the second it has smaller lettering.
NARROW, PRINTED = 5.0, 8.0
#: A letter's mean width is LETTER·the font's size.
LETTER = 0.56

_REAL_TEXT = {"pdf.fonttype": 42, "svg.fonttype": "none"}
#: A style may change these.
_DEFAULTS = _REAL_TEXT | {
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "legend.fontsize": "small",
    "axes.titlesize": "medium",
    "figure.labelsize": "small",
    # Nothing lies above a panel, and to look for it measures every tick again.
    "axes.titley": 1.0,
}
_PRINT = {
    "font.size": 1.21 * LEAST_POINTS,
    "figure.titlesize": "medium",
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "axes.linewidth": 0.6,
    "axes.labelpad": 2,
    "axes.titlepad": 3,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.3,
    "figure.constrained_layout.h_pad": 0.025,
    "figure.constrained_layout.w_pad": 0.025,
    **{f"{axis}tick.major.{key}": 2 for axis in "xy" for key in ("size", "pad")},
}
#: These would break a figure, or change its size, so no style may change them.
_FIXED = {
    "text.usetex": False,
    "text.parse_math": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "figure.autolayout": False,
    "savefig.bbox": "standard",
}


@dataclass(frozen=True)
class Layout:
    """In inches, or None for the figure's own. `style` is a Matplotlib style's file or name."""

    width: float | None = None
    height: float | None = None
    style: str | None = None


_LAYOUT: ContextVar[Layout] = ContextVar("layout")


def _layout() -> Layout:
    return _LAYOUT.get(Layout())


def _style_file(path: Path) -> dict[str, Any]:
    """Matplotlib's own reader would only log a bad line, and read nothing but UTF-8."""
    settings: Any = matplotlib.RcParams()
    for number, line in enumerate(read_text(path, limits.CONFIG_BYTES).splitlines(), 1):
        # A # within double quotes begins a colour, and any other a comment.
        pieces = line.split('"')
        cut = next((n for n in range(0, len(pieces), 2) if "#" in pieces[n]), None)
        if cut is not None:
            pieces = [*pieces[:cut], pieces[cut].partition("#")[0]]
        if not (text := '"'.join(pieces).strip()):
            continue
        key, colon, value = (part.strip() for part in text.partition(":"))
        if not colon or key not in matplotlib.rcParams:
            cure = suggestion(key, matplotlib.rcParams) if colon else ""
            cure = cure if cure.startswith("did") else "write each line as in font.size: 8"
            raise InputError(
                f"{path}, line {number}: {key[:40]!r} is no Matplotlib setting; {cure}"
            )
        try:
            settings[key] = value[1:-1] if value[:1] == value[-1:] == '"' else value
        except (ValueError, TypeError, SyntaxError) as error:
            raise InputError(f"{path}, line {number}: {error}; correct it") from None
    return {str(key): value for key, value in settings.items() if key != "backend"}


def _style(name: str | None) -> dict[str, Any]:
    if name is None:
        return {}
    if name in matplotlib.style.library and not Path(name).exists():
        return {str(key): value for key, value in matplotlib.style.library[name].items()}
    if Path(name).exists():
        return _style_file(Path(name))
    cure = suggestion(name, matplotlib.style.available)
    raise InputError(f"--style: {name} is no file and none of Matplotlib's styles; {cure}")


@contextmanager
def drawing(layout: Layout | None = None) -> Iterator[None]:
    """Figures are made and saved in here."""
    layout = layout or Layout()
    printed = _PRINT if (layout.width or PRINTED) < PRINTED else {}
    settings: Any = _DEFAULTS | printed | _style(layout.style) | _FIXED
    # A style's font may lack the Greek letters and the superscripts.
    families = settings.get("font.family", matplotlib.rcParams["font.family"])
    token = _LAYOUT.set(layout)
    try:
        with matplotlib.rc_context(settings | {"font.family": [*families, "DejaVu Sans"]}):
            yield
    finally:
        _LAYOUT.reset(token)


def is_narrow() -> bool:
    return (_layout().width or NARROW) < NARROW


def is_printed() -> bool:
    return _layout().width is not None


def width_or(natural: float) -> float:
    """The figure's width in inches."""
    return _layout().width or natural


def columns_that_fit(wanted: int, least: float, margin: float = 0.0) -> int:
    """Of panels that need `least` inches each, beside a `margin`."""
    width = _layout().width
    return wanted if width is None else max(1, min(wanted, int((width - margin) / least)))


def letters_in(inches: float, points: float | None = None) -> int:
    return max(6, int(72 * inches / (LETTER * (points or matplotlib.rcParams["font.size"]))))


def wrapped(text: str, inches: float, points: float | None = None) -> str:
    count = letters_in(inches, points)
    lines = (textwrap.fill(line, count, break_long_words=False) for line in text.split("\n"))
    return "\n".join(lines)


def legend_shape(names: list[str], inches: float) -> tuple[int, float]:
    """The columns of a legend under a figure of that width, and the inches that it takes."""
    points = 0.85 * matplotlib.rcParams["font.size"]
    longest = max(len(line) for name in names for line in name.split("\n"))
    columns = max(1, min(len(names), letters_in(inches, points) // (longest + 7)))
    lines = max(name.count("\n") for name in names) + 1.5
    return columns, -(-len(names) // columns) * lines * points / 72 + 0.1


class _WholeLabels(ConstrainedLayoutEngine):
    """Matplotlib's constrained layout, repeated while anything hangs over the figure's edge.

    It measures the margins at the panels' last sizes. An image keeps its aspect, so it may grow
    afterwards, and push its labels out.
    """

    def execute(self, fig: Figure) -> None:
        for _ in range(LAYOUT_PASSES):
            super().execute(fig)
            drawn, (width, height) = fig.get_tightbbox(), fig.get_size_inches()
            if min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) >= 0:
                break


class ShownFigure(Figure):
    """A notebook shows it without pyplot, and it keeps real text when a user saves it."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        kept: Any = {} if _LAYOUT.get(None) else _REAL_TEXT | {"text.usetex": False}
        with matplotlib.rc_context(kept):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float, title: str | None, typeset: bool = False) -> Figure:
    """`height` is that of the panels, at `width_or(width)`. A `typeset` title is our own text."""
    width, points = width_or(width), 1.2 * matplotlib.rcParams["font.size"]
    title = wrapped(title if typeset else plain(title), width - 0.1, points) if title else ""
    height += len(title.splitlines()) * 1.3 * points / 72
    figure = ShownFigure(figsize=(width, _layout().height or height), layout=_WholeLabels())
    if title:
        figure.suptitle(title)
    return figure
