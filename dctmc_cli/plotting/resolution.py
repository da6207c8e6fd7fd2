"""What a geometry and its noise can resolve, before any inversion."""

from matplotlib.figure import Figure

from dctmc_cli.physics.grid import Grid
from dctmc_cli.plotting.canvas import value_colours
from dctmc_cli.plotting.slices import Strip, View, draw_strips
from dctmc_cli.solvers.judging.uncertainty import Resolution


def resolution_figure(resolution: Resolution, grid: Grid, unit: str | None, view: View) -> Figure:
    """The error that is left, over the error with no data, in single voxels and in broad shapes."""
    width = f"{resolution.width:.2g}" + (f" {unit}" if unit else "")
    maps = {"detail": resolution.left.voxels, f"shapes {width} wide": resolution.left.broad}
    strips = [
        Strip(name, values.reshape(grid.shape), grid, value_colours(0, 1), "error left", unit)
        for name, values in maps.items()
    ]
    title = f"With {100 * resolution.noise:.2g}% noise: 0 is resolved, and 1 is not seen at all"
    return draw_strips([strips], view, view.title or title)
