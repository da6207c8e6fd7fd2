"""The stencil as a stand-in for Γ, for the steps that need whole fields on a set of voxels."""

from functools import lru_cache

import numpy as np

from dctmc_cli.model.green import self_term
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.polarizability import susceptibility
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.finite_difference.mesh import Mesh


@lru_cache(maxsize=8)
def _mesh(kh: complex, box: tuple[int, ...]) -> Mesh:
    return Mesh(kh, Grid(box, 1.0, (0.0, 0.0)), Medium())


class SparseSolver:
    """Total fields u = (I − ΓD)⁻¹e, among voxels at `indices` (n, 2) in a `box`.

    A voxel's induced source is (μ − μ₀)/c times the stencil's field, and α times u.
    """

    def __init__(self, kh: complex, box: tuple[int, ...], indices: Array, alpha: Array) -> None:
        mesh, self._s = _mesh(kh, box), self_term(kh, 2)
        self.stencil = stencil = mesh.stencil
        self.nodes = np.ravel_multi_index(tuple((indices + mesh.first).T), mesh.tree.shape)
        chi, permittivity = susceptibility(alpha + 0j, self._s), np.ones(mesh.tree.shape, complex)
        permittivity.flat[self.nodes] = 1 + 4 * np.pi * chi
        gain = stencil.chord(1, 1 + 4 * np.pi * chi) / stencil.chord(1, 1)
        self._strength, self._ratio = gain * chi, gain * (1 - self._s * chi)
        self.factors = mesh.factorize(permittivity)

    def _solve(self, moments: Array) -> Array:
        """The rows (r, n) of c·M⁻¹·moments, at the voxels."""
        return self.stencil.coupling * self.factors.solve(self.nodes, moments.T, self.nodes).T

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        return self._ratio * (incident + self._solve(self._strength * incident))

    def radiate(self, moments: Array) -> Array:
        """moments·Γ (r, n), if α is zero. The shift makes the two agree in second order of χ."""
        step = 1e-5
        bend = (self.stencil.chord(1, 1 + 4 * np.pi * step) / self.stencil.chord(1, 1) - 1) / step
        return self._solve(moments) - (self._s - bend) * moments
