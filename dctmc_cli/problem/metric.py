"""What a step on a subset of the shots takes for JᴴJ: one filter, and a factor for each voxel."""

from functools import cached_property

import numpy as np
from scipy import fft

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.images import ImageData
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array
from dctmc_cli.problem.coverage import NEAREST, illumination, probe_points, wave_density

#: The illumination is worked out on so many cells along the grid's longest side.
CELLS = 16
#: The density of the pairs is blurred, which lowers its peak at long waves by up to this factor.
SHARPER = 2
#: The cone is looked for between these multiples of k·sin(aperture), below that share of a view's
#: gain.
SHELL, UNSEEN = (0.2, 0.5), 0.02


class Metric:
    """For a real χ, on the FFT of a lattice of that `shape`.

    `gain` is that of all the shots, and `one` the largest eigenvalue for one of them.
    """

    def __init__(self, data: FrequencyData, shape: tuple[int, ...]) -> None:
        self.data, grid = data, data.grid
        if isinstance(data, ImageData):
            self.gain, self.one = (
                data.own_filter if shape == grid.shape else data.normal_filter(shape)
            )
            return
        centre = np.array([grid.center])
        diagonal = float(illumination(data, centre)[0])
        self.gain = SHARPER * diagonal * wave_density(data, shape, probe_points(grid))
        # A shot measures one number for each detector, or for each speckle if those are fewer.
        towards = data.survey.receivers.towards(centre[0]) * data.kh.real / (2 * np.pi)
        speckles = len(np.unique(np.floor(towards * grid.shape), axis=0))
        shots = data.mask.shape[1]
        self.one = diagonal * grid.size / min(data.count, shots * speckles) / 2

    @cached_property
    def _cells(self) -> Grid:
        grid = self.data.grid
        factor = max(1, max(grid.shape) / CELLS)
        shape = tuple(int(np.ceil(n / factor)) for n in grid.shape)
        return Grid(shape, factor * grid.spacing, grid.center)

    def evenness(self, shots: Array) -> Array | float:
        """The illumination of all shots at the centre, over that of these (N,) in each voxel."""
        if isinstance(self.data, ImageData):
            return 1.0
        survey, cells, k = self.data.survey, self._cells, self.data.k
        points, nearest = np.vstack([cells.center, cells.points()]), NEAREST * cells.spacing
        lit = survey.emitters[shots].power(k, points, nearest).mean(axis=0)
        usual = survey.emitters.power(k, points[:1], nearest).mean()
        ratio = (usual / lit * self._seen[0] / self._seen)[1:].reshape(cells.shape)
        sides = np.full(cells.ndim, cells.spacing), np.array(cells.center)
        return resampled(ratio, *sides, self.data.grid, hold=True, smooth=True).ravel()

    @cached_property
    def _seen(self) -> Array:
        cells, receivers = self._cells, self.data.survey.receivers
        points = np.vstack([cells.center, cells.points()])
        few = receivers[:: len(receivers) // 500 + 1]
        return few.power(self.data.k, points, NEAREST * cells.spacing).mean(axis=0)


def missing_cone(data: FrequencyData) -> float:
    """The share of the directions in which the image's coarse detail is not measured."""
    metric, shape = Metric(data, data.grid.shape), data.grid.shape
    size = np.sqrt(sum(np.ix_(*((2 * np.pi * fft.fftfreq(n)) ** 2 for n in shape))))
    sine = data.survey.camera.sine if isinstance(data, ImageData) else 1.0
    low, high = np.multiply(SHELL, data.kh.real * sine)
    shell = metric.gain[(size > low) & (size < high)]
    return float(np.mean(shell < UNSEEN * metric.one)) if len(shell) else 0.0
