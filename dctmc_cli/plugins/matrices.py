"""The paper's A, B and Γ on the whole grid, as plain arrays."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dctmc_cli.memory import check_declared_size
from dctmc_cli.model.polarizability import polarizability, susceptibility
from dctmc_cli.numerics import Array
from dctmc_cli.operator.matrices import Matrices


class PaperMatrices:
    """One frequency's Φ = A T B, with T = (I − DΓ)⁻¹D and D = diag(α), for N voxels in C order.

    `A, B, gamma = problem.matrices(0)` unpacks it. Each is computed when it is first used.

    Attributes:
        A: (detectors, N), the field at each detector of a unit source in each voxel.
        B: (N, sources), the incident fields.
        gamma: (N, N), the field at one voxel of a unit source in another; 0 on the diagonal.
        self_term: s, that source's field in its own voxel.
    """

    def __init__(self, matrices: Matrices) -> None:
        self._matrices, self._voxels = matrices, np.arange(matrices.grid.size)
        self._interaction, self.self_term = matrices.interaction(self._voxels), matrices.self_term

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.gamma))

    @cached_property
    def A(self) -> Array:
        return self._matrices.detector_rows(self._voxels)

    @cached_property
    def B(self) -> Array:
        return self._matrices.source_rows(self._voxels).T

    @cached_property
    def gamma(self) -> Array:
        check_declared_size("Γ", self._voxels.size**2, cure="apply it with `radiate`")
        return self._interaction.matrix_like(np.empty(0, complex))

    def radiate(self, sources: Array) -> Array:
        """sources·Γ by FFT, for `sources` (count, N) and in their precision. Γ is symmetric."""
        return self._interaction(sources.astype(np.result_type(sources, np.complex64), copy=False))

    def polarizability(self, chi: Array) -> Array:
        """α = χ/(1 − sχ)."""
        return polarizability(chi, self.self_term)

    def susceptibility(self, alpha: Array) -> Array:
        """χ = α/(1 + sα)."""
        return susceptibility(alpha, self.self_term)

    def total_fields(self, chi: Array, tolerance: float = 0.0) -> Array:
        """(I − ΓD)⁻¹B/(1 − sχ) (N, sources): the fields u in the target, with Φ = A·diag(χ)·u."""
        alpha = self.polarizability(np.ravel(chi))
        solver = self._matrices.scatterer(self._interaction, alpha, self.B.shape[1], tolerance)
        return (solver.total(self.B.T) * (1 + self.self_term * alpha)).T
