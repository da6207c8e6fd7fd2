"""The Fisher information JᴴJ/σ² of a scan, and what may be asked of it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.spectrum import CLEAR
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.smoothing import smoothed

#: The prior is tested on the last half octave of what the data hold: the narrowest band in which a
#: small image still has several modes.
KEPT = 2**-0.5
#: A square is averaged over a Gaussian of at least VOXEL_BLUR = 4/2π voxels. That fills the zeros
#: of a wave four voxels long, the shortest that has any between the voxels.
VOXEL_BLUR = 2 / np.pi


@dataclass(frozen=True, eq=False)
class Posterior:
    """The standard deviation (N,) of the first unknown, and that of its mean over about ℓ/2.

    `numbers` is γ, the count of the unknowns that the data determine.
    """

    voxels: Array
    broad: Array
    numbers: float


@dataclass(frozen=True, eq=False)
class Errors:
    """What noise and unmeasured detail leave in an image (parts, …).

    Attributes:
        variances: (parts, …).
        spectra: (parts, bands): how each part's variance is spread over `spectrum.Bands`.
        blind: (parts, …): the chance that a feature there escapes the data at every scale.
        seen: The image as far as the data hold it.
        widths: (axes, …): those of the first part's point-spread function, in voxels.
    """

    variances: Array
    spectra: Array
    blind: Array
    seen: Array
    widths: Array


class Information(Protocol):
    def posterior(self, prior: RandomField) -> Posterior:
        """For that wide prior, which knows nothing of the image but its size and contrast."""

    def errors(self, image: Array, prior: RandomField) -> Errors:
        """For the unknowns (parts, …) as they were found, and a wide prior that is like them."""

    def widths(self, prior: RandomField) -> Array:
        """(axes, …), in voxels, for targets that are drawn from the `prior`."""

    def missing_cone(self) -> float:
        """The fraction of the directions that is unmeasured everywhere."""


def response(signal: Array, unpredictable: Array) -> Array:
    """How far a mode of the image follows the data, from 0 to 1.

    Both arguments are powers over the noise's: of the mode, and of the part of it that the prior
    cannot supply. Wiener's filter holds for the second, and the solvers' weight for the first.
    """
    ratio = np.minimum(signal / CLEAR, unpredictable)
    return ratio / (1 + ratio)


def missed_share(missed: Array | float, count: Array | float) -> Array:
    """The share of a mode's power that the prior misses, from the sum `missed` of `count` tests.

    One more test counts as failed, as in Laplace's rule of succession, so that a few lucky ones
    prove little.
    """
    return np.asarray((missed + 1) / (count + 1))


def part_sizes(image: Array) -> Array:
    """The RMS (parts, 1, …) of each part of an image (parts, …), never quite zero."""
    return np.sqrt(np.mean(image**2, tuple(range(1, image.ndim)), keepdims=True)) + 1e-100


def local_power(image: Array) -> Array:
    """The square of each part of an image (parts, …), without the zeros of its shortest waves."""
    return np.array([smoothed(part**2, VOXEL_BLUR) for part in image])


def whereabouts(missed: Array, detail: Array, image: Array) -> Array:
    """Where the unmeasured detail is likely to be (parts, …), with a mean of 1.

    Three signs count alike: what the prior `missed` in its test, the finest `detail` that was
    measured, and the `image` itself, since texture lies inside the body.
    """
    return np.mean([(sign / part_sizes(sign)) ** 2 for sign in (missed, detail, image)], axis=0)


def in_place(bias: Array, noise: Array, power: Array | float, envelope: Array) -> Array:
    """The variance where the specimen's unpredictable `power` is `envelope` times its mean.

    The `bias` follows that power. The `noise` does not, but Wiener's filter never errs by more than
    the power itself.
    """
    local = envelope * power
    return envelope * bias + noise * local / namespace(local).clip(noise + local, 1e-300, None)


def wave_count(frequency: FrequencyData) -> float:
    """The wavevectors of the grid inside the band, which ends at 2k or at a lens's limit."""
    grid, ball = frequency.grid, {2: np.pi, 3: 4 * np.pi / 3}
    k = frequency.background.band
    bands = k * frequency.survey.bandwidths(k) * grid.steps / np.pi
    return float(min(1, ball[grid.ndim] * np.prod(bands)) * grid.size)
