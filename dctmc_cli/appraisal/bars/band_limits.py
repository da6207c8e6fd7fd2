"""The edge of the measured wavevectors, and a test of what the prior supplies beyond it."""

import math
from functools import partial

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.appraisal.bars.information import KEPT, missed_share, part_sizes, whereabouts
from dctmc_cli.appraisal.bars.inpainting import inpainted, keeping_waves
from dctmc_cli.appraisal.bars.spectrum import Bands, restored, transformed
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import Device
from dctmc_cli.numerics.distances import from_edge
from dctmc_cli.numerics.slabs import pointwise, separably
from dctmc_cli.numerics.waves import whole_spectrum


def _closed(mask: Array) -> Array:
    """Without gaps of one wavevector, as between two views."""
    grown = separably(partial(ndimage.maximum_filter, size=2, mode="wrap"), mask)
    return separably(partial(ndimage.minimum_filter, size=2, mode="wrap", origin=-1), grown) | mask


def without_tails(gains: Array, bands: Bands) -> Array:
    """A mask without the tails that the lattice's blur adds, which at a low noise pass for data.

    A blurred step is at half of its height on the edge itself, and beyond that a blur of under a
    cell makes it fall at least fourfold from cell to cell. The factor |K| evens out the peak at
    long waves, which all views share.
    """
    even = whole_spectrum(gains * np.maximum(bands.lengths, bands.centres[0]), bands.shape)
    highest, lowest = (
        separably(partial(f, size=3, mode="wrap"), even)
        for f in (ndimage.maximum_filter, ndimage.minimum_filter)
    )
    inside = _closed(
        pointwise(lambda x, high, low: (x > high / 2) | (x < 4 * low), even, highest, lowest)
    )
    return inside[..., : gains.shape[-1]]


def _inner(seen: Array, bands: Bands) -> Array:
    """The wavevectors of the mask that are farther from its edge than 1 − KEPT of their length.

    That cuts a band by half an octave, and widens a missing cone by as much. The lattice's own end
    is an edge too.
    """
    whole = fft.fftshift(_closed(whole_spectrum(seen, bands.shape)))
    away = from_edge(whole, 2 * np.pi / np.array(bands.shape))
    return seen & (fft.ifftshift(away)[..., : seen.shape[-1]] > (1 - KEPT) * bands.lengths)


def with_long_waves(passed: Array, shape: tuple[int, ...]) -> Array:
    """A response on the real FFT, in which each wave also passes those up to two octaves longer.

    Echoes hold a body's edges but not its level, which the prior then fills in between them.
    """
    whole = whole_spectrum(passed, shape)

    def widened(own: Array, *cycles: Array) -> Array:
        for factor in KEPT ** -np.arange(1, 5):
            places = (
                np.rint(np.clip(factor * c, -0.5, 0.5) * n).astype(int) % n
                for c, n in zip(cycles, shape, strict=True)
            )
            inside = math.prod(np.abs(factor * c) <= 0.5 for c in cycles)
            own = np.maximum(own, inside * whole[tuple(places)])
        return own

    return pointwise(
        widened, passed, *np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    )


def _turned(mask: Array, shape: tuple[int, ...]) -> Array:
    """As if the acquisition had its axes exchanged."""
    cycles = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    places = (
        np.rint(c * n).astype(int) % n for c, n in zip([*cycles[1:], cycles[0]], shape, strict=True)
    )
    return whole_spectrum(mask, shape)[tuple(places)]


def missed_shares(
    bands: Bands, image: Array, powers: Array, seen: Array, device: Device
) -> tuple[Array, Array]:
    """The share (parts, …) of the specimen's `powers` that the prior cannot supply, at each
    wavevector; and where in the image (parts, …) that power is.

    The image is cut to less than was `seen`, the prior fills in the rest, and the two are compared.
    In a missing cone the image is the prior's own, which makes a wider cone too easy a test. So
    there is a second one, with the cone along another axis. The `device` does the filling.
    """
    ndim, sizes = len(bands.shape), part_sizes(image)
    even, kept = (image / sizes).astype(np.float32), np.array([_inner(m, bands) for m in seen])
    trials = [kept, np.array([_turned(mask, bands.shape) for mask in kept])]
    there = device.put(even)
    filled = device.map(lambda n: fetched(inpainted(there, keeping_waves(there, *trials[n]))), 2, 1)
    misses = [sizes * (even - own) for own in filled]
    missed = np.array([np.abs(transformed(miss, ndim)) ** 2 for miss in misses])
    spectra = transformed(image, ndim)
    tests, shares = seen & ~np.array(trials), []
    for part, mask in enumerate(seen):
        # The two trials share their modes, so each test counts half.
        count, failed = (
            even[0].size * bands.sums(np.mean(tests[:, part] * values, axis=0))
            for values in (1.0, missed[:, part] / powers[part])
        )
        share = bands.interpolated(
            missed_share(failed, count), count > 0 if count.any() else bands.shares > 0
        )
        # Beyond the band the image is no surer than the prior's two answers are alike.
        beyond = ~mask & (bands.numbers >= np.argmax(bands.means(mask)))
        expected = np.maximum(bands.sums(beyond * powers[part]), 1e-300)
        unlike, supplied = (
            (bands.sums(beyond * values) / expected)[bands.numbers]
            for values in (missed[0, part], np.abs(spectra[part]) ** 2)
        )
        # At worst, what the prior has supplied there has nothing to do with the specimen.
        shares.append(np.minimum(np.maximum(share, unlike), 1 + supplied))
    detail = restored(~kept * spectra, bands.shape)
    return np.array(shares), whereabouts(misses[0], detail, image)
