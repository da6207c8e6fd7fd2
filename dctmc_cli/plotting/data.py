"""The measured field beside the reconstruction's."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.data.echoes import EchoTraces
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import colour_bar, frequency_label, matrix
from dctmc_cli.plotting.images import images_figure
from dctmc_cli.plotting.layout import is_narrow, new_figure, width_or
from dctmc_cli.plotting.traces import draw_gather, echoes_figure


def data_figure(
    data: Dataset,
    predicted: Array | None,
    frequency: int | None,
    title: str | None,
    grid: Grid | None = None,
) -> Figure:
    """Amplitude and phase at one frequency, by default the highest. Gaps are grey.

    Without a `frequency`, echoes are drawn in time, with the part that a result's `grid` explains.
    """
    if data.relative and frequency is None:
        traces = EchoTraces.of(data.measurements, data.record)
        if traces.period:
            return echoes_figure(data, traces, grid, predicted, title)
    wavenumbers = data.measurements.wavenumbers
    index = int(np.argmax(wavenumbers.real)) if frequency is None else frequency
    if not 0 <= index < len(wavenumbers):
        first, last = (frequency_label(k, data) for k in wavenumbers[[0, -1]])
        raise InputError(
            f"--frequency: {data.source} has frequencies 0 to {len(wavenumbers) - 1}; give one's "
            f"number, from 0 for {first} to {len(wavenumbers) - 1} for {last}"
        )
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
        draw_gather(traces.subplots(), data.gather, data.scattered.shape[1] == 1)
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
