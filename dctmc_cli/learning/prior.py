"""A learned prior: its image for a scan, the test of whether it suits the scan, and its errors."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.bars.inpainting import inpainted, keeping_waves
from dctmc_cli.appraisal.bars.spectrum import restored, transformed
from dctmc_cli.learning.band import Band
from dctmc_cli.learning.filling import filled
from dctmc_cli.learning.network import Weights
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.smoothing import smoothed

#: The network learns for noise from 1/NOISE_RANGE to NOISE_RANGE times that of the given scan.
NOISE_RANGE = 3.0
#: The test hides this share of the band's wavevectors, from the shortest waves on.
HIDDEN_SHARE = 0.25
#: The test is taken at its word if it hides TELLING real numbers, whose power chance changes by a
#: fifth.
TELLING = 50
#: The image is the mean of the network's at these shifts, which differ on its two finest levels.
SHIFTS = -2, -1, 0, 1
#: A sign of error is averaged over Gaussians of these widths, in voxels.
BLURS = 0.7, 2.0
#: Those are the spread over the shifts, the miss of the test, the supplied detail and the image.
#: One more is the noise.
SIGNS = 4 * len(BLURS) + 1


@dataclass(frozen=True, eq=False)
class Record:
    """How the prior did on `count` examples that were held out.

    Attributes:
        error, band_error, variation_error: The mean relative errors of its images, of the band
            alone, and of the image of least total variation with that band.
        usual, rare: The scores in the test that a quarter of them exceed, and a tenth.
        factors: (parts, SIGNS): an error's variance is the sum of its signs, times these.
        spectrum: (bands,): how that variance is spread over the half octaves.
    """

    count: int
    error: float
    band_error: float
    variation_error: float
    usual: float
    rare: float
    factors: Array
    spectrum: Array

    @property
    def gains(self) -> bool:
        return self.error < self.variation_error


@dataclass(frozen=True, eq=False)
class Trial:
    """The test on one scan. The prior `missed` that share of the power which was hidden, and total
    variation the share `rival`. The `miss` (parts, …) shows where.

    The `score` is √(missed·χ²), where χ² is the mean misfit of the network's image to the whole
    band, over the noise's. Shapes like the examples' cannot fit the band of another specimen.
    """

    missed: float
    rival: float
    miss: Array
    score: float


@dataclass(frozen=True, eq=False)
class LearnedPrior:
    """The `weights` of a network for images on that `grid`, and for scans with about that `band`.

    Attributes:
        used: The wavevectors of the band at which the examples stand above the noise.
        heights: (parts,): the examples' typical Re χ, and Im χ if they absorb.
        examples, examples_digest: Their count, and what tells them from others.
        steps, seconds: Of all the learning so far.
        progress: How much of its schedule, from 0 to 1, the last learning has been through.
        record: None until the learning has ended.
    """

    grid: Grid
    band: Band
    used: Array
    heights: Array
    weights: Weights
    examples: int
    examples_digest: str
    steps: int = 0
    seconds: float = 0.0
    progress: float = 0.0
    record: Record | None = None

    @property
    def parts(self) -> int:
        return len(self.heights)

    @cached_property
    def units(self) -> Array:
        """The heights (parts, 1, …)."""
        return self.heights.reshape(-1, *[1] * self.grid.ndim).astype(np.float32)

    @cached_property
    def inner(self) -> Array:
        """The wavevectors that the test leaves."""
        lengths = self.band.waves.lengths
        return self.used & (lengths <= np.quantile(lengths[self.used], 1 - HIDDEN_SHARE))

    @property
    def weakness(self) -> float:
        """From 0 to 1, how little it means that a scan has passed the test."""
        hidden = self.grid.size * self.band.waves.sums(self.used & ~self.inner).sum()
        return max(0.0, 1 - float(hidden) / TELLING)

    def digest(self) -> str:
        """Of all that decides an image or its error bars."""
        assert self.record is not None
        arrays = [self.band.gain, self.band.signal, self.used, self.heights, self.record.factors]
        arrays += [self.record.usual, self.record.rare]
        arrays += [self.weights[name] for name in sorted(self.weights)]
        return hashlib.sha256(b"".join(np.asarray(a, "<f4").tobytes() for a in arrays)).hexdigest()

    def split(self, chi: Array) -> Array:
        """The image (parts, …) of χ, flat or in the grid's shape."""
        parts = np.array([chi.real, chi.imag][: self.parts], np.float32)
        return parts.reshape(self.parts, *self.grid.shape)

    def joined(self, image: Array) -> Array:
        """χ (N,) of an image."""
        return np.array([1, 1j] if self.parts > 1 else [1.0]) @ image.reshape(self.parts, -1)

    def _filled(self, image: Array, precision: Array, hidden: bool, device: Device) -> Array:
        """(shifts, parts, …)."""
        precision = precision * (self.inner if hidden else self.used) * self.units**2
        weights = {name: device.put(weight) for name, weight in self.weights.items()}
        there = [device.put(own[None], np.float32) for own in (image / self.units, precision)]
        found = [fetched(filled(weights, there[0], there[1], hidden, shift)) for shift in SHIFTS]
        return self.units * np.concatenate(found)

    def images(self, image: Array, precision: Array, device: Device = HOST) -> Array:
        """(shifts, parts, …), from the band of an `image` (parts, …) that has that `precision`."""
        return self._filled(image, precision, False, device)

    def by_variation(self, image: Array, kept: Array) -> Array:
        """What total variation makes of the `kept` wavevectors of an image."""
        even = image / self.units
        return self.units * inpainted(even, keeping_waves(even, kept[None]))

    def tried(self, image: Array, images: Array, precision: Array, device: Device = HOST) -> Trial:
        """Hide the outer part of the image's band, and see how well that is foretold.

        The `images` are the network's from the whole band.
        """
        shape, hidden = self.grid.shape, self.used & ~self.inner & (precision > 0)

        def outer(own: Array) -> Array:
            return restored(hidden * transformed(own, len(shape)), shape)

        def share(part: Array) -> float:
            whole = np.sum((outer(image) / self.units) ** 2)
            return float(np.sum((part / self.units) ** 2) / max(whole, 1e-30))

        miss = outer(image - self._filled(image, precision, True, device).mean(axis=0))
        rival = share(outer(image - self.by_variation(image, self.inner)))
        # Less noise than the prior was learned for must not raise χ², nor more noise the miss.
        usual = self.band.precision(self.band.power(image))[self.used]
        capped = np.minimum(precision[self.used], usual)
        misfit = np.mean(capped * self.band.power(image - images.mean(axis=0))[self.used])
        score = np.sqrt(share(miss) * capped.sum() / usual.sum() * misfit / self.parts)
        return Trial(share(miss), rival, miss, float(score))

    def signs(self, images: Array, trial: Trial, precision: Array) -> Array:
        """(parts, SIGNS, …): powers that go with the error of the mean of the `images`."""
        shape, image = self.grid.shape, images.mean(axis=0)
        detail = restored(~self.used * transformed(image, len(shape)), shape)
        powers = images.var(axis=0), trial.miss**2, detail**2, image**2
        noise = np.full(shape, 1 / np.mean(precision[self.used]), np.float32)
        return np.array(
            [
                [noise, *(smoothed(power[part], blur) for power in powers for blur in BLURS)]
                for part in range(self.parts)
            ]
        )

    def variances(self, signs: Array) -> Array:
        """(parts, …), for a specimen of the examples' kind."""
        assert self.record is not None
        return np.einsum("ps,ps...->p...", self.record.factors, signs)
