"""Traces against time: as they were recorded, and the envelopes of echoes beside an image's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from dctmc_cli.data.echoes import EchoTraces, energies
from dctmc_cli.data.gate import BeyondRecordError
from dctmc_cli.data.outsiders import from_the_grid
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.gather import Gather
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import colour_bar, matrix, show, value_colours
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or

#: The envelopes are drawn down to DECIBELS under their peak, at SAMPLES times.
DECIBELS, SAMPLES = 50, 1000


def draw_gather(axes: Axes, gather: Gather, profile: bool) -> None:
    """Each trace is scaled to its own peak."""
    rows, times = np.arange(len(gather.values)), gather.times
    extent = -0.5, len(rows) - 0.5, times[-1], times[0]
    matrix(axes, gather.values.T, cmap="gray", vmin=-1, vmax=1, aspect="auto", extent=extent)
    axes.plot(
        rows,
        gather.arrival,
        "_",
        color="tab:red",
        markersize=min((120 if is_narrow() else 300) / len(rows), 12),
        label="expected direct arrival",
    )
    for end, ends in enumerate(side for side in gather.gate.T if np.isfinite(side).all()):
        axes.step(rows, ends, where="mid", color="tab:cyan", label=None if end else "gate")
    side, title = ("source", "the traces") if profile else ("detector", "the first shot's traces")
    axes.set(ylim=extent[2:], xlabel=side, ylabel="time", title=title)
    axes.set_xticks(ticks := rows[:: len(rows) // 8 + 1], map(str, gather.channel[ticks]))
    axes.yaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(loc="lower right")


def _shown_pairs(traces: EchoTraces) -> tuple[Array, str, str]:
    """The numbers of the pairs that are drawn, or −1 for a gap; what they run over; and a heading.

    Of a full matrix that is the shot in the middle, and of a profile or a sparse list all.
    """
    places = traces.places
    if (counts := np.sum(places >= 0, axis=0)).max() == 1:
        return places.max(axis=0), "source", "the echoes"
    if 2 * counts.max() < len(places):
        return traces.some, "pair", "the echoes"
    fullest = np.flatnonzero(counts == counts.max())
    shot = fullest[len(fullest) // 2]
    return places[:, shot], "detector", f"the echoes of source {shot}"


def echoes_figure(
    data: Dataset, traces: EchoTraces, grid: Grid | None, predicted: Array | None, title: str | None
) -> Figure:
    """For `traces` with a period. What the `grid` could have caused has its own times and peak,
    which the prediction and the residual share: a wall outside the grid may be far louder."""
    (pairs, side, heading), fields = _shown_pairs(traces), {"measured": traces.field}
    first, last = traces.recorded
    spans, speed = [(max(first.min(), traces.pairs.direct.min()), last)], data.envelope_speed
    if grid:
        try:
            gate, kept = from_the_grid(traces, grid)
            name, span = "from the grid", gate.span
        except BeyondRecordError:
            # Such a grid is refused today, but a stored result may have fitted the whole record.
            kept, name, span = traces.field, "fitted, by a grid beyond it", spans[0]
        fields[name], spans = kept, spans + 3 * [span]
        if predicted is not None:
            fields |= {"predicted": (own := traces.as_field(predicted)), "residual": kept - own}
            misfit = np.sqrt(energies(kept - own).sum() / (energies(kept).sum() or 1))
            heading += f"; all pairs' misfit {misfit:.2g}"
    gather, narrow = None if grid else data.gather, is_narrow()
    count = len(fields) + bool(gather)
    natural, rows = 3.6 * count + 1.5, min(count, 2) if narrow else 1
    figure = new_figure(natural, rows * 0.6 * width_or(natural) if narrow else 5, title or heading)
    table = figure.subplots(rows, count // rows, squeeze=False).ravel()
    if gather:
        draw_gather(table[0], gather, side == "source")
    panels, colours, peak = table[bool(gather) :], value_colours(-DECIBELS, 0), 1.0
    for n, (axes, name, (start, end)) in enumerate(zip(panels, fields, spans, strict=False)):
        paths = np.linspace(start, min(end, start + (traces.period or 0)), SAMPLES)
        sizes = np.abs(fields[name][pairs] @ traces.demodulation(paths)).T + 1e-30
        peak = sizes.max() if n < 2 else peak
        decibels = np.where(pairs < 0, np.nan, np.minimum(20 * np.log10(sizes / peak), 0))
        extent = -0.5, len(pairs) - 0.5, *(paths[[-1, 0]] / (speed or 1))
        show(axes, decibels, colours, aspect="auto", extent=extent)
        axes.set(title=name, xlabel=side)
        axes.xaxis.set_major_locator(MaxNLocator(3 if narrow else 5, integer=True))
        if speed:
            axes.yaxis.set_major_formatter(EngFormatter("s"))
    panels[0].set_ylabel("time" if speed else "path")
    colour_bar(table, colours, "envelope (dB)", narrow * 0.8 * width_or(natural), extend="min")
    return figure
