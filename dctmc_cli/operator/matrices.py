"""The matrices of Φ = A T B, for the methods that work on them and not on products alone."""

from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.transducers import Transducers
from dctmc_cli.model.polarizability import polarizability
from dctmc_cli.model.tissue import Diffuse
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.diffusion.lattice import Coupling
from dctmc_cli.propagators.maxwell.interaction import TensorInteraction
from dctmc_cli.propagators.maxwell.kernel import tensor_of
from dctmc_cli.propagators.volume_integral.interaction import Coupled, Interaction
from dctmc_cli.propagators.volume_integral.scatterer import Scatterer

__all__ = ["Coupled", "Matrices", "Scatterer"]


class Matrices:
    """Of one frequency, each on the numbered voxels (n,) that it is asked for."""

    #: A voxel has one column in A and in Γ for each of the field's `components`, one after another.
    components = 1

    def __init__(self, setting: Setting) -> None:
        self.grid, self.survey, self.background = setting.grid, setting.survey, setting.background
        self.self_term, self._backend = self.background.self_term(self.grid), setting.backend

    def detector_rows(self, voxels: Array) -> Array:
        """A (detectors, n)."""
        return self.survey.detector_rows(self.background, self.grid, voxels)

    def source_rows(self, voxels: Array) -> Array:
        """Bᵀ (sources, n)."""
        return self.survey.source_rows(self.background, self.grid, voxels)

    def interaction(self, voxels: Array) -> Coupled:
        """Γ (n, n)."""
        return Interaction(self.background.k * self.grid.spacing, self.grid.indices(voxels))

    def scatterer(self, gamma: Coupled, alpha: Array, fields: int, tolerance: float) -> Scatterer:
        """(I − DΓ)⁻¹ for polarizabilities `alpha` (n,). `fields` counts the right-hand sides."""
        return Scatterer(gamma, alpha, fields, tolerance, self._backend)

    def add_scattered(self, chi: Array, fields: Array, tolerance: float) -> None:
        """Turn incident `fields` (r, N) into the total ones of χ (N,), less its faint voxels."""
        voxels = np.flatnonzero(np.abs(chi) > tolerance / 10 * np.abs(chi).max())
        if not len(voxels):
            return
        alpha = polarizability(chi[voxels], self.self_term).astype(np.complex64)
        size = np.abs(fields).max(axis=1, keepdims=True)
        scatterer = self.scatterer(self.interaction(voxels), alpha, len(fields), tolerance)
        inside = scatterer.total((fields[:, voxels] / size).astype(np.complex64))
        whole = self.interaction(np.arange(self.grid.size))
        for field, scale, own in zip(fields, size, inside, strict=True):
            if len(voxels) < self.grid.size:
                field += scale * whole(self.grid.image(voxels, alpha * own)[None])[0]
            field[voxels] = scale * own


class DiffuseMatrices(Matrices):
    """Γ has the tissue's walls in it."""

    def interaction(self, voxels: Array) -> Coupled:
        assert isinstance(self.background, Diffuse)
        return Coupling(self.background, self.grid, voxels)


class VectorMatrices(Matrices):
    """With three columns to a voxel. V is diagonal, and the same for the three."""

    components = 3

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.self_term, self._setting = tensor_of(setting, complex).self_term, setting
        self._backend = replace(setting.backend, forced=None)

    def _rows(self, side: Transducers, voxels: Array) -> Array:
        points, nearest = self.grid.points()[voxels], self.grid.spacing / 2
        return side.electric_field(self.background.k, points, nearest).reshape(len(side), -1)

    def detector_rows(self, voxels: Array) -> Array:
        return self._rows(self.survey.receivers, voxels) / self.survey.receivers.unit(self.grid)

    def source_rows(self, voxels: Array) -> Array:
        return self._rows(self.survey.emitters, voxels)

    def interaction(self, voxels: Array) -> Coupled:
        return TensorInteraction(self._setting, voxels)
