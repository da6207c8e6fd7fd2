"""The fitted calibration, channel by channel."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.alignment import alignment_figure
from dctmc_cli.plotting.canvas import frequency_label
from dctmc_cli.plotting.layout import legend_shape, new_figure, width_or
from dctmc_cli.plotting.lettering import plain
from dctmc_cli.units import fitting_unit

#: A channel is numbered if its |gain| in dB exceeds STANDS_OUT·the median |gain| + 0.1.
STANDS_OUT = 5


def calibration_figure(result: StoredResult, title: str | None) -> Figure:
    """For each side: the gains' size and phase over the typical one, and how far any has moved."""
    fit, stated = result.calibration, result.data.measurements
    if result.alignment is not None:
        return alignment_figure(result, result.alignment, title)
    if fit is None:
        raise InputError(
            f"{result.source}: holds no calibration; import the data with --calibrate fit, or give "
            "the config a calibration section"
        )
    speed = f"wave speed {100 * (fit.speed_ratio(stated) - 1):+.2g}% from the stated one"
    fitted = f"Fitted: {', '.join(fit.blocks or fit.fitted)}" + f"; {speed}" * (
        "wave-speed" in fit.fitted
    )
    names = [frequency_label(k, result.data) for k in stated.wavenumbers.real]
    legend_columns, legend_height = legend_shape(names, width_or(10))
    factor, unit = fitting_unit(2 * np.pi / stated.wavenumbers.real.max(), result.data.length_unit)
    sides = (
        ("detector", fit.detector_gains, fit.survey.detectors - stated.survey.detectors),
        ("source", fit.source_gains, fit.survey.sources - stated.survey.sources),
    )
    rows = 2 + any(shifts.any() for *_, shifts in sides)
    figure = new_figure(10, 0.18 * rows * width_or(10) + 1.4 + legend_height, title or fitted)
    columns = figure.subplots(rows, 2, sharex="col", sharey="row").T
    for column, (name, gains, shifts), axis in zip(columns, sides, (2, 1), strict=True):
        size, phase, *moved = column
        gains = np.where(np.isnan(stated.scattered).all(axis=axis), np.nan, gains)
        live = np.flatnonzero(~np.isnan(gains).all(axis=1))
        gains = gains[live] / np.nanmedian(np.abs(gains[live]), axis=1, keepdims=True)
        gains /= np.exp(1j * np.angle(np.nansum(np.sign(gains), axis=1, keepdims=True)))
        # Equal gains would otherwise be drawn as their round-off.
        decibels = np.round(20 * np.log10(np.abs(gains)), 9)
        for k, row, turn in zip(stated.wavenumbers[live].real, decibels, gains, strict=True):
            size.plot(row, ".", label=frequency_label(k, result.data))
            phase.plot(np.angle(turn, deg=True).round(9), ".")
        worst = np.nan_to_num(decibels)[
            np.nan_to_num(np.abs(decibels)).argmax(axis=0), range(len(shifts))
        ]
        for number in np.flatnonzero(
            np.abs(worst) > STANDS_OUT * np.nanmedian(np.abs(decibels)) + 0.1
        ):
            size.annotate(f" {number}", (number, worst[number]), color="C3", fontsize="small")
        for axes in moved:
            axes.plot(factor * np.linalg.norm(shifts, axis=1), "k.")
        column[-1].set_xlabel(name)
        column[-1].xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    labels = "gain (dB)", "phase (°)", "moved by" + (f" ({plain(unit)})" if unit else "")
    for axes, label in zip(columns[0], labels, strict=False):
        axes.set_ylabel(label)
    entries = columns[0][0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=legend_columns, frameon=False)
    return figure
