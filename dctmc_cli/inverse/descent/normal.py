"""The Gauss-Newton normal equations JᴴJ δ = Jᴴr, without the Jacobian J."""

import itertools
import math
import operator
import weakref
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dctmc_cli.inverse.descent.objectives import Term
from dctmc_cli.inverse.descent.preconditioner import Preconditioner
from dctmc_cli.numerics import Array, Map, namespace
from dctmc_cli.numerics.arrays import beside, column_dots, contiguous, fetched, like, on_host
from dctmc_cli.numerics.linalg import Cholesky, column_energy, gram, symmetric_product
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.problem import Problem

#: An inexact step is enough: the next one starts from a new linearization anyway.
CG_STEPS = 20
#: The fields of BLOCK voxels stay in the cache.
BLOCK = 2048


class NormalEquations:
    """JᴴJ = Σ w (leftᴴleft) ⊙ (rightᴴright) and Jᴴr = Σ w diag(leftᴴ·residual·conj(right)).

    Vectors are the real `Unknowns` of the voxels. That Hadamard product is formed, as
    `matrix`, if it fits and is quicker than `products` multiplications through the factors. It is
    `exact` for complete data, and a preconditioner where pairs are missing. Without it, products
    run in single precision if `single`. The factors and the matrix are on the operator's device,
    and the vectors on the host.
    """

    def __init__(
        self,
        terms: list[tuple[float, Term]],
        problem: Problem,
        voxels: Array,
        single: bool = False,
        products: int = 300,
    ) -> None:
        self.unknowns = own = problem.unknowns.on(voxels)
        self.voxels, put = voxels, problem.operator.device.put
        #: A vector field has three columns to a voxel.
        self._components = terms[0][1].left.shape[1] // len(voxels)
        diagonal = sum(
            w * t.fraction * column_energy(t.left) * column_energy(t.right) for w, t in terms
        )
        self.diagonal = np.tile(self._by_voxel(np.asarray(diagonal)), own.parts)
        terms = [(w, replace(t, left=put(t.left), right=put(t.right))) for w, t in terms]
        parts = [w * _back_project(t.left, t.right, t.residual) for w, t in terms]
        self.gradient = own.split(self._by_voxel(np.sum(parts, axis=0)))
        n, unknowns = terms[0][1].left.shape[1], len(self.gradient)
        ranks = [term.residual.shape for _, term in terms]
        # In floating-point operations, with allowances for the passes over memory.
        forming = n**2 * sum(4 * (p + q) + 600 for p, q in ranks) + 2 * unknowns**3
        applying = products * n * sum(8 * p * q + 3000 for p, q in ranks)
        dense = unknowns <= problem.limits.unknowns and forming < max(applying, 3e10)
        dense &= self._components == 1
        self.matrix = _hadamard(terms, own.constraint.real) if dense else None
        self.exact = dense and all(term.restrict is None for _, term in terms)
        indices = problem.grid.indices(voxels)
        # A plain reference would be a cycle, and keep the factors until the next collection.
        self._preconditioner = Preconditioner(weakref.proxy(self), self.diagonal, indices)
        # Forward solves pay for the support's bounding box, and these products only for the
        # support: the sparser it is, the more of them a linearization is worth.
        self._steps = int(CG_STEPS * min(np.prod(np.ptp(indices, axis=0) + 1) / n, 10))
        self._dtype: Any = np.complex64 if single and not dense else np.complex128
        self._terms = [
            (
                w,
                replace(
                    t,
                    left=contiguous(put(t.left, self._dtype)),
                    right=contiguous(put(t.right, self._dtype)),
                ),
            )
            for w, t in ([] if self.exact else terms)
        ]

    def _by_voxel(self, columns: Array) -> Array:
        return columns.reshape(-1, self._components).sum(axis=1)

    def __call__(self, unknowns: Array) -> Array:
        """JᴴJ times the unknowns."""
        if self.exact and self.matrix is not None:
            return symmetric_product(self.matrix, unknowns)
        size = np.abs(unknowns).max() or 1.0
        change = self.unknowns.joined(unknowns / size).astype(self._dtype)
        change = np.repeat(change, self._components)
        product = np.zeros(len(change), complex)
        for weight, term in self._terms:
            product += weight * size * _there_and_back(term, change).astype(complex)
        return self.unknowns.split(self._by_voxel(product))

    def _cholesky(self, extra: sparse.csr_array, free: Array) -> Cholesky:
        assert self.matrix is not None
        matrix, entries = self.matrix, extra.tocoo()
        if free.all():
            system = namespace(matrix).asarray(matrix, copy=True)
        else:
            system = matrix[tuple(beside(kept, matrix) for kept in np.ix_(free, free))]
        rows, columns, values = (beside(own, matrix) for own in (*entries.coords, entries.data))
        system[rows, columns] += values
        return Cholesky(system)

    def solve(
        self, extra: sparse.csr_array, free: Array, right: Array, guess: Array | None
    ) -> Array:
        """(JᴴJ + extra)δ = right on the `free` unknowns, by Cholesky or conjugate gradients."""
        precondition: Map
        extra = extra if free.all() else extra[free][:, free]
        if self.matrix is not None:
            precondition = self._cholesky(extra, free).solve
            if self.exact:
                return precondition(right)
        else:
            precondition = self._preconditioner.inverse(extra, free)

        def multiply(vector: Array) -> Array:
            unknowns = np.zeros(len(free))
            unknowns[free] = vector
            return self(unknowns)[free] + extra @ vector

        system = LinearOperator(extra.shape, multiply, dtype=float)
        inverse = LinearOperator(extra.shape, precondition, dtype=float)
        return cg(system, right, guess, rtol=1e-4, maxiter=self._steps, M=inverse)[0]

    def degrees(self, extra: sparse.csr_array) -> float:
        """tr((JᴴJ + extra)⁻¹JᴴJ): from the dense matrix, or else from one seeded probe."""
        free = np.ones(len(self.gradient), bool)
        if self.matrix is not None:
            lower = sparse.tril(extra, format="coo")
            twice = np.where(lower.row == lower.col, 1, 2)
            inverse = self._cholesky(extra, free).inverse_at(lower.row, lower.col)
            return len(free) - float(np.sum(twice * lower.data * inverse))
        # A probe among the data, not the unknowns, keeps the operator symmetric and the
        # variance low.
        random = np.random.default_rng(0)
        probe = np.zeros(len(free))
        for weight, term in self._terms:
            left, right, restrict = term.left, term.right, term.restrict
            core = random.standard_normal((left.shape[0], 2 * right.shape[0])).view(complex)
            core = core if restrict is None else restrict(core)
            probe += np.sqrt(weight) * self.unknowns.split(
                _back_project(left, right, core.astype(self._dtype))
            )
        return float(probe @ self.solve(extra, free, probe, None))


def _back_project(left: Array, right: Array, core: Array) -> Array:
    """diag(leftᴴ·core·conj(right)), conjugating only the small matrix and the result."""
    mixed = namespace(left).matmul(beside(core.conj().T, left), left)
    return fetched(column_dots(mixed, right)).conj()


def _there_and_back(term: Term, change: Array) -> Array:
    """JᴴJ·change (n,) for one term, in the precision of `change`."""

    def measured(core: Array) -> Array:
        return core if term.restrict is None else term.restrict(core).astype(change.dtype)

    rows = term.left
    if term.ratio is None or len(change) < 2 * BLOCK or not on_host(rows):
        core = fetched(rows @ (term.right * like(change, rows)).mT)
        return _back_project(rows, term.right, measured(core))
    # With the same fields on both sides the core is symmetric, which saves a third of the work.
    roots, half = np.sqrt(term.ratio * change + 0j).astype(change.dtype), len(rows) // 2
    blocks = [slice(first, first + BLOCK) for first in range(0, len(change), BLOCK)]

    def squared(block: slice) -> Array:
        scaled = rows[:, block] * roots[block]
        return scaled @ scaled.T

    core = measured(np.sum(threaded_map(squared, blocks), axis=0)).conj()
    core = np.triu(core) + np.tril(core, -1).T

    def back(block: slice) -> Array:
        own = rows[:, block]
        upper = np.einsum("pn,pn->n", core[:half] @ own, own[:half])
        return upper + np.einsum("pn,pn->n", core[half:, half:] @ own[half:], own[half:])

    return np.conj(term.ratio * np.concatenate(threaded_map(back, blocks)))


def _hadamard(terms: list[tuple[float, Term]], real: bool) -> Array:
    """The upper triangle of JᴴJ for the real unknowns."""
    xp = namespace(terms[0][1].left)

    def product(weight: float, term: Term) -> Array:
        left, right = (xp.astype(own, xp.complex128, copy=False) for own in (term.left, term.right))
        found = gram(left)
        found *= gram(math.sqrt(weight * term.fraction) * right)
        return contiguous(xp.real(found)) if real else found

    total = reduce(operator.iadd, itertools.starmap(product, terms))
    if real:
        return total
    even, odd = xp.real(total), xp.imag(total)
    halves = [even, odd.mT - odd], [xp.zeros_like(even), even]
    return xp.concat([xp.concat(half, axis=1) for half in halves])
