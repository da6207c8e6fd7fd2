"""The examples as a scan would show them: their band, with its noise. Nothing is scattered."""

import hashlib
import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import fft

from dctmc_cli.appraisal.bars.spectrum import restored, transformed
from dctmc_cli.learning.filling import Measured
from dctmc_cli.learning.network import STRIDE
from dctmc_cli.learning.prior import NOISE_RANGE, SHIFTS, LearnedPrior
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: The last HELD_OUT_SHARE of the examples are held out, but no more than MOST_HELD_OUT. They are
#: not drawn at random, since neighbours in a stack may be slices of one specimen.
HELD_OUT_SHARE, MOST_HELD_OUT = 0.2, 64
#: With fewer examples, under two would be held out.
FEWEST = 10
#: The network learns on windows of at most WINDOW[ndim] voxels along each axis.
WINDOW = {2: 12 * STRIDE, 3: 4 * STRIDE}
#: The examples' statistics are taken from about SAMPLED_VOXELS voxels.
SAMPLED_VOXELS = 2**21
#: A mirror image passes for an example if the mean t² of the differences is under ALIKE. It is
#: about 1 where they are due to chance.
ALIKE = 2.0
#: One lesson in TESTS has the band's outer part hidden.
TESTS = 6

#: An order of the axes, and those that are then reversed.
Symmetry = tuple[tuple[int, ...], tuple[int, ...]]


def _turned(images: Array, symmetry: Symmetry) -> Array:
    """Of images (·, …)."""
    return np.flip(images.transpose(0, *symmetry[0]), symmetry[1])


def with_noise(image: Array, precision: Array, random: np.random.Generator) -> Array:
    """The band of an image (parts, …), with noise of variance 1/precision at each wavevector."""
    shape, seen = image.shape[1:], precision > 0
    white = transformed(random.standard_normal(image.shape, np.float32), len(shape))
    noise = white / np.sqrt(np.where(seen, precision, 1))
    return restored(seen * (transformed(image, len(shape)) + noise), shape).astype(np.float32)


class Examples:
    """Images χ (count, x, y, …), none of which is empty. The voxels have those `steps`."""

    def __init__(self, chi: Array, steps: Array) -> None:
        parts = [chi.real, chi.imag] if np.iscomplexobj(chi) and chi.imag.any() else [chi.real]
        self.images, self.steps = np.stack(parts, axis=1, dtype=np.float32), steps
        first = len(chi) - min(int(HELD_OUT_SHARE * len(chi)), MOST_HELD_OUT)
        self.training, self.held_out = self.images[:first], self.images[first:]
        self.sample = self.training[evenly(first, max(FEWEST, SAMPLED_VOXELS // chi[0].size))]

    def digest(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.images, "<f4").data).hexdigest()

    def _candidates(self) -> Iterator[Symmetry]:
        """Those that take the grid to itself."""
        sides = [*zip(self.images.shape[2:], self.steps, strict=True)]
        axes = range(1, len(sides) + 1)
        for order in itertools.permutations(axes):
            if [sides[axis - 1] for axis in order] == sides:
                for flips in itertools.product((0, 1), repeat=len(sides)):
                    yield order, tuple(itertools.compress(axes, flips))

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        """Those that change neither the examples' mean image nor their mean power spectrum.

        A few examples show no such change, and are also the ones that need their mirror images.
        """
        # A large grid is thinned, in a way that every mirror leaves as it is.
        sides = self.sample.shape[2:]
        halves = [evenly((n + 1) // 2, WINDOW[len(sides)] // 2) for n in sides]
        kept = (np.union1d(half, n - 1 - half) for half, n in zip(halves, sides, strict=True))
        images = self.sample[:, 0][np.ix_(np.arange(len(self.sample)), *kept)]

        def traits(own: Array) -> tuple[Array, Array]:
            return own, np.abs(transformed(own, own.ndim - 1))

        def alike(ours: Array, theirs: Array) -> bool:
            change = ours - theirs
            return len(change) * np.sum(change.mean(axis=0) ** 2) <= ALIKE * change.var(0).sum()

        ours = traits(images)
        return [s for s in self._candidates() if all(map(alike, ours, traits(_turned(images, s))))]


class Lessons:
    """Random windows of the examples, each with what a scan would measure of it."""

    def __init__(self, examples: Examples, prior: LearnedPrior) -> None:
        self.examples, self.prior, shape = examples, prior, prior.grid.shape
        self.random = np.random.default_rng(prior.steps)
        self.window = tuple(min(n, WINDOW[len(shape)]) for n in shape)
        cycles = np.ix_(*map(fft.fftfreq, self.window[:-1]), fft.rfftfreq(self.window[-1]))
        places = [np.rint(c * n).astype(int) for c, n in zip(cycles, shape, strict=True)]
        #: For each of a window's wavevectors, the nearest of the grid's.
        self._nearest = *places[:-1], np.minimum(places[-1], shape[-1] // 2)

    def _cropped(self, image: Array) -> Array:
        """Around a voxel that is drawn by its |χ|, so that no window is empty."""
        if image.shape[1:] == self.window:
            shift = self.random.choice(SHIFTS, len(self.window))
            return np.roll(image, shift, range(1, image.ndim))
        sums = np.cumsum(np.abs(image).sum(axis=0), dtype=float)
        voxel = np.unravel_index(
            sums.searchsorted(sums[-1] * self.random.random()), image.shape[1:]
        )
        firsts = np.subtract(voxel, self.random.integers(self.window))
        firsts = np.clip(firsts, 0, np.subtract(image.shape[1:], self.window))
        return image[:, *map(slice, firsts, firsts + self.window)]

    def _lesson(self) -> tuple[Array, Array, Array, float]:
        prior, examples, random = self.prior, self.examples, self.random
        symmetry = examples.symmetries[random.integers(len(examples.symmetries))]
        image = _turned(examples.training[random.integers(len(examples.training))], symmetry)
        hidden = random.integers(TESTS) == 0
        precision = prior.band.precision(prior.band.power(image))
        precision *= (prior.inner if hidden else prior.used) * NOISE_RANGE ** random.uniform(-2, 2)
        precision = prior.units**2 * precision[self._nearest]
        truth = self._cropped(image) / prior.units
        spectrum = transformed(with_noise(truth, precision, random), len(self.window))
        return truth, spectrum, precision, hidden

    def batch(self, count: int) -> tuple[Array, Measured]:
        """The true images (count, parts, …), and what is measured of them."""
        truth, spectrum, precision, hidden = zip(
            *(self._lesson() for _ in range(count)), strict=True
        )
        flags = np.array(hidden, np.float32)
        return np.array(truth), Measured(np.array(spectrum), np.array(precision, np.float32), flags)
