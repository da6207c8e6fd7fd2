"""The singular values of A and B, and the block of T that the data fix."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dctmc_cli.numerics import Array
from dctmc_cli.plotting.canvas import new_figure


def spectrum_figure(
    detector: Array, source: Array, cutoff: float, voxels: int, title: str | None
) -> Figure:
    """For the relative singular values of A (r_A,) and B (r_B,), known where σ_μσ_ν > cutoff."""
    figure = new_figure(10.5, 4.4, title)
    values, block = figure.subplots(1, 2)
    values.semilogy(np.arange(1, len(detector) + 1), detector, label="A (detectors)")
    values.semilogy(np.arange(1, len(source) + 1), source, "--", label="B (sources)")
    values.set(xlabel="index", ylabel="σ/σ₁", title="singular values")
    values.grid(alpha=0.3)
    values.legend()
    products = np.outer(detector, source)
    known = products > cutoff
    extent = (0.5, len(source) + 0.5, len(detector) + 0.5, 0.5)
    block.set_facecolor("0.85")
    image = block.imshow(np.where(known, np.log10(products), np.nan), extent=extent, aspect="auto")
    share = f"{known.sum():,} entries, {known.sum() / voxels**2:.1%} of T"
    block.set(xlabel="source mode ν", ylabel="detector mode μ", title=f"known block: {share}")
    for axis in (values.xaxis, block.xaxis, block.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    figure.colorbar(image, ax=block, label=f"log₁₀ σ_μσ_ν/σ₁²; grey is below {cutoff:.1g}")
    return figure
