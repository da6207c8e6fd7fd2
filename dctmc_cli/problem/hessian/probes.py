"""JᴴJ in any medium, measured instead of derived.

The gradient for white noise is a random field whose covariance is JᴴJ. So its local power is the
illumination I, and its spectrum once I is divided out is the filter F.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.model.resampling import from_lattice
from dctmc_cli.numerics import Array
from dctmc_cli.problem.hessian.born import LATTICE, Hessian, LocalFilter
from dctmc_cli.problem.hessian.filter import Filter, padded_shape
from dctmc_cli.problem.hessian.rays import Rays
from dctmc_cli.problem.problem import Problem

#: JᴴJ is probed with PROBED_VOXELS/N gradients, clipped to the range PROBES.
PROBED_VOXELS, PROBES = 40_000, (3, 8)
#: The power is averaged over max(SPECKLE·wavelength, FEWEST_VOXELS·spacing).
SPECKLE, FEWEST_VOXELS = 0.4, 1.5
#: The spectrum is blurred by (SAMPLES/probes)^(1/ndim)/2 bins, to average about SAMPLES values.
SAMPLES = 60
#: Where the speed varies, so does the band, and no one filter is right. It is taken to this power.
FLATTENING = 0.35
#: The estimate leaks this much gain into wavevectors that are not measured.
LEAKAGE = 0.01
#: The longest measured wave is worked out at ANGLE_LATTICE points along each axis.
ANGLE_LATTICE = 9


def _probes(problem: Problem, index: int) -> Array:
    """Gradients (count, unknowns) at the reference model, for white noise in one frequency."""
    data, unknowns = problem.frequencies[index], problem.unknowns

    def solve() -> Array:
        at = problem.linearize(data, unknowns.reference)
        count = int(np.clip(PROBED_VOXELS / problem.grid.size, *PROBES))
        noises = np.random.default_rng(0).standard_normal((count, *data.mask.shape, 2))
        noises *= np.sqrt(problem.loss.share)
        return np.array([at.vjp(data.weighting * (z @ [1, 1j])) for z in noises])

    return problem.at_reference("probes", data, solve)


def _illumination(power: Array, free: Array, width: float, extend: bool) -> Array:
    """The local mean of `power` over the `free` voxels, both in the grid's shape."""

    def mean(values: Array, counted: Array) -> Array:
        sums = [ndimage.gaussian_filter(v, width, mode="reflect") for v in (values, 1.0 * counted)]
        return sums[0] / np.maximum(sums[1], 1e-9)

    diagonal = mean(power, free)
    # An edge voxel stands for all that lies beyond it.
    for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]) if extend else ():
        diagonal[edge] = np.maximum(diagonal[edge], mean(power[edge], free[edge]))
    return np.where(free, np.maximum(diagonal, 1e-8 * diagonal.max()), np.median(diagonal[free]))


def _from_eigenvalues(values: Array, vectors: Array) -> Array:
    return np.einsum("...pi,...i,...qi->...pq", vectors, values, vectors)


class ProbedHessian(Hessian):
    """One filter, which depends on the place through its illumination, and in a section through
    the rays that reach it."""

    exact_scale = has_tails = False

    @cached_property
    def _kh(self) -> float:
        """The largest k·h that is usual in the reference model."""
        unknowns = self.problem.unknowns
        chi = unknowns.blank().real[unknowns.free[: self.grid.size]]
        return float(self.terms[-1].data.band_h * np.sqrt(np.percentile(1 + 4 * np.pi * chi, 90)))

    def _measured(self) -> tuple[Array, Array]:
        """I (parts, N) and F (…, parts, parts)."""
        problem, grid = self.problem, self.grid
        free = problem.unknowns.free[: grid.size].reshape(grid.shape)
        probes = np.concatenate(
            [np.sqrt(weight) * _probes(problem, n) for n, weight in enumerate(self.weights)]
        )
        count, axes = len(probes) // len(self.weights), tuple(range(grid.ndim))
        probes = probes.reshape(len(probes), -1, *grid.shape)
        width = max(SPECKLE * 2 * np.pi / self._kh, FEWEST_VOXELS)
        powers = np.sum(probes**2, axis=0) / count
        diagonal = np.array(
            [
                _illumination(power, free, width, problem.medium.background.extend)
                for power in powers
            ]
        )
        # Without a taper, the grid's edges would leak into the wavevectors that no pair measures.
        taper = math.prod(np.ix_(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in grid.shape)))
        density = np.zeros((*padded_shape(grid), len(diagonal), len(diagonal)))
        for probe in probes:
            evened = (taper * probe / np.sqrt(diagonal)).astype(np.float32)
            waves = fft.fftn(evened, padded_shape(grid))
            density += np.einsum("p...,q...->...pq", waves, waves.conj()).real
        blur = max(1.0, (SAMPLES / len(probes)) ** (1 / grid.ndim) / 2)
        density = ndimage.gaussian_filter(density, blur, mode="wrap", axes=axes)
        sizes = np.sqrt(np.diagonal(density.mean(axis=axes)))
        return diagonal.reshape(len(diagonal), -1), density / np.outer(sizes, sizes)

    def filter(self) -> Filter:
        diagonal, density = self._measured()
        if self.problem.unknowns.has_reference or not self.problem.medium.immersed:
            values, vectors = np.linalg.eigh(density)
            values = np.maximum(values, 0) ** FLATTENING
            density = _from_eigenvalues(values / values.mean(), vectors)
        gain = density if len(diagonal) > 1 else density[..., 0, 0]
        return Filter(self.grid, diagonal.ravel(), gain, self._kh)

    @cached_property
    def _local(self) -> tuple[Array, Array]:
        """I (parts, …) in the grid's shape, and F (parts, parts, …) on the grid's real FFT."""
        (diagonal, density), shape = self._measured(), self.grid.shape
        values, vectors = np.linalg.eigh(density)
        # The estimate's leakage must not pass for a measurement.
        values = np.maximum(values - LEAKAGE * values[..., -1:] - LEAKAGE, 0)
        cycles = *map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1])
        nearest = (
            np.rint(c * n).astype(int) for c, n in zip(cycles, padded_shape(self.grid), strict=True)
        )
        matrices = _from_eigenvalues(values, vectors)[np.ix_(*nearest)]
        return diagonal.reshape(-1, *shape), np.moveaxis(matrices, (-2, -1), (0, 1))

    @cached_property
    def _index(self) -> Array:
        """The reference model's refractive index, in the grid's shape."""
        chi = self.problem.unknowns.blank().reshape(self.grid.shape)
        return np.sqrt(np.abs(1 + 4 * np.pi * chi))

    @cached_property
    def least_wave(self) -> Array | float:
        """One filter for the whole grid cannot show that deep voxels are seen from one side only.

        A pair measures |K| = k·|d̂ + ŝ|, with d̂ and ŝ the directions to its two transducers. That
        is 0 only between them, so reflections alone lack the long waves.
        """
        if self.uniform:
            return 0.0
        grid, lowest = self.grid, self.terms[0].data
        survey, least = lowest.survey, []
        for point in self._cell_centres(ANGLE_LATTICE):
            seen = survey.per_pair(survey.receivers.towards(point))
            sums = np.linalg.norm(seen + survey.emitters.towards(point), axis=-1)
            least.append(sums.min(where=lowest.mask, initial=2))
        lattice = np.reshape(least, [ANGLE_LATTICE] * grid.ndim)
        return np.asarray(lowest.band_h * self._index * from_lattice(lattice, grid.shape))

    def around(self, point: Array) -> LocalFilter:
        (diagonal, density), grid = self._local, self.grid
        voxel = [np.argmin(np.abs(axis - x)) for axis, x in zip(grid.axes(), point, strict=True)]
        roots = np.sqrt(
            diagonal.reshape(len(diagonal), -1)[:, np.ravel_multi_index(voxel, grid.shape)]
        )
        sizes = np.outer(roots, roots).reshape(*density.shape[:2], *[1] * grid.ndim)
        rays = [term for term in self.terms if isinstance(term, Rays)]
        if self.problem.medium.immersed or not rays:
            return LocalFilter(sizes * density, self._coverage(self._densities(point)))
        # F holds whatever is measured anywhere. Deep and fast rock has less: a narrower range of
        # dips, and longer waves.
        cell = np.ceil(np.divide(grid.shape, LATTICE[grid.ndim])).astype(int)
        index = float(ndimage.uniform_filter(self._index, cell)[tuple(voxel)])
        numbers = sum(r.independent * r.density(grid.shape, point[None], index) for r in rays)
        coverage = np.asarray(numbers)[..., : density.shape[-1]] / diagonal.size
        return LocalFilter(sizes * density * np.minimum(coverage, 1), coverage, coverage >= 1)
