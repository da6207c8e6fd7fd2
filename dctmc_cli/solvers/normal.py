"""The Gauss-Newton normal equations JᴴJ δ = Jᴴr, without the Jacobian J."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from dctmc_cli.physics import Array
from dctmc_cli.solvers.constraints import Constraint
from dctmc_cli.solvers.linalg import gram
from dctmc_cli.solvers.objectives import Term

Solve = Callable[[Array, Array], Array]


class NormalEquations:
    """JᴴJ = Σ w (leftᴴleft) ⊙ (rightᴴright) and Jᴴr = Σ w diag(leftᴴ·residual·conj(right)).

    Vectors are the real unknowns of `constraint.pack`. If `dense`, that Hadamard product is
    formed; it is exact for complete data, and a preconditioner where pairs are missing.
    Otherwise products go through the factors, in single precision if `single`.
    """

    def __init__(
        self,
        terms: list[tuple[float, Term]],
        constraint: Constraint,
        dense: bool,
        single: bool = False,
    ) -> None:
        self.constraint = constraint
        self.gradient = constraint.pack(
            sum(w * _back_project(term.left, term.right, term.residual) for w, term in terms)
        )
        diagonal = sum(
            w * term.fraction * _column_energy(term.left) * _column_energy(term.right)
            for w, term in terms
        )
        self.diagonal = np.tile(diagonal, 1 if constraint.real else 2)
        self.matrix = _hadamard(terms, constraint.real) if dense else None
        self.exact = dense and all(term.restrict is None for _, term in terms)
        self._dtype = np.complex64 if single and not dense else np.complex128
        self._terms = [
            (w, t.left.astype(self._dtype, "C"), t.right.astype(self._dtype, "C"), t.restrict)
            for w, t in ([] if self.exact else terms)
        ]

    def __call__(self, unknowns: Array) -> Array:
        """JᴴJ times the unknowns."""
        if self.exact:
            return linalg.blas.dsymv(1.0, np.asarray(self.matrix).T, unknowns, lower=1)
        change = self.constraint.unpack(unknowns).astype(self._dtype)
        product = np.zeros(len(change), complex)
        for weight, left, right, restrict in self._terms:
            core = left @ (right * change).T
            if restrict is not None:
                core = restrict(core).astype(self._dtype)
            product += weight * _back_project(left, right, core).astype(complex)
        return self.constraint.pack(product)

    def solver(self, extra: sparse.csr_array, free: Array, steps: int, factor: bool) -> Solve:
        """solve(right, guess) for (JᴴJ + extra)δ = right on the `free` unknowns.

        Conjugate gradients take at most `steps`. Without the dense matrix they are preconditioned
        by extra + diag(JᴴJ): by its sparse LU if `factor`, and otherwise by its diagonal.
        """
        extra = extra[free][:, free]
        if self.matrix is not None:
            system = self.matrix.copy() if free.all() else self.matrix[np.ix_(free, free)]
            entries = extra.tocoo()
            system[entries.row, entries.col] += entries.data
            cholesky = linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)

            def precondition(vector: Array) -> Array:
                return linalg.cho_solve(cholesky, vector, check_finite=False)

            if self.exact:
                return lambda right, guess: precondition(right)
        else:
            approximate = (extra + sparse.diags_array(DIAGONAL_SHARE * self.diagonal[free])).tocsc()
            if factor:
                options = {"SymmetricMode": True}
                precondition = splu(approximate, "MMD_AT_PLUS_A", 0.0, options=options).solve
            else:
                precondition = sparse.diags_array(1 / approximate.diagonal()).dot

        def multiply(vector: Array) -> Array:
            unknowns = np.zeros(len(free))
            unknowns[free] = vector
            return self(unknowns)[free] + extra @ vector

        shape = extra.shape
        operator = LinearOperator(shape, multiply, dtype=float)
        inverse = LinearOperator(shape, precondition, dtype=float)
        return lambda right, guess: cg(operator, right, guess, rtol=1e-4, maxiter=steps, M=inverse)[
            0
        ]


DIAGONAL_SHARE = 1.0


def _column_energy(rows: Array) -> Array:
    return np.sum(np.abs(rows) ** 2, axis=0, dtype=float)


def _back_project(left: Array, right: Array, core: Array) -> Array:
    """diag(leftᴴ·core·conj(right)), conjugating only the small matrix and the result."""
    return np.einsum("qn,qn->n", core.conj().T @ left, right).conj()


def _hadamard(terms: list[tuple[float, Term]], real: bool) -> Array:
    """The upper triangle of JᴴJ for the real unknowns."""
    n = terms[0][1].left.shape[1]
    total = np.zeros((n, n), float if real else complex)
    for weight, term in terms:
        product = gram(term.left.astype(complex, copy=False))
        product *= gram(np.sqrt(weight * term.fraction) * term.right.astype(complex, copy=False))
        total += product.real if real else product
    if real:
        return total
    return np.block([[total.real, total.imag.T - total.imag], [np.zeros((n, n)), total.real]])
