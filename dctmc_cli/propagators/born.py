"""Single scattering at one frequency, for scans whose scale is unknown.

    b[d, s] = Σ_v G(d, v)·χ_v·G(v, s)

The constant factor is left out, since the pulse that is fitted takes it up. This is the sum that
`delays` works out in time, for all frequencies at once.
"""

from collections.abc import Iterator

import numpy as np

from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array, Derivatives
from dctmc_cli.propagators.base import Propagator, Setting


class Born(Propagator):
    """It is linear in χ, and so is its own Jacobian."""

    #: An envelope needs no more than Nyquist's rate.
    voxels_per_wavelength = 2.0

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        return setting.medium.born

    def _waves(self) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of voxels, each with the receivers' waves (detectors, 1 or sources, voxels) and
        the sources' (sources, voxels)."""
        at, survey = self.setting, self.setting.survey
        for voxels in voxel_blocks(np.arange(at.grid.size), len(survey.positions)):
            points = at.grid.points(voxels)
            seen = survey.per_pair(survey.receivers.quick_field(at.k, points))
            yield voxels, seen, survey.emitters.quick_field(at.k, points)

    def _field(self, chi: Array) -> Array:
        parts = (
            np.einsum("dsv,sv->ds", seen, lit * chi[voxels], optimize=True)
            for voxels, seen, lit in self._waves()
        )
        return np.asarray(sum(parts), complex)

    def _image(self, field: Array) -> Array:
        parts = [
            np.einsum("ds,dsv,sv->v", field.conj(), seen, lit, optimize=True)
            for _, seen, lit in self._waves()
        ]
        return np.concatenate(parts).conj()

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        return Derivatives(
            self._field(chi),
            lambda step: self._field(step[0]),
            lambda residual: np.array([self._image(residual), np.zeros(len(chi))]),
        )
