"""What one frequency's data see in the Born limit, from the geometry alone."""

from typing import ClassVar

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.numerics import Array

#: The missing cone is looked for between these multiples of k·sin(aperture).
SHELL = 0.2, 0.5


class Sensitivity:
    """JᴴJ ≈ √I·F·√I for a real χ: its diagonal I is the illumination, and F a filter of mean 1.

    Of each measured complex number, the loss uses the `share` 1 or ½.
    """

    #: Whether JᴴJ is the same filter in every voxel.
    uniform: ClassVar[bool] = False

    def __init__(self, data: FrequencyData, share: float) -> None:
        self.data, self.share = data, share

    def illumination(self, points: Array) -> Array:
        """I (n,) for voxels at the points (n, ndim)."""
        raise NotImplementedError

    def density(self, shape: tuple[int, ...], points: Array) -> Array:
        """F on the FFT of a lattice of that shape, averaged over the points (n, ndim)."""
        raise NotImplementedError

    def envelope(self, shape: tuple[int, ...]) -> Array:
        """Gains on that FFT which those of JᴴJ do not exceed, once `evenness` is applied."""
        raise NotImplementedError

    def subsets(self, count: int) -> list[Array]:
        """The shots that are not held out, in at most `count` subsets that each stand for all."""
        seen = np.flatnonzero(~self.data.held_out_shots)
        return [seen[first::count] for first in range(min(count, len(seen)))]

    def evenness(self, shots: Array) -> Array | float:
        """The illumination of all shots at the centre, over that of these (N,) in each voxel.

        An array is on the operator's device, in single precision.
        """
        return 1.0

    @property
    def fading_wave(self) -> float:
        """The |K|·h under which the gain of a real χ fades, though the `density` does not."""
        return 0.0

    def visible(self) -> Array | float:
        """The fraction of the shots that record each voxel at all, in the grid's shape."""
        return 1.0

    @property
    def numbers(self) -> float:
        """The count of the real numbers that the loss compares. Reciprocal pairs tell the same."""
        return 2 * self.share * self.data.count / (2 if self.data.monostatic else 1)

    @property
    def one_shot(self) -> float:
        """The largest eigenvalue of JᴴJ for a single shot."""
        raise NotImplementedError

    @property
    def missing_cone(self) -> float:
        """The fraction of the directions in which the image's coarse detail is not measured."""
        raise NotImplementedError
