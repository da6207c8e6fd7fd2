"""Φ and its gradient in any 2D `Medium`: a free surface, no uniform surroundings, density, TE."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.loads import box_around, loads
from dctmc_cli.physics.medium import Medium
from dctmc_cli.physics.mesh import Mesh
from dctmc_cli.physics.ports import transmission
from dctmc_cli.physics.survey import Survey

#: The half-width, in coarse voxels, of the windowed sinc that carries an image to them.
TAPS = 6
#: The voxels around the grid that its edges and cells reach into.
MARGIN = 2


def long_waves(coarse: Array, fine: Array) -> Array:
    """The weights (coarse, fine) of a windowed sinc, for evenly spaced coordinates."""
    apart = np.subtract.outer(coarse, fine) / (coarse[1] - coarse[0])
    return np.sinc(apart) * np.cos(np.pi / 2 * np.clip(apart / TAPS, -1, 1)) ** 2


def _carried(nodes: Array, voxels: Array, spacing: float, extend: bool) -> Array:
    """The matrix (nodes, voxels) that takes an image to the mesh, along one axis."""
    step, factor = nodes[1] - nodes[0], (nodes[1] - nodes[0]) / spacing
    ends = np.rint((nodes[[0, -1]] - voxels[0]) / spacing).astype(int)
    numbers = np.arange(ends[0], ends[1] + 1)
    nearest = np.clip(numbers, 0, len(voxels) - 1)
    held = np.eye(len(voxels))[nearest] * ((nearest == numbers) | extend)[:, None]
    if factor < 1 + 1e-6:
        return held
    # The mesh takes its values for means over its own voxels, which are a little smoother.
    blur = (1 - factor**-2) / 24
    shifted = [long_waves(nodes + n * step, voxels[0] + spacing * numbers) for n in (-1, 0, 1)]
    weights = (1 - 2 * blur) * shifted[1] + blur * (shifted[0] + shifted[2])
    return weights / weights.sum(axis=1, keepdims=True) @ held


class SectionModel:
    """On a mesh `factor` times as coarse as the grid, which keeps the image's long waves."""

    def __init__(
        self, grid: Grid, survey: Survey, k: complex, medium: Medium, factor: float = 1.0
    ) -> None:
        self.shape, self.te, spacing = grid.shape, medium.te, factor * grid.spacing
        box = box_around(grid, survey, medium, spacing, MARGIN + TAPS * (factor > 1))
        self.mesh = Mesh(k, box, medium)
        self._nodes, self._sides = loads(self.mesh, box, survey, medium.surface)
        self._carry = [
            _carried(*along, grid.spacing, medium.extend)
            for along in zip(self.mesh.axes, grid.axes(), strict=True)
        ]
        self._scale = (1 if survey.plane_waves else spacing**-2) / (4 * np.pi * self.mesh.kh**2)
        surface = medium.surface
        self._echo = -survey.incident(k, surface.mirrored(survey.detectors)).T if surface else 0

    def _on_mesh(self, values: Array) -> Array:
        x, y = self._carry
        return 1 + x @ (values - 1).reshape(self.shape) @ y.T

    def _solve(self, density: Array, b: Array) -> tuple[Array, Callable[[Array], Array]]:
        factors = self.mesh.factorize(density, b)
        return transmission(factors, self._nodes, self._sides, self.mesh.products)

    @cached_property
    def _empty(self) -> Array:
        """Taking this away, and not G₀, also takes away the mesh's error beside a transducer."""
        return self._solve(*np.ones((2, *self.mesh.tree.shape)))[0]

    def respond(self, chi: Array, density: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        """Φ of χ and ρ (N,), and the map from R to JᴴR (2, N), by χ and by ρ."""
        permittivity, empty = 1 + 4 * np.pi * chi, self._empty
        rho = permittivity if self.te else np.ones(len(chi)) if density is None else density
        heavy = self._on_mesh(rho)
        product, correlate = self._solve(heavy, self._on_mesh(permittivity / rho))

        def pull(residual: Array) -> Array:
            x, y = self._carry
            by_rho, by_b = (
                self._scale * (x.T @ slope @ y).ravel()
                for slope in self.mesh.slopes(heavy, correlate(residual.conj()))
            )
            if self.te:
                return np.array([4 * np.pi * by_rho, 0 * by_rho]).conj()
            return np.array([4 * np.pi * by_b / rho, by_rho - by_b * permittivity / rho**2]).conj()

        return self._scale * (product - empty) + self._echo, pull
