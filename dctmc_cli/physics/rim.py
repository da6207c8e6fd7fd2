"""Φ and its gradient on the sparse path, with no field of a transducer on the whole grid.

Cut an incident field e off at the grid's edge. The stencil S annihilates it except there and next
to a transducer, so r = S·e lives on those few *rim* nodes, and the total field in the grid is
M⁻¹r, with M = S − c·diag(β). By reciprocity c·Φ = r_dᵀM⁻¹r_s, less the same with no target. That
takes only the way up through the factors, and only through the boxes on the rim.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from dctmc_cli.physics import Array
from dctmc_cli.physics.dissection import Condensed, Factors
from dctmc_cli.physics.green import self_term
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.lattice import column_batches, lattice_for
from dctmc_cli.physics.polarizability import polarizability, polarizability_slope
from dctmc_cli.physics.survey import Survey

#: Beyond this many cells from a transducer, the stencil leaves under 10⁻⁵ of its field's strength.
REACH = 7
#: Modes of a residual below this share of the strongest are left out of its gradient.
FAINT = 1e-4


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


def _factored(weights: Array, sides: int) -> list[Array]:
    """P and Q with W = PQᵀ, of as few columns as will do. Each column costs one way down.

    With one side only W's symmetric part counts, and that is QQᵀ (Takagi's factorization).
    """
    if sides == 2:
        left, singular, right = linalg.svd(weights, full_matrices=False)
        kept = singular >= FAINT * singular[0]
        return [(left * singular)[:, kept], right[kept].T]
    even, n = (weights + weights.T) / 2, len(weights)
    real = np.block([[even.real, even.imag], [even.imag, -even.real]])
    values, vectors = (part[..., n:] for part in np.linalg.eigh(real))
    return [
        ((vectors[:n] + 1j * vectors[n:]) * np.sqrt(np.abs(values)))[
            :, values >= FAINT * values[-1]
        ]
    ]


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

    def _way_up(self, factors: Factors, side: Array) -> Condensed:
        parts = factors.tree.spread(
            lambda columns: factors.condense(self.rim, side[:, columns]),
            column_batches(side.shape[1]),
        )
        loads, solved = (np.hstack([getattr(p, way) for p in parts]) for way in ("loads", "solved"))
        return Condensed(parts[0].boxes, loads, solved)

    def _solve(self, alpha: Array) -> tuple[Array, Callable[[Array], Array]]:
        """r_dᵀM⁻¹r_s, and a function of W (detectors, sources) that gives Σ W_ds u_d u_s (N,)."""
        factors = self.lattice.factorize(self.nodes, alpha)
        sides = [self._way_up(factors, side) for side in self.sides]
        boxes, solved = sides[0].boxes, [side.solved.astype(np.complex64) for side in sides]

        def correlate(weights: Array) -> Array:
            mixed = [
                z @ mixing.astype(z.dtype)
                for z, mixing in zip(solved, _factored(weights, len(solved)), strict=True)
            ]

            def batch(columns: slice) -> Array:
                fields = [factors.expand(boxes, np.ascontiguousarray(z[:, columns])) for z in mixed]
                return np.einsum("nr,nr->n", fields[0], fields[-1])

            parts = factors.tree.spread(batch, column_batches(mixed[0].shape[1]))
            return np.sum(parts, axis=0)[self.nodes]

        return sides[0].loads.T @ sides[-1].solved, correlate

    @cached_property
    def _empty(self) -> Array:
        return self._solve(np.zeros(len(self.nodes)))[0]

    def respond(self, chi: Array, tolerance: float) -> tuple[Array, Callable[[Array], Array]]:
        stencil, alpha = self.lattice.stencil, polarizability(chi, self.self_term)
        product, correlate = self._solve(alpha)
        if not chi.any():
            self._empty = product

        def pull(residual: Array) -> Array:
            size = np.abs(residual).max() or 1.0
            slope = polarizability_slope(chi, self.self_term) / (1 + stencil.shift * alpha) ** 2
            return (self.scale * size * slope * correlate(residual.conj() / size)).conj()

        return self.scale / stencil.coupling * (product - self._empty), pull
