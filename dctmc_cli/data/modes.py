"""One frequency's problem on a set of voxels, in the singular bases of A and B."""

from functools import cached_property

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.singular_basis import singular_bases
from dctmc_cli.model.polarizability import polarizability
from dctmc_cli.numerics import Array
from dctmc_cli.operator.matrices import Scatterer


class Modes:
    """Φ ≈ scale·U_A·core·U_Bᵀ, and the model's core (r_A, r_B) is detector.rows·T·source.rowsᵀ."""

    def __init__(
        self, frequency: FrequencyData, voxels: Array, cut: float, slack: float = 0.0
    ) -> None:
        self.frequency, self.matrices = frequency, frequency.operator.within(slack).matrices()
        self.detector, self.source = singular_bases(self.matrices, voxels, cut)
        self.scale = self.detector.scale * self.source.scale
        self.gamma = self.matrices.interaction(voxels)
        self._fields = len(self.detector.sigma) + len(self.source.sigma)

    def project(self, data: Array) -> Array:
        """The core of a matrix (detectors, sources)."""
        return self.detector.basis.conj().T @ data @ self.source.basis.conj() / self.scale

    def expand(self, core: Array) -> Array:
        """The matrix (detectors, sources) of a core."""
        return self.detector.basis @ (self.scale * core) @ self.source.basis.T

    def single_scattering(self, chi: Array) -> Array:
        """A·diag(χ)·B (detectors, sources), for χ (n,)."""
        diagonal = np.repeat(chi, self.matrices.components)
        return self.expand((self.detector.rows * diagonal) @ self.source.rows.T)

    @cached_property
    def core(self) -> Array:
        """The core of the data: filled where they can be, and otherwise with zeros in the gaps."""
        filled = self.frequency.filled
        return self.project(filled.data if filled else self.frequency.field)

    @cached_property
    def outside(self) -> float:
        """The energy of complete data that no T-matrix on these voxels reaches."""
        return float(np.linalg.norm(self.frequency.field - self.expand(self.core)) ** 2)

    def masked_residual(self, model: Array) -> Array:
        """Φ − model (detectors, sources) for the model's core, zero where not measured."""
        return self.frequency.field - self.frequency.mask * self.expand(model)

    def residual_energy(self, model: Array) -> float:
        """‖Φ − model‖² over the measured pairs, for the model's core."""
        if self.frequency.complete:
            return float((self.scale * np.linalg.norm(self.core - model)) ** 2 + self.outside)
        return float(np.linalg.norm(self.masked_residual(model)) ** 2)

    def scatterer(self, chi: Array, tolerance: float) -> Scatterer:
        """The voxels with susceptibility `chi` (n,), for the modes of both sides to fall on."""
        alpha = polarizability(chi, self.matrices.self_term)
        return self.matrices.scatterer(self.gamma, alpha, self._fields, tolerance)

    def noise_share(self, sigma: float, floors: tuple[float, float]) -> float:
        """The share of the weighted data's energy that noise of RMS `sigma` makes up."""
        left, right = self.detector.weights(floors[0]) ** 2, self.source.weights(floors[1]) ** 2
        noise = (sigma / self.scale) ** 2 * left.sum() * right.sum()
        return float(noise / (left @ np.abs(self.core) ** 2 @ right))
