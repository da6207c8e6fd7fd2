"""Φ and its gradient on the sparse path, with no field of a transducer on the whole grid.

Cut an incident field e off at the grid's edge. The stencil S annihilates it except there and next
to a transducer, so r = S·e lives on those few *rim* nodes, and the total field in the grid is
M⁻¹r, with M = S − c·diag(β). By reciprocity c·Φ = r_dᵀM⁻¹r_s, less the same with no target.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from dctmc_cli.physics import Array
from dctmc_cli.physics.green import self_term
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.lattice import lattice_for
from dctmc_cli.physics.polarizability import polarizability, polarizability_slope
from dctmc_cli.physics.ports import transmission
from dctmc_cli.physics.survey import Survey

#: Beyond this many cells from a transducer, the stencil leaves under 10⁻⁵ of its field's strength.
REACH = 7


def _rim(grid: Grid, survey: Survey) -> Array:
    """A mask of the rim among the grid's nodes and one more on each side."""
    far = np.pad(np.ones(np.maximum(np.subtract(grid.shape, 2), 0), bool), 2)
    far = far[: grid.shape[0] + 2, : grid.shape[1] + 2]
    places = (survey.positions - grid.center) / grid.spacing + (np.array(grid.shape) + 1) / 2
    x, y = np.ogrid[: far.shape[0], : far.shape[1]]
    for px, py in np.unique(places, axis=0):
        rows, columns = (
            slice(max(0, int(p) - REACH), max(0, int(p) + REACH + 2)) for p in (px, py)
        )
        far[rows, columns] &= np.hypot(x[rows] - px, y[:, columns] - py) > REACH
    return ~far


class RimModel:
    """A `response.Model` for 2D grids."""

    def __init__(self, grid: Grid, survey: Survey, k: complex) -> None:
        self.self_term = self_term(k * grid.spacing, 2)
        self.lattice = lattice = lattice_for(k * grid.spacing, grid.shape)
        self.nodes = lattice.nodes(grid.indices(np.arange(grid.size)))
        rim = _rim(grid, survey)
        self.rim = lattice.nodes(np.argwhere(rim) - 1)
        near = ndimage.binary_dilation(rim, np.ones((3, 3)))[1:-1, 1:-1]
        cut = lattice.stencil.matrix(rim.shape)[rim.ravel()][:, np.pad(near, 1).ravel()]
        voxels = np.flatnonzero(near)
        # With B in units of h too, single precision cannot overflow.
        self.scale = 1.0 if survey.plane_waves else grid.spacing**-2
        self.sides = [cut @ survey.detector_rows(k, grid, voxels).T]
        if not survey.monostatic:
            self.sides.append(cut @ survey.source_rows(k, grid, voxels).T / self.scale)

    def _solve(self, alpha: Array) -> tuple[Array, Callable[[Array], Array]]:
        factors = self.lattice.factorize(self.nodes, alpha)
        return transmission(factors, self.rim, self.sides, partial(np.einsum, "nr,nr->n"))

    @cached_property
    def _empty(self) -> Array:
        return self._solve(np.zeros(len(self.nodes)))[0]

    def respond(self, chi: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        stencil, alpha = self.lattice.stencil, polarizability(chi, self.self_term)
        product, correlate = self._solve(alpha)
        if not chi.any():
            self._empty = product

        def pull(residual: Array) -> Array:
            slope = polarizability_slope(chi, self.self_term) / (1 + stencil.shift * alpha) ** 2
            return (self.scale * slope * correlate(residual.conj())[self.nodes]).conj()

        return self.scale / stencil.coupling * (product - self._empty), pull
