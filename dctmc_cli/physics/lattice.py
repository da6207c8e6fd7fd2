"""The sparse path: the stencil around a box of voxels, factorized once for all right-hand sides."""

import math
from functools import lru_cache

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.dissection import Factors, Tree, cell_count
from dctmc_cli.physics.stencil import LAYER, MARGIN, Stencil, stretch

#: Right-hand sides go through the factors so many at a time.
COLUMNS = 32


@lru_cache(maxsize=64)
def node_count(box: tuple[int, ...]) -> int:
    """The nodes that a box of voxels takes, with its absorbing layer."""
    return int(np.prod([cell_count(n - 1 + 2 * (LAYER + MARGIN)) + 1 for n in box]))


class Lattice:
    """Nodes at the centres of a `box` of voxels, and an absorbing layer around them."""

    def __init__(self, kh: complex, box: tuple[int, ...]) -> None:
        self.stencil = Stencil.at(kh)
        self.tree = tree = Tree(
            (box[0] - 1 + 2 * (LAYER + MARGIN), box[1] - 1 + 2 * (LAYER + MARGIN)), kh
        )
        self.first = (np.array(tree.shape) - box) // 2
        x, y = (self._strips(axis, box[axis]) for axis in (0, 1))
        self._terms = self.stencil.terms(x, y)

    def _strips(self, axis: int, count: int) -> tuple[Array, Array]:
        """Each strip of leaves' share (strips, f, f) of the second difference and the lengths."""
        side, cells = self.tree.leaf[axis], self.tree.cells[axis]
        nodes, between = stretch(abs(self.stencil.kh), cells, self.first[axis], count)
        jumps = np.diff(np.eye(side + 1), axis=0)
        second = np.einsum("ci,sc,cj->sij", jumps, 1 / between.reshape(-1, side), jumps)
        shares = np.lib.stride_tricks.sliding_window_view(nodes, side + 1)[::side]
        lengths = shares[:, None] * np.diag(np.abs(jumps).sum(axis=0) / 2)
        along = self.tree.front[:, axis]
        return second[:, along[:, None], along], lengths[:, along[:, None], along]

    def nodes(self, indices: Array) -> Array:
        """The numbers (n,) of the nodes at lattice `indices` (n, 2) from the box's corner."""
        return np.ravel_multi_index(tuple((indices + self.first).T), self.tree.shape)

    def factorize(self, nodes: Array, alpha: Array) -> Factors:
        """S − c·diag(β), for the polarizabilities `alpha` (n,) at `nodes` (n,)."""
        diagonal = np.zeros(np.prod(self.tree.shape), complex)
        diagonal[nodes] = -self.stencil.coupling * self.stencil.beta(alpha)

        def leaves(boxes: Array) -> Array:
            i, j = np.divmod(boxes, self.tree.cells[1] // self.tree.leaf[1])
            (a, b), (c, d) = self._terms
            return a[i] * b[j] + c[i] * d[j]

        return Factors(self.tree, leaves, diagonal)


lattice_for = lru_cache(maxsize=8)(Lattice)


def column_batches(count: int) -> list[slice]:
    """Two at least, for two cores. Their size must not depend on the threads, or results would."""
    size = math.ceil(count / (2 * math.ceil(count / (2 * COLUMNS))))
    return [slice(start, start + size) for start in range(0, count, size)]


class SparseSolver:
    """Total fields u = (I − ΓD)⁻¹e with the stencil's Γ, among voxels at `indices` in a `box`."""

    def __init__(self, kh: complex, box: tuple[int, ...], indices: Array, alpha: Array) -> None:
        lattice = lattice_for(kh, box)
        self.stencil, self.nodes = lattice.stencil, lattice.nodes(indices)
        self.alpha = alpha
        self.factors = lattice.factorize(self.nodes, alpha.astype(complex))

    def _solve(self, moments: Array) -> Array:
        """The rows (r, n) of c·(S − c·diag(β))⁻¹·moments, at the voxels."""
        fields = np.empty_like(moments)

        def solve(rows: slice) -> None:
            up = self.factors.condense(self.nodes, self.stencil.coupling * moments[rows].T)
            fields[rows] = self.factors.expand(up.boxes, up.solved)[self.nodes].T

        self.factors.tree.spread(solve, column_batches(len(moments)))
        return fields

    def __call__(self, incident: Array, guess: Array | None = None) -> Array:
        total = self._solve(self.stencil.beta(self.alpha) * incident)
        total += incident
        total /= 1 + self.stencil.shift * self.alpha
        return total

    def radiate(self, moments: Array) -> Array:
        """moments·Γ (r, n), if α is zero."""
        return self._solve(moments) - self.stencil.shift * moments
