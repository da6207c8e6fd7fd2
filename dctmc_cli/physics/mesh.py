"""−∇·(∇u/ρ) − k²b·u on a lattice, as nine points with coefficients that vary from node to node.

With Δ the difference along an edge, or across both axes of a cell, and a bar for the mean there,

    uᵀMu = Σ_edges (1/ρ̄ + βk²·b̄)(Δu)² − Σ_cells (2a/ρ̄ + β²k²·b̄)(Δu)² − k² Σ_nodes b·u²

This is Numerov's scheme, of fourth order at any speed, with a and β moved from 1/12 so that the
background's wavenumber is exact. M is symmetric, and linear in b.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dctmc_cli.physics import Array
from dctmc_cli.physics.dissection import Factors, Tree, cell_count
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.medium import Medium
from dctmc_cli.physics.stencil import LAYER, MARGIN, on_circle, stretch

#: A medium that goes on may be far faster than the background. Its layer is so many cells thick,
#: and is made for waves that many times as long.
WIDE_LAYER, FASTER = 14, 2.0
#: The axes that nodes, the two kinds of edge, and cells span.
PARTS = ((), (0,), (1,), (0, 1))


@dataclass(frozen=True)
class Scheme:
    """a, β, and the `gain` of M's symbol over K² − k² at the background's wavenumber."""

    cross: complex
    mass: complex
    gain: complex
    #: The share of that gain which the two factors 1 − β·4 sin²(K/2) of the mass do not give.
    rest: complex

    @classmethod
    def at(cls, kh: complex) -> "Scheme":
        square = kh**2
        # For long waves the fit is all round-off, and its limit is exact enough.
        if abs(kh) < 0.03:
            return cls(1 / 12, 1 / 12, 1 - square / 12, 1)
        total, product = on_circle(square)
        edge, cell = np.linalg.solve(np.column_stack([total, -product / 2]), [square] * 2)
        mass, step = (edge - 1) / square, 1e-2 * abs(square)
        ends = [np.dot([edge, -cell / 2], on_circle(square + n * step)) for n in (-1, 1)]
        gain = np.mean(ends[1] - ends[0]) / (2 * step)
        rest = gain / np.mean(1 - mass * total + mass**2 * product / 2)
        return cls((cell - square * mass**2) / 2, mass, gain, rest)


def _mean(values: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values


def _shared(values: Array, axes: tuple[int, ...]) -> Array:
    """The transpose of `_mean`."""
    return _mean(np.pad(values, [(int(axis in axes),) * 2 for axis in (0, 1)]), axes)


def _pads(medium: Medium) -> Array:
    """The cells (axes, ends) between the box and the walls."""
    pads = np.full((2, 2), MARGIN + (WIDE_LAYER if medium.extend else LAYER))
    if medium.surface:
        pads[medium.surface.axis, int(medium.surface.side < 0)] = 1
    return pads


def mesh_nodes(box: Grid, medium: Medium) -> int:
    least = np.array(box.shape) - 1 + _pads(medium).sum(axis=1)
    return int(np.prod([cell_count(int(n)) + 1.0 for n in least]))


class Mesh:
    """Nodes at the voxels of a `box`, inside absorbing layers. A free surface is one of the walls.

    The box must start within about a cell of it.
    """

    def __init__(self, k: complex, box: Grid, medium: Medium) -> None:
        self.kh = k * box.spacing
        self.scheme, pads = Scheme.at(self.kh), _pads(medium)
        least = np.array(box.shape) - 1 + pads.sum(axis=1)
        self.tree = tree = Tree((int(least[0]), int(least[1])), self.kh)
        self.first = pads[:, 0] + (tree.cells - least) // 2
        if surface := medium.surface:
            spare = (tree.cells - least)[surface.axis]
            self.first[surface.axis] = pads[surface.axis, 0] + spare * (surface.side < 0)
        #: The coordinates of the nodes along each axis.
        self.axes = [
            along[0] + box.spacing * (np.arange(count) - first)
            for along, count, first in zip(box.axes(), tree.shape, self.first, strict=True)
        ]
        longest = abs(self.kh) / (FASTER if medium.extend else 1)
        self._lengths = [
            stretch(longest, *sizes)
            for sizes in zip(tree.cells, self.first, box.shape, strict=True)
        ]
        if surface:
            depths = surface.depth(self.axes[surface.axis]) / box.spacing
            self._lengths[surface.axis][1][-(surface.side < 0)] = np.sort(depths)[1]
        self._sizes = [
            np.outer(
                *(1 / cells if n in axes else own for n, (own, cells) in enumerate(self._lengths))
            )
            for axes in PARTS
        ]
        square, mass = self.kh**2, self.scheme.mass
        self._stiff = 0, 1, 1, -2 * self.scheme.cross
        self._heavy = -square, square * mass, square * mass, -square * mass**2

    def empty(self) -> sparse.csr_array:
        """M for the uniform background."""
        operators = []
        for own, cells in self._lengths:
            jumps = sparse.eye_array(len(cells), len(own), k=1) - sparse.eye_array(
                len(cells), len(own)
            )
            operators.append(
                (sparse.diags_array(own), jumps.T @ sparse.diags_array(1 / cells) @ jumps)
            )
        return sum(
            (stiff + heavy)
            * sparse.kron(*(pair[n in axes] for n, pair in enumerate(operators)), format="csr")
            for axes, stiff, heavy in zip(PARTS, self._stiff, self._heavy, strict=True)
        )

    def factorize(self, density: Array, b: Array) -> Factors:
        """M, for ρ and b in the shape of the nodes."""
        node, x, y, cell = weights = [
            size * (stiff / _mean(density, axes) + heavy * _mean(b, axes))
            for axes, size, stiff, heavy in zip(
                PARTS, self._sizes, self._stiff, self._heavy, strict=True
            )
        ]
        diagonal = node + sum(
            2 ** len(axes) * _shared(w, axes)
            for axes, w in zip(PARTS[1:], weights[1:], strict=True)
        )
        # Each cell owns its two diagonals, and the two edges that meet at its first corner.
        links = {
            ((0, 0), (1, 0)): (-x - 2 * _shared(cell, (1,)))[:, :-1],
            ((0, 0), (0, 1)): (-y - 2 * _shared(cell, (0,)))[:-1],
            ((0, 0), (1, 1)): cell,
            ((1, 0), (0, 1)): cell,
        }
        (nx, ny), front = self.tree.leaf, self.tree.front
        place = np.full((nx + 1, ny + 1), -1)
        place[tuple(front.T)] = np.arange(len(front))
        rows, columns = (
            np.concatenate([place[i : i + nx, j : j + ny].ravel() for i, j in ends])
            for ends in zip(*links, strict=True)
        )
        blocks = [v.reshape(len(cell) // nx, nx, -1, ny).swapaxes(1, 2) for v in links.values()]
        live = (rows >= 0) & (columns >= 0)
        values = np.hstack([block.reshape(-1, nx * ny) for block in blocks])[:, live]
        rows, columns = rows[live], columns[live]

        def leaves(boxes: Array) -> Array:
            fronts = np.zeros((len(boxes), len(front), len(front)), complex)
            fronts[:, rows, columns] = fronts[:, columns, rows] = values[boxes]
            return fronts

        return Factors(self.tree, leaves, diagonal.ravel())

    def products(self, first: Array, second: Array) -> Array:
        """Σ Δu·Δv for two sets of fields (nodes, r), on each of the `PARTS`, end to end."""

        def jumps(fields: Array) -> list[Array]:
            u = fields.reshape(*self.tree.shape, -1)
            along = np.diff(u, axis=0)
            return [u, along, np.diff(u, axis=1), np.diff(along, axis=1)]

        own = jumps(first)
        pairs = zip(own, own if second is first else jumps(second), strict=True)
        return np.concatenate([np.einsum("xyr,xyr->xy", u, v).ravel() for u, v in pairs])

    def slopes(self, density: Array, products: Array) -> tuple[Array, Array]:
        """The derivatives of −Σ uᵀMv by ρ and by b at each node, from the fields' `products`."""
        parts = np.split(products, np.cumsum([size.size for size in self._sizes])[:-1])
        by_density, by_b = np.zeros((2, *self.tree.shape), complex)
        for n, (axes, size) in enumerate(zip(PARTS, self._sizes, strict=True)):
            product = size * parts[n].reshape(size.shape)
            by_density += _shared(self._stiff[n] * product / _mean(density, axes) ** 2, axes)
            by_b -= _shared(self._heavy[n] * product, axes)
        return by_density, by_b
