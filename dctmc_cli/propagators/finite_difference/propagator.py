"""Φ and its derivatives in any 2D `Medium`, with no field of a transducer on the whole grid.

Each transducer is a load r on a few nodes. By reciprocity c·Φ = r_dᵀM⁻¹r_s, less the same with no
target, and its change is −u_dᵀ·δM·u_s, with u = M⁻¹r.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dctmc_cli.model.green import self_term
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.polarizability import polarizability
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.propagators.base import Propagator, Setting
from dctmc_cli.propagators.finite_difference.dissection import column_batches
from dctmc_cli.propagators.finite_difference.loads import box_around, loads
from dctmc_cli.propagators.finite_difference.mesh import Mesh
from dctmc_cli.propagators.finite_difference.transmission import transmission

#: The half-width, in coarse voxels, of the windowed sinc that carries an image to them.
TAPS = 6
#: A frequency gets a mesh of its own if that is this much coarser, and the grid is this large.
COARSER, WORTH_COARSENING = 1.25, 10_000
#: Such a mesh keeps k·h under this in a medium that goes on, which may be slower than stated.
COARSEST_MESH = 0.7


def _carried(nodes: Array, voxels: Array, spacing: float, extend: bool) -> sparse.csr_array:
    """The matrix (nodes, voxels) that takes an image's long waves to the mesh, along one axis."""
    ends = np.rint((nodes[[0, -1]] - voxels[0]) / spacing).astype(int)
    numbers = np.arange(ends[0], ends[1] + 1)
    nearest = np.clip(numbers, 0, len(voxels) - 1)
    held = sparse.diags_array(1.0 * ((nearest == numbers) | extend))
    held = held @ sparse.eye_array(len(voxels), format="csr")[nearest]
    if len(numbers) == len(nodes):
        return held
    apart = np.subtract.outer(nodes, voxels[0] + spacing * numbers) / (nodes[1] - nodes[0])
    weights = np.sinc(apart) * np.cos(np.pi / 2 * apart / TAPS) ** 2 * (np.abs(apart) < TAPS)
    return sparse.csr_array(weights / weights.sum(axis=1, keepdims=True)) @ held


def coarsening(at: Setting) -> float:
    """No frequency needs more nodes to a wavelength than the highest has on the user's grid."""
    grid, medium, band = at.grid, at.medium, at.background.at(at.highest).band
    top = band if medium.scalar else min(band, COARSEST_MESH / grid.spacing)
    factor = min(top / at.background.band, min(grid.shape) / (4 * TAPS))
    around = Grid(tuple(n + int(2 * TAPS * factor) for n in grid.shape), grid.spacing, grid.center)
    # A mean of ρ is right only across an interface, and the wave is finer beside a transducer.
    barred = (
        medium.te or medium.dense or (medium.scalar and around.holds(at.survey.positions).any())
    )
    wanted = at.backend.slack == np.inf and factor >= COARSER and grid.size >= WORTH_COARSENING
    return factor if wanted and not barred else 1.0


class Discretisation:
    """On a mesh `factor` times as coarse as the grid."""

    def __init__(self, at: Setting, factor: float = 1.0) -> None:
        grid, survey, medium = at.grid, at.survey, at.medium
        self.shape, self.te = grid.shape, medium.te
        box = box_around(grid, survey, medium, factor * grid.spacing, TAPS // 2 * (factor > 1))
        self.mesh = Mesh(at.k, box, medium)
        self.nodes, self.sides = loads(self.mesh, box, survey, medium)
        self._carry = [
            _carried(*along, grid.spacing, medium.background.extend)
            for along in zip(self.mesh.axes, grid.axes(), strict=True)
        ]
        self._scale = survey.emitters.unit(box) / self.mesh.stencil.coupling
        self._echo, self._empty = 0, np.empty(0)
        if surface := medium.background.surface:
            images = survey.receivers.read(
                lambda p: survey.emitters.field(at.k, surface.mirrored(p))
            )
            self._echo = -images.T

    def _on_mesh(self, values: Array) -> Array:
        x, y = self._carry
        return (y @ (x @ values.reshape(self.shape)).T).T

    def linearize(self, chi: Array, density: Array | None, exact: bool) -> Derivatives:
        mesh, permittivity = self.mesh, 1 + 4 * np.pi * self._on_mesh(chi)
        heavy = (
            permittivity if self.te else None if density is None else 1 + self._on_mesh(density - 1)
        )
        multiply = partial(mesh.products, edges=heavy is not None)
        blank = heavy is None and not chi.any()
        # Taking this away, and not G₀, also takes away the mesh's error beside a transducer.
        if not self._empty.size and not blank:
            self._empty = transmission(mesh.factorize(1), self.nodes, self.sides, multiply, exact)[
                0
            ]
        factors = mesh.factorize(permittivity, heavy)
        product, correlate = transmission(factors, self.nodes, self.sides, multiply, exact)
        self._empty = product if blank else self._empty

        def jvp(step: Array) -> Array:
            changes = 4 * np.pi * self._on_mesh(step[0]), self._on_mesh(step[1].real)
            slopes, everywhere = mesh.slopes(permittivity, heavy), np.arange(permittivity.size)
            change, parts = mesh.change(slopes, changes[0], changes[not self.te]), []
            for shots in column_batches(product.shape[1]):
                fields = factors.solve(self.nodes, self.sides[-1][:, shots], everywhere)
                parts.append(factors.solve(everywhere, change @ fields, self.nodes))
            return -self._scale * (self.sides[0].T @ np.hstack(parts))

        def vjp(residual: Array) -> Array:
            x, y = self._carry
            gradients = mesh.gradients(mesh.slopes(permittivity, heavy), correlate(residual.conj()))
            by_permittivity, by_rho = (
                -self._scale * (y.T @ (x.T @ g).T).T.ravel() for g in gradients
            )
            by_chi = 4 * np.pi * (by_permittivity + self.te * by_rho)
            return np.array([by_chi.conj(), by_rho.real * (not self.te)])

        return Derivatives(self._scale * (product - self._empty) + self._echo, jvp, vjp)


class FiniteDifference(Propagator):
    direct = has_matrices = True

    @classmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        grid, backend, kh = setting.grid, setting.backend, setting.kh
        # Other fields than χ's are fitted on the voxels' model, and so are simulated on it too.
        if not setting.survey.has_matrix or "chi" not in setting.medium.parametrisation.names:
            return False
        if grid.ndim != 2 or not setting.medium.scalar or backend.forced:
            return grid.ndim == 2 and (backend.forced == "sparse" or not setting.medium.scalar)
        if chi is None:
            return backend.slack == np.inf and backend.has_stencil(kh, grid.shape)
        if not len(voxels := np.flatnonzero(chi)):
            return False
        # An image that was fitted with the stencil is simulated with it, even where LU is quicker.
        if backend.slack == np.inf and backend.has_stencil(kh, grid.shape):
            return True
        alpha, shots = polarizability(chi[voxels], self_term(kh, 2)), len(setting.survey.sources)
        return backend.path(kh, grid.around(voxels)[0].shape, alpha, shots, tolerance) == "sparse"

    @cached_property
    def _discretisation(self) -> Discretisation:
        return Discretisation(self.setting, coarsening(self.setting))

    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        return self._discretisation.linearize(chi, density, tolerance < SINGLE_PRECISION_TOLERANCE)

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        """Never on a coarser mesh. Where there is slack, only the target's own box is meshed."""
        at = self.setting
        if at.medium.scalar and at.backend.slack and chi.any():
            box, window = at.grid.around(np.flatnonzero(chi))
            at, chi = replace(at, grid=box), chi.reshape(at.grid.shape)[window].ravel()
        return Discretisation(at).linearize(chi, density, False).value
