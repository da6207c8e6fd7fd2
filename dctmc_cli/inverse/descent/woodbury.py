"""The linearized loss Σ_f ‖r_f − J_f·(L_f·(x − x₀))‖² of maps x, for ADMM.

L_f takes the maps to that frequency's χ. With the real and imaginary parts of all rows in one
matrix A, and D = flat + stiff·∇ᵀ∇, Woodbury's identity solves (AᵀA + D)x = b exactly. Cosine
transforms make D diagonal, so a solve costs two products with the rows.
"""

import numpy as np
from scipy import fft, linalg

from dctmc_cli.inverse.descent.admm import Solve
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.problem.rows import Rows

#: The relative round-off of a Gram matrix in single precision, which its diagonal must outweigh.
ROUND_OFF = 1e-5


class LinearizedLoss:
    """For x₀ = `start` (maps, …), with `damping`·‖x − x₀‖² added, and 2·`slope`·x for each map."""

    def __init__(
        self, rows: list[Rows], laws: list[Array], start: Array, damping: float, slope: Array
    ) -> None:
        self._slope = slope
        self.start, self._damping, self._axes = start, damping, tuple(range(1, start.ndim))
        stacked = np.concatenate(
            [part for r in rows for part in (r.jacobian.real, r.jacobian.imag)]
        )
        self._rows = self._cosines(stacked.reshape(-1, *start.shape[1:]))
        self._residual = np.concatenate(
            [p for r in rows for p in (r.residual.real, r.residual.imag)]
        )
        ends = np.cumsum([2 * len(own.residual) for own in rows])
        self._blocks = [
            slice(end - 2 * len(own.residual), end) for end, own in zip(ends, rows, strict=True)
        ]
        self._laws = [np.array([law.real, law.imag], np.float32) for law in laws]
        counts = np.repeat([len(own.residual) for own in rows], 2)
        real = np.repeat(np.resize([True, False], len(counts)), counts)
        lengths = np.repeat(counts, counts)
        #: Multiplying a complex row by i swaps its two real rows, and gives them these signs.
        self._partner = np.arange(len(real)) + np.where(real, lengths, -lengths)
        self._sign = np.where(real, -1, 1).astype(np.float32)
        self._row_laws = np.repeat(self._laws, 2 * counts[::2], axis=0)

    def _cosines(self, images: Array) -> Array:
        waves = fft.dctn(images, axes=self._axes, norm="ortho", workers=thread_count())
        return waves.reshape(len(images), -1)

    def _gram(self, inverse: Array) -> Array:
        """A·D⁻¹·Aᵀ. The row of one map is Re L times the row, plus Im L times its partner."""
        scaled = self._rows * np.sqrt(inverse)
        plain = scaled @ scaled.T
        real, imaginary = self._row_laws[:, 0], self._sign[:, None] * self._row_laws[:, 1]
        mixed = (imaginary @ real.T) * plain[self._partner]
        gram = (real @ real.T) * plain + mixed + mixed.T
        gram += (imaginary @ imaginary.T) * plain[np.ix_(self._partner, self._partner)]
        return gram

    def _forward(self, waves: Array) -> Array:
        """A·x, for the cosine transforms (maps, N) of x."""
        pairs = zip(self._blocks, self._laws, strict=True)
        parts = np.concatenate(
            [(law @ waves) @ self._rows[block].T for block, law in pairs], axis=1
        )
        return parts[0] + self._sign * parts[1, self._partner]

    def _backward(self, values: Array) -> Array:
        parts = np.array([values, (self._sign * values)[self._partner]], np.float32)
        pairs = zip(self._blocks, self._laws, strict=True)
        return np.sum([law.T @ (parts[:, block] @ self._rows[block]) for block, law in pairs], 0)

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        shape = self.start.shape
        bends = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape[1:])))
        stiffness = np.ravel(flat + stiff * bends)
        inverse = (1 / (stiffness + self._damping)).astype(np.float32)
        gram = self._gram(inverse).astype(float)
        gram[np.diag_indices(len(gram))] = 1 + (1 + ROUND_OFF) * np.diagonal(gram)
        factor = linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
        self._factor = factor[0]
        pull = stiffness * self._cosines(self.start) + self._cosines(self._slope[None])

        def solve(right: Array) -> tuple[Array, bool]:
            step = inverse * (self._cosines(right) - pull).astype(np.float32)
            left = linalg.cho_solve(
                factor, self._residual - self._forward(step), check_finite=False
            )
            step += inverse * self._backward(left)
            return self.start + fft.idctn(step.reshape(shape), axes=self._axes, norm="ortho"), False

        return solve


class StackedLoss(LinearizedLoss):
    """‖residual − A·(x − x₀)‖² for real `rows` A (r, maps, N), in which each map has its own."""

    def __init__(self, rows: Array, residual: Array, start: Array, damping: float) -> None:
        self.start, self._damping, self._axes = start, damping, tuple(range(1, start.ndim))
        self._rows = self._cosines(rows.reshape(-1, *start.shape[1:])).reshape(len(rows), -1)
        self._residual, self._slope = residual, np.zeros(start.shape[1:])

    @property
    def degrees(self) -> float:
        """γ = tr(A·(AᵀA + D)⁻¹·Aᵀ), for the D of the last `solver`."""
        inverse = linalg.lapack.dtrtri(np.triu(self._factor))[0]
        return len(inverse) - float(np.sum(inverse**2))

    def _gram(self, inverse: Array) -> Array:
        scaled = self._rows * np.tile(np.sqrt(inverse), len(self.start))
        return scaled @ scaled.T

    def _forward(self, waves: Array) -> Array:
        return self._rows @ waves.ravel()

    def _backward(self, values: Array) -> Array:
        return (values.astype(np.float32) @ self._rows).reshape(len(self.start), -1)
