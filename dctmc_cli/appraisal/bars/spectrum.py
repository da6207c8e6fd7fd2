"""An image's power spectrum in half octaves, and its continuation beyond the measured band."""

from functools import cached_property, partial

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import Copies, beside, fft_workers, transforms
from dctmc_cli.numerics.slabs import pointwise, summed
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.majorisers import SPARSE_NOISE_WEIGHT

#: The solvers weight their prior CLEAR times as heavily as the evidence rule would. So a mode of
#: the image follows the data only if its signal's power > CLEAR·its noise's power.
CLEAR = SPARSE_NOISE_WEIGHT / Prior.noise_weight
#: A power law is fitted to the last FITTED_BANDS clear half octaves, as in docs/trust.md.
FITTED_BANDS = 4


def transformed(images: Array, ndim: int) -> Array:
    """The real FFT over the last axes. The mean of its squares is that of the image's."""
    axes = tuple(range(-ndim, 0))
    return transforms(images).rfftn(images, axes=axes, norm="ortho", **fft_workers(images))


def restored(spectra: Array, shape: tuple[int, ...]) -> Array:
    own, axes = transforms(spectra), tuple(range(-len(shape), 0))
    return own.irfftn(spectra, s=shape, axes=axes, norm="ortho", **fft_workers(spectra))


class Bands:
    """The real FFT of a lattice of that `shape`, in half octaves of |K|·h from the longest wave.

    The mean of the image belongs to the first band.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self._copies = shape, Copies()
        cycles = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
        self.waves = [2 * np.pi * along.astype(np.float32) for along in cycles]
        self.lengths = pointwise(lambda *waves: np.sqrt(sum(w**2 for w in waves)), *self.waves)
        longest = 2 * np.pi / max(shape)
        self.numbers = pointwise(
            lambda own: np.rint(2 * np.log2(np.maximum(own / longest, 1))).astype(np.int8),
            self.lengths,
        )
        self.count = int(self.numbers.max()) + 1
        self.centres = longest * 2 ** (np.arange(self.count) / 2)
        # Each entry but those of the first and the last layer stands for its mirror image too.
        self.weights = np.where(cycles[-1] % 0.5 == 0, 1, 2).astype(np.float32) / np.prod(shape)

    def sums(self, values: Array | float) -> Array:
        """Each band's part (bands,) of the mean of `values` over all wavevectors."""

        def histogram(numbers: Array, weights: Array, own: Array | float) -> Array:
            weighted = np.broadcast_to(weights * own, numbers.shape)
            return np.bincount(numbers.ravel(), weighted.ravel(), self.count)

        return summed(histogram, self.numbers, self.weights, values)

    @cached_property
    def shares(self) -> Array:
        return self.sums(1.0)

    def means(self, values: Array, weights: Array | float = 1.0) -> Array:
        return self.sums(values * weights) / np.maximum(self.sums(weights), 1e-300)

    def interpolated(self, levels: Array, known: Array) -> Array:
        """At each wavevector, from positive `levels` (bands,) of which some are `known`."""
        table, least = (np.log(self.centres[known]), np.log(levels[known])), self.centres[0]
        return pointwise(
            lambda own: np.exp(np.interp(np.log(np.maximum(own, least)), *table)), self.lengths
        )

    def blurred(self, spectrum: Array, width: float) -> Array:
        """The image of that spectrum, through a Gaussian with σ = `width` voxels."""
        lengths = self._copies.get(spectrum, partial(beside, self.lengths))
        exp, width = namespace(spectrum).exp, float(width)
        passed = pointwise(lambda own, k: own * exp(-((k * width) ** 2) / 2), spectrum, lengths)
        return restored(passed, self.shape)


def _power_law(bands: Bands, levels: Array, last: Array, counts: Array) -> Array:
    """(bands,), fitted to the `last` of the `levels`, each a mean over its `counts` modes.

    The logarithm of such a mean scatters by √(2/count). Before the data speak, the exponent is
    Porod's for edges, −(ndim + 1), give or take 1: that spans von Kármán's from rough to smooth.
    Above −ndim the specimen's variance would have no bound.
    """
    ndim, weights = len(bands.shape), counts / 2 + 1e-300
    places, logs = np.log(bands.centres), np.log(levels[last] + 1e-300)
    middle, level = (np.average(values, weights=weights) for values in (places[last], logs))
    arms = places[last] - middle
    slope = (np.sum(weights * arms * logs) - (ndim + 1)) / (np.sum(weights * arms**2) + 1)
    return np.exp(level + min(slope, -ndim) * (places - middle))


def continued_power(bands: Bands, power: Array, gains: Array, voxels: float) -> Array:
    """The specimen's power at each wavevector, from the image's `power` and the data's `gains`.

    A band is clear if its measured wavevectors stand well above the noise. Beyond the last such
    band a power law goes on. The specimen has one mode for each of the `voxels` that it fills.
    """
    usual = bands.means(gains)
    measured = np.minimum(gains / np.maximum(usual[bands.numbers], 1e-300), 1)
    levels = np.maximum(bands.means(power, measured), bands.means(power) * (usual == 0))
    clear = np.flatnonzero(levels * bands.means(gains, measured) > CLEAR)
    clear = clear if len(clear) else np.array([np.argmax(levels)])
    last = clear[-FITTED_BANDS:]
    law = _power_law(bands, levels, last, voxels * bands.sums(measured)[last])
    # Longer waves than the data hold are at least as strong as the longest that they do.
    levels[: clear[0]] = np.maximum(levels[: clear[0]], levels[clear[0]])
    levels[clear[-1] + 1 :] = law[clear[-1] + 1 :]
    return bands.interpolated(np.maximum(levels, 1e-300), bands.shares > 0)
