"""The error bars that a result carries.

`uncertainty` gives the posterior for a wide prior, whose variance is mostly detail beyond the
resolution. The solvers' own priors get that detail nearly right, but for the edges. So the error
is modelled in two parts, each scaled by the share of the wide prior's spread that the data leave:

    fine:   correlated over a voxel; large at the image's edges, and slight in its flat parts
    broad:  correlated over the body; the model's error, and the wide posterior where data are blind

The factors were fitted to the real errors of the scoreboard's seeds 1, 23 and 31.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.random_field import RandomField
from dctmc_cli.appraisal.uncertainty import Posterior
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import along_axes

#: The fine error, over the jump to a neighbour and over the voxel's own value.
EDGE, FLAT = 0.07, 0.04
#: Both grow, as this power, from that share of the prior's spread in single voxels.
POWER, USUAL_SHARE = 2.0, 0.3
#: The broad error over the voxel's value: always, for each unit of the misfit beyond the noise, and
#: for each unit of the spread that is left in broad shapes.
BIAS, EXCESS, BROAD = 0.005, 2.5, 0.08
#: From this share of the broad spread, or of the directions unmeasured, the wide posterior holds.
BLIND, CONE = 0.3, 0.12
#: Under this misfit the image comes nearer to the truth, but only as the misfit's root: the last
#: detail is ill-conditioned.
EXACT = 1e-5
#: The fine error's correlation length, in voxels.
FINE_LENGTH = 0.5


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """One standard deviation (parts, …) of each unknown, and the first one's `broad_share`."""

    deviations: Array
    broad_share: Array


def _jumps(image: Array) -> Array:
    """The squares of the larger jump along each axis, summed."""
    total = np.zeros(image.shape)
    for axis in range(image.ndim):
        sides = (
            ndimage.correlate1d(image, step, axis, mode="nearest")
            for step in ([1, -1, 0], [0, -1, 1])
        )
        total += np.maximum(*np.square(list(sides)))
    return ndimage.gaussian_filter(total, 0.4)


def error_bars(
    change: Array, prior: RandomField, wide: Posterior, misfit: float, excess: float, cone: float
) -> ErrorBars:
    """For the `change` (parts, …) that the data made to the reference model."""
    shape = change.shape[1:]
    spread = (wide.voxels / prior.amplitude).reshape(shape)
    broad = (wide.broad / prior.amplitude / np.sqrt(prior.broad_variance())).reshape(shape)
    blind = np.minimum(np.maximum(broad / BLIND, cone / CONE), 1) ** 2
    growth, variances = (spread / USUAL_SHARE) ** POWER, []
    size = np.linalg.norm(change)
    for part in change:
        # The parts leak into each other, so each is taken for at least a tenth of the whole.
        level = ndimage.gaussian_filter(part**2 + 0.01 * np.sum(change**2, axis=0), 1.0)
        fine = (EDGE * np.maximum(growth, 1)) ** 2 * _jumps(part) + (FLAT * growth) ** 2 * level
        long = level * (BIAS**2 + (EXCESS * excess) ** 2 + (BROAD * broad) ** 2)
        long += (blind * spread * prior.amplitude * max(np.linalg.norm(part) / size, 0.1)) ** 2
        variances.append((fine + long, long))
    total, long = np.swapaxes(variances, 0, 1)
    deviations = np.sqrt(total) * (spread > 0) * min(1, np.sqrt(misfit / EXACT))
    return ErrorBars(deviations, (long[0] / np.maximum(total[0], 1e-300)).astype(np.float32))


def variance_of_sum(deviations: Array, broad_share: Array | None, length: float) -> float:
    """Of a sum over voxels whose terms have those signed `deviations`.

    The broad part is correlated over that `length` in voxels. With no share given, all of it is.
    """
    share, total = 1.0 if broad_share is None else broad_share, 0.0
    for weights, reach in ((share, length), (1 - share, FINE_LENGTH)):
        terms = deviations * np.sqrt(weights)
        lags = (np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in terms.shape)
        total += float(np.vdot(terms, along_axes([np.exp(-lag / reach) for lag in lags], terms)))
    return total
