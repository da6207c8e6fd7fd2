"""The fitted calibration, channel by channel."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.errors import InputError
from dctmc_cli.files.result import StoredResult
from dctmc_cli.plotting.canvas import frequency_label, new_figure, plain

#: A channel is numbered if its gain is this many times further from the median than is usual.
STANDS_OUT = 5


def calibration_figure(result: StoredResult, title: str | None) -> Figure:
    """For each side: the gains' size and phase over the typical one, and how far each one moved."""
    fit, stated = result.calibration, result.data.measurements
    if fit is None:
        raise InputError(
            f"{result.source}: holds no calibration; import the data with --calibrate fit, or give "
            "the config a calibration section"
        )
    speed = f"wave speed {100 * (fit.speed_ratio(stated) - 1):+.2g}% from the stated one"
    fitted = f"Fitted: {', '.join(fit.blocks or fit.fitted)}" + f"; {speed}" * (
        "wave-speed" in fit.fitted
    )
    figure, unit = new_figure(10, 7.5, title or fitted), result.data.length_unit
    sides = (
        ("detector", fit.detector_gains, fit.survey.detectors - stated.survey.detectors),
        ("source", fit.source_gains, fit.survey.sources - stated.survey.sources),
    )
    columns = figure.subplots(3, 2, sharex="col", sharey="row").T
    for (size, phase, moved), (name, gains, shifts), axis in zip(
        columns, sides, (2, 1), strict=True
    ):
        gains = np.where(np.isnan(stated.scattered).all(axis=axis), np.nan, gains)
        live = np.flatnonzero(~np.isnan(gains).all(axis=1))
        gains = gains[live] / np.nanmedian(np.abs(gains[live]), axis=1, keepdims=True)
        gains /= np.exp(1j * np.angle(np.nansum(np.sign(gains), axis=1, keepdims=True)))
        decibels = 20 * np.log10(np.abs(gains))
        for k, row, turn in zip(stated.wavenumbers[live].real, decibels, gains, strict=True):
            size.plot(row, ".", label=frequency_label(k, result.data.wave_speed))
            phase.plot(np.angle(turn, deg=True), ".")
        worst = np.nan_to_num(decibels)[
            np.nan_to_num(np.abs(decibels)).argmax(axis=0), range(len(shifts))
        ]
        for number in np.flatnonzero(
            np.abs(worst) > STANDS_OUT * np.nanmedian(np.abs(decibels)) + 0.1
        ):
            size.annotate(f" {number}", (number, worst[number]), color="C3")
        moved.plot(np.linalg.norm(shifts, axis=1), "k.")
        moved.set_xlabel(name)
        moved.xaxis.set_major_locator(MaxNLocator(integer=True))
    labels = "gain (dB)", "phase (°)", "moved by" + (f" ({plain(unit)})" if unit else "")
    for axes, label in zip(columns[0], labels, strict=True):
        axes.set_ylabel(label)
    figure.legend(*columns[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
