"""Single scattering at many frequencies, for scans whose scale is unknown.

    b[f, d, s] = Σ_v G_f(d, v)·χ_v·G_f(v, s)

Each frequency's constant factor is left out, since the pulse that is fitted takes it up. Nothing is
held: the waves are worked out again for each product, in blocks of voxels that stay in the cache.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, Derivatives
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.base import Propagator, Setting

#: A block has BLOCK/transducers voxels, so that its waves take 256 kB and stay in the cache.
BLOCK = 2**15
#: The frequencies are summed in a fixed number of groups, so that no sum depends on the threads.
GROUPS = 8


class Reflections:
    def __init__(self, grid: Grid, survey: Survey, wavenumbers: Array) -> None:
        self.survey, self.wavenumbers, self._points = survey, wavenumbers, grid.points()
        self._monostatic, size = survey.monostatic, max(256, BLOCK // max(survey.shape))
        self._blocks = [slice(first, first + size) for first in range(0, grid.size, size)]

    def _waves(self, index: int) -> Iterator[tuple[slice, Array, Array]]:
        """Each block, with the detectors' waves and the sources' (transducers, voxels)."""
        k = complex(self.wavenumbers[index])
        for block in self._blocks:
            seen = self.survey.receivers.quick_field(k, self._points[block])
            lit = (
                seen
                if self._monostatic
                else self.survey.emitters.quick_field(k, self._points[block])
            )
            yield block, seen, lit

    def _summed(self, term: Callable[[int, Array, Array], Array]) -> Array:
        """An image (N,), from each frequency's `term` (voxels,) of the waves in a block."""

        def group(first: int) -> Array:
            total = np.zeros(len(self._points), complex)
            for index in range(first, len(self.wavenumbers), GROUPS):
                for block, seen, lit in self._waves(index):
                    total[block] += term(index, seen, lit)
            return total

        return np.sum(threaded_map(group, range(GROUPS)), axis=0)

    def __call__(self, chi: Array) -> Array:
        """b (frequencies, detectors, sources), of χ (N,)."""
        size = np.abs(chi).max() or 1.0
        image = (chi / size).astype(np.complex64)

        def field(index: int) -> Array:
            return np.sum(
                [(seen * image[b]) @ lit.T for b, seen, lit in self._waves(index)],
                axis=0,
                dtype=complex,
            )

        return size * np.array(threaded_map(field, range(len(self.wavenumbers))))

    def adjoint(self, field: Array) -> Array:
        """The migrated image (N,) of a field that is zero in its gaps: delay and sum."""
        size = np.abs(field).max() or 1.0
        weights = (field.conj() / size).astype(np.complex64)
        return (
            size
            * self._summed(lambda f, seen, lit: np.sum(seen * (weights[f] @ lit), axis=0)).conj()
        )

    def illumination(self, weights: Array) -> Array:
        """Σ weights·|G(d, v)·G(v, s)|² (N,), for real weights in the shape of the field."""
        size = weights.max() or 1.0
        scaled = (weights / size).astype(np.float32)

        def term(index: int, seen: Array, lit: Array) -> Array:
            powers = [wave.real**2 + wave.imag**2 for wave in (seen, lit)]
            return np.sum(powers[0] * (scaled[index] @ powers[1]), axis=0)

        return size * self._summed(term).real


class Born(Propagator):
    """b of one frequency. It is linear in χ, and so is its own Jacobian."""

    #: An envelope needs no more than Nyquist's rate.
    voxels_per_wavelength = 2.0

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.born

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        at = self.setting
        once = Reflections(at.grid, at.survey, np.array([at.k]))
        return Derivatives(
            once(chi)[0],
            lambda step: once(step[0])[0],
            lambda residual: np.array([once.adjoint(residual[None]), np.zeros(len(chi))]),
        )
