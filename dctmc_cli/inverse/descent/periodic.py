"""The quadratic model of a step on a subset of the shots: a periodic filter, solved by one FFT."""

import operator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from dctmc_cli.inverse.descent.admm import Solve
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import like, real_image, real_spectrum
from dctmc_cli.numerics.differences import laplacian_symbol
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.problem.hessian.born import Hessian
from dctmc_cli.problem.hessian.sensitivity import Sensitivity

#: The lattice is PADDING times as wide as the grid, so that no ray wraps around.
PADDING = 1.12
#: ADMM ties x to its bounded copy with TIE·max(shots, FEWEST_SHOTS) times one shot's curvature.
TIE, FEWEST_SHOTS = 0.1, 10
#: LEAST_GAIN·tie is added to H, for the waves that no shot measures.
LEAST_GAIN = 1 / 30
#: A density's curvature is raised by DENSITY_MARGIN·H·min((K²/2k²)², STEEPEST).
DENSITY_MARGIN, STEEPEST = 0.5, 16
#: A density's long waves scatter nothing. Its tie is DENSITY_TIE·tie, so that the prior fills them.
DENSITY_TIE = 0.03


def _subset_gain(term: Sensitivity, envelope: Array, subsets: int, unknowns: Unknowns) -> Array:
    """One frequency's H on the real FFT, or (parts, parts, …) with a density.

    A subset's gradient stands for that of all shots. Where few shots share a wavevector, its
    curvature is that of one shot times the number of subsets m, so H = JᴴJ + (m − 1)·one shot's.
    """
    shape, half = envelope.shape, np.s_[..., : envelope.shape[-1] // 2 + 1]
    one_shot, parts = term.one_shot, 1 if unknowns.constraint.real else 2

    def of_subset(blurred: Array, sharp: Array) -> Array:
        whole = np.maximum(blurred, sharp)
        return parts * (whole + (subsets - 1) * np.minimum(one_shot, 4 * whole))

    # Refraction bends each shot's wavevectors a little.
    blurred = smoothed(envelope, 0.8, mode="wrap", truncate=2)
    gain = pointwise(of_subset, blurred[half], envelope[half])
    if not unknowns.free_density:
        return gain
    # In the Born limit a density adds −K²/2k² times its unknown to χ.
    squares = sum(np.ix_(*((2 * np.pi * fft.fftfreq(n)) ** 2 for n in shape)))
    mixing = np.multiply.outer(np.eye(unknowns.parts - 1, unknowns.parts), np.ones_like(gain))
    mixing[0, -1] = -np.asarray(squares)[half] / (2 * term.data.kh.real**2)
    coupled = gain * np.einsum("rp...,rq...->pq...", mixing, mixing)
    # At the grid's faces and beside a transducer the two do not cancel, nor does the band end.
    alone = (gain + subsets * term.one_shot) * np.minimum(mixing[0, -1] ** 2, STEEPEST)
    coupled[-1, -1] += DENSITY_MARGIN * alone
    return coupled


class PeriodicCurvature:
    """H for one of the `subsets`, on a lattice of that `shape`, and the bounds' `tie`.

    Its gains are on the operator's device.
    """

    def __init__(self, hessian: Hessian, subsets: int) -> None:
        unknowns, grid = hessian.problem.unknowns, hessian.grid
        self.shape = tuple(fft.next_fast_len(int(PADDING * n) + 2, True) for n in grid.shape)
        self.laplacian, self._coupled = laplacian_symbol(self.shape), unknowns.free_density
        self._unknowns = unknowns.parts * grid.size
        gain, self._measured, one_shot = 0 * self.laplacian, 0 * self.laplacian, 0.0
        for weight, term in zip(hessian.weights, hessian.terms, strict=True):
            envelope = term.envelope(self.shape)
            gain = gain + weight * _subset_gain(term, envelope, subsets, unknowns)
            self._measured += weight * envelope[..., : self.laplacian.shape[-1]]
            one_shot += weight * term.one_shot
        shots = max(min(term.data.mask.shape[1] for term in hessian.terms), FEWEST_SHOTS)
        tie = (1 if unknowns.constraint.real else 2) * TIE * shots * one_shot
        self.tie: Array = np.full((unknowns.parts, *[1] * grid.ndim), tie, np.float32)
        self.tie[-1] *= DENSITY_TIE if unknowns.free_density else 1
        put = hessian.problem.operator.device.put
        self.laplacian, self._measured = put(self.laplacian), put(self._measured)
        self.gain = self.plus(put(gain, np.float32), put(LEAST_GAIN * self.tie))

    def plus(self, gain: Array, symbol: Array) -> Array:
        """For a symbol (1 or parts, …) that does not couple the parts."""
        if not self._coupled:
            return gain + symbol
        return gain + like(np.eye(gain.shape[0])[:, :, None, None, None], gain) * symbol

    def inverse(self, gain: Array) -> Array:
        """Coupled parts are eliminated in turn, for all the wavevectors at once."""
        if not self._coupled:
            return 1 / gain
        found = namespace(gain).asarray(gain, copy=True)
        for n in range(gain.shape[0]):
            pivot = 1 / found[n, n, ...]
            row, column = pivot * found[n, ...], -pivot * found[:, n, ...]
            found += column[:, None, ...] * found[n, ...]
            found[n, ...], found[:, n, ...], found[n, n, ...] = row, column, pivot
        return found

    def times(self, gain: Array, spectrum: Array) -> Array:
        product = pointwise(operator.mul, gain, spectrum)
        return namespace(gain).sum(product, axis=1) if self._coupled else product

    def degrees(self, flat: float, stiff: float) -> float:
        """γ for all the shots, under the uniform prior flat + stiff·∇ᵀ∇."""
        measured, prior = self._measured, float(stiff) * self.laplacian + (float(flat) + 1e-30)
        return float(namespace(measured).mean(measured / (measured + prior))) * self._unknowns


@dataclass(frozen=True, eq=False)
class PeriodicModel:
    """damping·H and the `gradient` g around the `start`, all in single precision."""

    curvature: PeriodicCurvature
    damping: float
    start: Array
    gradient: Array

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        h, gain = self.curvature, float(self.damping) * self.curvature.gain
        inverse = h.inverse(h.plus(gain, float(stiff) * h.laplacian + like(np.asarray(flat), gain)))
        fixed = h.times(gain, real_spectrum(self.start)) + real_spectrum(self.gradient)

        def solve(right: Array) -> tuple[Array, bool]:
            spectrum = pointwise(operator.iadd, real_spectrum(right), fixed)
            return real_image(h.times(inverse, spectrum), h.shape), False

        return solve
