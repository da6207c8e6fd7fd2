"""What a scan measures of an image, as a filter with noise.

Around a voxel, JᴴJ is nearly a filter. So an image that fits the data has the specimen's own
spectrum wherever that filter has gain, but for noise whose variance is 1/gain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.bars.band_limits import without_tails
from dctmc_cli.appraisal.bars.spectrum import Bands, transformed
from dctmc_cli.appraisal.residual_noise import rms
from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import Problem

#: No scan counts as better than this relative noise, since the voxels themselves err by as much.
LEAST_NOISE = 0.01
#: In comparing two bands, a wavevector counts half if its gain is FAINT times the median.
FAINT = 0.1


@dataclass(frozen=True, eq=False)
class Band:
    """The `gain` on the real FFT of a grid of that `shape`, in any unit.

    `signal` is the data's energy over the variance of one real number's noise, and `noise` is
    the RMS of the frequencies' relative noises.
    """

    shape: tuple[int, ...]
    gain: Array
    signal: float
    noise: float

    @classmethod
    def of(cls, problem: Problem, noises: list[float] | None = None) -> "Band":
        """For each frequency's noise, relative to its data. It is the median over the grid."""
        levels = np.maximum(noises or np.zeros(len(problem.frequencies)), LEAST_NOISE)
        pairs = [*zip(problem.frequencies, levels, strict=True)]
        hessian = approximate_hessian(problem, [1 / (noise * f.rms) ** 2 for f, noise in pairs])
        gain = np.median([hessian.around(point).gains[0, 0] for point in hessian.lattice], axis=0)
        gain = gain * without_tails(gain, Bands(problem.grid.shape)) / (gain.max() or 1)
        signal = sum(2 * problem.loss.share * f.samples / noise**2 for f, noise in pairs)
        return cls(problem.grid.shape, gain.astype(np.float32), float(signal), rms(levels.tolist()))

    @cached_property
    def waves(self) -> Bands:
        return Bands(self.shape)

    def power(self, image: Array) -> Array:
        """That of an image (parts, …) at each wavevector."""
        return np.sum(np.abs(transformed(image, len(self.shape))) ** 2, axis=0)

    def precision(self, power: Array) -> Array:
        """1/variance at each wavevector for a specimen of that `power`, which scales the noise."""
        energy = np.prod(self.shape) * self.waves.sums(self.gain * power).sum()
        return self.gain * float(self.signal / max(energy, 1e-30))

    def likeness(self, other: "Band") -> float:
        """The wavevectors that both measure over those that either does."""
        ours, theirs = (
            gain / (gain + FAINT * np.median(gain[gain > 0])) for gain in (self.gain, other.gain)
        )
        return float(np.minimum(ours, theirs).sum() / np.maximum(ours, theirs).sum())
