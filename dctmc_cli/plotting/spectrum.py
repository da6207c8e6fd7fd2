"""The singular values of A and B, and the block of T that the data fix."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import matrix
from dctmc_cli.plotting.layout import columns_that_fit, new_figure, width_or
from dctmc_cli.plotting.lettering import logarithmic_ticks, number

_PRODUCT = r"$\log_{10}\,\sigma_\mu\sigma_\nu/\sigma_1^2$"


def spectrum_figure(
    detector: Array, source: Array, cutoff: float, voxels: int, title: str | None
) -> Figure:
    """For the relative singular values of A (r_A,) and B (r_B,), known where σ_μσ_ν > cutoff."""
    columns = columns_that_fit(2, 2.8)
    figure = new_figure(10.5, width_or(10.5) * (0.42 if columns == 2 else 1.4), title)
    values, block = figure.subplots(2 // columns, columns)
    values.semilogy(np.arange(1, len(detector) + 1), detector, label="A (detectors)")
    values.semilogy(np.arange(1, len(source) + 1), source, "--", label="B (sources)")
    values.set(xlabel="index", ylabel="σ/σ₁", title="singular values")
    logarithmic_ticks(values.yaxis, 7)
    values.grid(alpha=0.3)
    values.legend()
    products = np.outer(detector, source)
    known = products > cutoff
    extent = (0.5, len(source) + 0.5, len(detector) + 0.5, 0.5)
    block.set_facecolor("0.85")
    image = matrix(block, np.where(known, np.log10(products), np.nan), extent=extent, aspect="auto")
    share = f"{known.sum():,} entries, {known.sum() / voxels**2:.1%} of T"
    block.set(xlabel="source mode ν", ylabel="detector mode μ", title=f"known block:\n{share}")
    for axis in (values.xaxis, block.xaxis, block.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    figure.colorbar(image, ax=block, label=f"{_PRODUCT}\ngrey is below {number(cutoff, 1)}")
    return figure
