"""A wide prior: a random field with the covariance C = a²·Π exp(−|Δx|/ℓ)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.appraisal.bars.spectrum import Bands
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.slabs import pointwise


@dataclass(frozen=True)
class RandomField:
    """The prior: its `amplitude` a, and its correlation `length` ℓ in voxels."""

    shape: tuple[int, ...]
    amplitude: float
    length: float

    @classmethod
    def like(cls, chi: Array) -> "RandomField":
        """a² = Σχ⁴/Σχ², and ℓ is the side of the cube that χ (in its grid's shape) would fill."""
        largest = np.abs(chi).max()
        power = pointwise(lambda own: np.abs(own / largest) ** 2, chi)
        height = np.vdot(power, power) / np.sum(power)
        length = (np.sum(power) / height) ** (1 / chi.ndim)
        return cls(chi.shape, float(largest * np.sqrt(height)), float(max(length, 2)))

    @classmethod
    def like_change(cls, change: Array) -> "RandomField":
        """For a change to a model, which may fill the grid with fine detail: ℓ is then shorter."""
        field, unit = cls.like(change), change / np.linalg.norm(change)
        jumps = np.mean([np.linalg.norm(np.diff(unit, axis=n)) ** 2 for n in range(unit.ndim)])
        return replace(field, length=float(np.clip(2 / (jumps or 1e-9), 2, field.length)))

    def spectra(self) -> tuple[Array, Array]:
        """Of C and of the blur's square, on the wavevectors of the real FFT."""
        bands, decay = Bands(self.shape), np.exp(-1 / self.length)
        lines = (1 / (1 - 2 * decay * np.cos(wave, dtype=float) + decay**2) for wave in bands.waves)
        spectrum = np.asarray(math.prod(lines))
        bell = np.exp(-((bands.lengths * self.blur) ** 2))
        return spectrum * self.amplitude**2 / bands.sums(spectrum).sum(), bell

    def long_waves(self, cut: Array | float) -> tuple[Array, Array]:
        """The variance over a² in the waves with every |K_i|·h under the `cut`: of the field, and
        of the blurred field."""
        # Along one axis the spectrum is a Lorentzian, so it is flat in arctan(Kℓ).
        angles = np.linspace(0, np.pi / 2, 64, endpoint=False)
        reached = np.arctan(cut * self.length)
        bell = np.exp(-((np.tan(angles) * self.blur / self.length) ** 2))
        blurred = np.interp(reached, angles, (np.cumsum(bell) - bell) * angles[1])
        fine, broad = ((2 / np.pi * part) ** len(self.shape) for part in (reached, blurred))
        return fine, broad

    def _matrices(self, blur: bool) -> list[Array]:
        lags = [np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in self.shape]
        if not blur:
            return [np.exp(-lag / self.length) for lag in lags]
        bells = [np.exp(-0.5 * (lag / self.blur) ** 2) for lag in lags]
        return [bell / bell.sum(axis=1, keepdims=True) for bell in bells]

    @property
    def blur(self) -> float:
        return self.length / 4

    def _along_axes(self, images: Array, matrices: list[Array]) -> Array:
        work = images
        for axis, matrix in enumerate(matrices):
            after = int(np.prod(self.shape[axis + 1 :]))
            if after == 1:
                work = work.reshape(-1, len(matrix)) @ matrix.T
            else:
                work = matrix @ work.reshape(-1, len(matrix), after)
        return work.reshape(images.shape)

    def correlated(self, images: Array) -> Array:
        """C/a² times each of the images (r, N)."""
        return self._along_axes(images, self._matrices(False))

    def blurred(self, images: Array) -> Array:
        return self._along_axes(images, self._matrices(True))

    def drawn(self, white: Array) -> Array:
        """Images with the covariance C/a², from `white` noise in their shape."""
        return self._along_axes(white, [*map(np.linalg.cholesky, self._matrices(False))])

    def broad_variance(self) -> Array:
        """Of the blurred prior (N,), over a²."""
        pairs = zip(self._matrices(True), self._matrices(False), strict=True)
        parts = [np.sum(bell @ kernel * bell, axis=1) for bell, kernel in pairs]
        return np.ravel(math.prod(np.ix_(*parts)))
