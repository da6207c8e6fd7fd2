"""The measured field beside the reconstruction's."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.gather import Gather
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import colour_bar, frequency_label, matrix
from dctmc_cli.plotting.images import images_figure
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or


def _draw_gather(axes: Axes, gather: Gather, profile: bool) -> None:
    """Each trace is scaled to its own peak."""
    rows, times = np.arange(len(gather.values)), gather.times
    extent = -0.5, len(rows) - 0.5, times[-1], times[0]
    matrix(axes, gather.values.T, cmap="gray", vmin=-1, vmax=1, aspect="auto", extent=extent)
    axes.plot(
        rows,
        gather.arrival,
        "_",
        color="tab:red",
        markersize=(120 if is_narrow() else 300) / len(rows),
        label="expected direct arrival",
    )
    for end, ends in enumerate(side for side in gather.gate.T if np.isfinite(side).all()):
        axes.step(rows, ends, where="mid", color="tab:cyan", label=None if end else "gate")
    side, title = ("source", "the traces") if profile else ("detector", "the first shot's traces")
    axes.set(ylim=extent[2:], xlabel=side, ylabel="time", title=title)
    axes.set_xticks(ticks := rows[:: len(rows) // 8 + 1], map(str, gather.channel[ticks]))
    axes.yaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(loc="lower right")


def data_figure(
    data: Dataset, predicted: Array | None, frequency: int | None, title: str | None
) -> Figure:
    """Amplitude and phase at one frequency, by default the highest. Gaps are grey."""
    wavenumbers = data.measurements.wavenumbers
    index = int(np.argmax(wavenumbers.real)) if frequency is None else frequency
    if not 0 <= index < len(wavenumbers):
        raise InputError(f"--frequency: {data.source} has frequencies 0 to {len(wavenumbers) - 1}")
    fields = {"measured": data.measurements.scattered[index]}
    heading = frequency_label(wavenumbers[index], data)
    if predicted is not None:
        fields |= {"predicted": predicted[index], "residual": fields["measured"] - predicted[index]}
        energies = [np.nansum(np.abs(fields[name]) ** 2) for name in ("residual", "measured")]
        heading += f", misfit {np.sqrt(energies[0] / (energies[1] or 1)):.2g}"
    if isinstance(survey := data.measurements.survey, CameraSurvey):
        vacuum, unit = 2 * np.pi * survey.camera.index / wavenumbers[index].real, data.length_unit
        light = f"wavelength {1e9 * vacuum:.4g} nm" if unit == "m" else f"wavelength {vacuum:.4g}"
        return images_figure(
            survey, fields["measured"], fields.get("predicted"), data.length_unit, title or light
        )
    narrow, room = is_narrow(), 4.2 * len(fields) + 0.8
    natural = room + 6 * bool(data.gather)
    # A narrow figure has a row for each field, and a wide one a column.
    heights = [0.7 * width_or(natural), 0.38 * width_or(natural) * len(fields) + 0.7]
    height = (
        sum(heights[not data.gather :]) if narrow else 6.7 * (width_or(natural) / natural) ** 0.8
    )
    panel: Any = new_figure(natural, height, title or heading)
    figure = panel
    if data.gather:
        parts = (
            {"nrows": 2, "height_ratios": heights}
            if narrow
            else {"ncols": 2, "width_ratios": [6, room]}
        )
        traces, panel = np.ravel(panel.subfigures(**parts))
        _draw_gather(traces.subplots(), data.gather, data.scattered.shape[1] == 1)
    shape = (len(fields), 2) if narrow else (2, len(fields))
    table = panel.subplots(*shape, sharex=True, sharey=True, squeeze=False)
    largest = np.abs(np.nan_to_num(fields["measured"])).max() or 1.0
    for (size, phase), (name, field) in zip(
        table if narrow else table.T, fields.items(), strict=True
    ):
        top = None if name == "residual" else largest
        for axes, values, colours, limits, bar in (
            (size, np.abs(field), "viridis", (0, top), "|Φ|"),
            (phase, np.angle(field), "twilight", (-np.pi, np.pi), "phase (rad)"),
        ):
            shades = colormaps[colours].with_extremes(bad="0.6")
            scale = {"vmin": limits[0], "vmax": limits[1]}
            image = matrix(axes, values, cmap=shades, aspect="auto", **scale)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(3 if narrow else 6, integer=True, min_n_ticks=1))
            colour_bar(axes, image, "" if narrow else bar)
            axes.set_title(bar if narrow else "")
        size.set_title(f"{name} |Φ|" if narrow else name)
    for axes in table[-1]:
        axes.set_xlabel("source")
    for axes in table[:, 0]:
        axes.set_ylabel("detector")
    return figure
