"""−∇·(∇u/ρ) − k²(ε/ρ)·u on a lattice: the `Stencil`, with a density that varies from node to node.

With Δ the difference along an edge, or across both axes of a cell, and ρ̄ the mean there,

    uᵀMu = Σ_edges (Δu)²/ρ̄ − 2a Σ_cells (Δu)²/ρ̄ − Σ_nodes μ(εk²)·u²/ρ
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array
from dctmc_cli.propagators.finite_difference.dissection import Factors, Tree, cell_count
from dctmc_cli.propagators.finite_difference.stencil import LAYER, MARGIN, Stencil, stretch

#: A medium that goes on may be far faster than the background. Its absorbing layer is WIDE_LAYER
#: cells thick, and is made for the wavenumber k/FASTER.
WIDE_LAYER, FASTER = 14, 2.0
#: The axes that nodes, the two kinds of edge, and cells span.
PARTS = ((), (0,), (1,), (0, 1))


def _mean(values: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values


def _shared(values: Array, axes: tuple[int, ...]) -> Array:
    """The transpose of `_mean`."""
    return _mean(np.pad(values, [(int(axis in axes),) * 2 for axis in (0, 1)]), axes)


def _pads(medium: Medium) -> Array:
    """The cells (axes, ends) between the box and the walls."""
    pads = np.full((2, 2), MARGIN + (WIDE_LAYER if medium.background.extend else LAYER))
    if medium.background.surface:
        pads[medium.background.surface.axis, int(medium.background.surface.side < 0)] = 1
    return pads


@lru_cache(maxsize=64)
def node_count(box: tuple[int, ...], medium: Medium = Medium()) -> int:  # noqa: B008
    """The nodes that a box of voxels takes, with its absorbing layer."""
    least = np.array(box) - 1 + _pads(medium).sum(axis=1)
    return int(np.prod([cell_count(int(n)) + 1.0 for n in least]))


class Mesh:
    """Nodes at the voxels of a `box`, inside absorbing layers. A free surface is one of the walls.

    The box must start within about a cell of it. ε and ρ have the shape of the nodes.
    """

    def __init__(self, k: complex, box: Grid, medium: Medium) -> None:
        self.kh = k * box.spacing
        self.stencil, pads = Stencil.at(self.kh), _pads(medium)
        least = np.array(box.shape) - 1 + pads.sum(axis=1)
        self.tree = tree = Tree((int(least[0]), int(least[1])), self.kh)
        self.first = pads[:, 0] + (tree.cells - least) // 2
        if surface := medium.background.surface:
            spare = (tree.cells - least)[surface.axis]
            self.first[surface.axis] = pads[surface.axis, 0] + spare * (surface.side < 0)
        #: The coordinates of the nodes along each axis.
        self.axes = [
            along[0] + box.spacing * (np.arange(count) - first)
            for along, count, first in zip(box.axes(), tree.shape, self.first, strict=True)
        ]
        longest = abs(self.kh) / (FASTER if medium.background.extend else 1)
        self._lengths = [
            stretch(longest, *sizes)
            for sizes in zip(tree.cells, self.first, box.shape, strict=True)
        ]
        if surface:
            depths = surface.depth(self.axes[surface.axis]) / box.spacing
            self._lengths[surface.axis][1][-(surface.side < 0)] = np.sort(depths)[1]

    def _size(self, axes: tuple[int, ...]) -> Array:
        """The factor of each term of that part, from the stretched lengths."""
        sides = (1 / cells if n in axes else own for n, (own, cells) in enumerate(self._lengths))
        return (-1, 1, -2 * self.stencil.cross)[len(axes)] * np.outer(*sides)

    def weights(self, permittivity: Array | float, density: Array) -> list[Array]:
        """Of the terms (Δu)² on each of the `PARTS`."""
        weights = [self._size(axes) / _mean(density, axes) for axes in PARTS]
        return [weights[0] * self.stencil.mass(permittivity), *weights[1:]]

    def slopes(self, permittivity: Array, density: Array | None) -> list[Array]:
        """The derivative of the nodes' weights by ε; given a ρ, then that of each part's by ρ̄."""
        by_permittivity = self.stencil.square * self.stencil.chord(permittivity, permittivity)
        if density is None:
            return [self._size(()) * by_permittivity]
        pairs = zip(self.weights(permittivity, density), PARTS, strict=True)
        by_density = [-weight / _mean(density, axes) for weight, axes in pairs]
        return [self._size(()) * by_permittivity / density, *by_density]

    def matrix(self, weights: list[Array]) -> sparse.csr_array:
        """The sum of those terms."""
        kept = [sparse.eye_array(n) for n in self.tree.shape]
        jumps = [own.tocsr()[1:] - own.tocsr()[:-1] for own in kept]
        total = 0
        for weight, axes in zip(weights, PARTS, strict=False):
            delta = sparse.kron(*((jumps if n in axes else kept)[n] for n in (0, 1)), format="csr")
            total = total + delta.T @ sparse.diags_array(weight.ravel()) @ delta
        return sparse.csr_array(total)

    def change(self, slopes: list[Array], permittivity: Array, density: Array) -> sparse.csr_array:
        """The change of M for those changes of ε and ρ."""
        weights = [s * _mean(density, axes) for s, axes in zip(slopes[1:], PARTS, strict=False)]
        return self.matrix([slopes[0] * permittivity + sum(weights[:1]), *weights[1:]])

    def products(self, first: Array, second: Array, edges: bool) -> Array:
        """Σ Δu·Δv for two sets of fields (nodes, r): on the nodes, then perhaps the other parts."""

        def jumps(fields: Array) -> list[Array]:
            u = fields.reshape(*self.tree.shape, -1)
            if not edges:
                return [u]
            along = np.diff(u, axis=0)
            return [u, along, np.diff(u, axis=1), np.diff(along, axis=1)]

        own = jumps(first)
        pairs = zip(own, own if second is first else jumps(second), strict=True)
        return np.concatenate([np.einsum("xyr,xyr->xy", u, v).ravel() for u, v in pairs])

    def gradients(self, slopes: list[Array], products: Array) -> tuple[Array, Array]:
        """The derivatives of Σ uᵀMv by ε and by ρ at each node, from the fields' `products`."""
        parts = np.split(products, np.cumsum([slope.size for slope in slopes[1:-1]], dtype=int))
        by_density = np.zeros(self.tree.shape, complex)
        for slope, part, axes in zip(slopes[1:], parts, PARTS, strict=False):
            by_density += _shared(slope * part.reshape(slope.shape), axes)
        return slopes[0] * parts[0].reshape(self.tree.shape), by_density

    def _stiffness(self, density: Array) -> tuple[Array, Array, Array, Array]:
        """The edges' and cells' diagonal, and the rows, columns and values of each leaf's front."""
        x, y, cell = weights = self.weights(1, density)[1:]
        diagonal = sum(
            2 ** len(axes) * _shared(w, axes) for axes, w in zip(PARTS[1:], weights, strict=True)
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
        return np.asarray(diagonal), rows[live], columns[live], values

    @cached_property
    def _uniform_stiffness(self) -> tuple[Array, Array, Array, Array]:
        return self._stiffness(np.ones(self.tree.shape))

    def factorize(self, permittivity: Array | float, density: Array | None = None) -> Factors:
        uniform, front = density is None, len(self.tree.front)
        diagonal, rows, columns, values = (
            self._uniform_stiffness if density is None else self._stiffness(density)
        )

        def leaves(boxes: Array) -> Array:
            fronts = np.zeros((len(boxes), front, front), complex)
            fronts[:, rows, columns] = fronts[:, columns, rows] = values[boxes]
            return fronts

        mass = self._size(()) * self.stencil.mass(permittivity)
        return Factors(
            self.tree, leaves, (diagonal + (mass if uniform else mass / density)).ravel()
        )
