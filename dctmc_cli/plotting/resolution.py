"""What a geometry and its noise can resolve, before any inversion."""

from matplotlib.figure import Figure

from dctmc_cli.appraisal.resolution import Resolution
from dctmc_cli.plotting.canvas import value_colours
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.plotting.lettering import number
from dctmc_cli.plotting.panels import Strip, Title, draw_strips
from dctmc_cli.plotting.slices import View


def resolution_figure(resolution: Resolution, frame: Frame, view: View) -> Figure:
    """The error that is left, over the error with no data, in single voxels and in broad shapes."""
    factor, unit = frame.shown
    width = number(factor * resolution.width) + (f" {unit}" if unit else "")
    maps = {"detail": resolution.left.voxels, f"shapes {width} wide": resolution.left.broad}
    strips = [
        Strip(name, values.reshape(frame.grid.shape), frame, value_colours(0, 1), "error left")
        for name, values in maps.items()
    ]
    title = f"With {100 * resolution.noise:.2g}% noise: 0 is resolved, and 1 is not seen at all"
    return draw_strips(strips, view.layers, Title(view.title or title))
