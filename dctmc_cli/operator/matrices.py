"""The matrices of Φ = A T B, for the methods that work on them and not on products alone."""

import numpy as np

from dctmc_cli.acquisition.green import self_term
from dctmc_cli.model.polarizability import polarizability
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.volume_integral.interaction import Interaction
from dctmc_cli.propagators.volume_integral.scatterer import Scatterer

__all__ = ["Interaction", "Matrices", "Scatterer"]


class Matrices:
    """Of one frequency, each on the numbered voxels (n,) that it is asked for."""

    def __init__(self, setting: Setting) -> None:
        self.grid, self.survey, self.k = setting.grid, setting.survey, setting.k
        self.self_term = self_term(setting.kh, self.grid.ndim)
        self._backend = setting.backend

    def detector_rows(self, voxels: Array) -> Array:
        """A (detectors, n)."""
        return self.survey.detector_rows(self.k, self.grid, voxels)

    def source_rows(self, voxels: Array) -> Array:
        """Bᵀ (sources, n)."""
        return self.survey.source_rows(self.k, self.grid, voxels)

    def interaction(self, voxels: Array) -> Interaction:
        """Γ (n, n)."""
        return Interaction(self.k * self.grid.spacing, self.grid.indices(voxels))

    def scatterer(
        self, gamma: Interaction, alpha: Array, fields: int, tolerance: float
    ) -> Scatterer:
        """(I − DΓ)⁻¹ for the polarizabilities `alpha` (n,), to be applied to so many `fields`."""
        return Scatterer(gamma, alpha, fields, tolerance, self._backend)

    def total_fields(self, chi: Array, incident: Array, tolerance: float) -> Array:
        """The fields (r, N) on the whole grid, of χ (N,) less its faint voxels."""
        voxels = np.flatnonzero(np.abs(chi) > tolerance / 10 * np.abs(chi).max())
        if not len(voxels):
            return incident
        alpha = polarizability(chi[voxels], self.self_term).astype(np.complex64)
        size = np.abs(incident).max(axis=1, keepdims=True)
        scatterer = self.scatterer(self.interaction(voxels), alpha, len(incident), tolerance)
        inside = scatterer.total((incident[:, voxels] / size).astype(np.complex64))
        if len(voxels) == self.grid.size:
            return size * inside
        whole = self.interaction(np.arange(self.grid.size))
        moments = (self.grid.image(voxels, row.astype(np.complex64)) for row in alpha * inside)
        return incident + size * np.array([whole(row[None])[0] for row in moments])
