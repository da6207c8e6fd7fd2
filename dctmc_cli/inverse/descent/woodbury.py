"""The linearized loss Σ_f ‖r_f − J_f·(L_f·(x − x₀))‖² of maps x, for ADMM.

L_f takes the maps to that frequency's χ. With the real and imaginary parts of all rows in one
matrix A, and D = flat + stiff·∇ᵀ∇, Woodbury's identity solves (AᵀA + D)x = b exactly. Cosine
transforms make D diagonal, so a solve costs two products with the rows.
"""

import numpy as np
from scipy import fft, linalg

from dctmc_cli.inverse.descent.admm import Solve
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import on_host
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.linalg import add_to_diagonal, along_axes, row_solver
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.problem.rows import Rows

#: The relative round-off of a Gram matrix in single precision, which its diagonal must outweigh.
ROUND_OFF = 1e-5


class LinearizedLoss:
    """For x₀ = `start` (maps, …), with `damping`·‖x − x₀‖² added, and 2·`slope`·x for each map.

    It holds the rows and x on the `device`.
    """

    def __init__(
        self,
        rows: list[Rows],
        laws: list[Array],
        start: Array,
        damping: float,
        slope: Array,
        device: Device = HOST,
    ) -> None:
        self._device, put = device, device.put
        self.start, self._damping, self._slope = put(start), damping, put(slope[None])
        self._bases = [put(fft.dct(np.eye(n), axis=0, norm="ortho")) for n in start.shape[1:]]
        stacked = np.concatenate(
            [part for r in rows for part in (r.jacobian.real, r.jacobian.imag)]
        )
        self._rows = self._cosines(put(stacked.reshape(-1, *start.shape[1:])))
        self._residual = put(
            np.concatenate([p for r in rows for p in (r.residual.real, r.residual.imag)]), float
        )
        ends = np.cumsum([2 * len(own.residual) for own in rows]).tolist()
        self._blocks = [
            slice(end - 2 * len(own.residual), end) for end, own in zip(ends, rows, strict=True)
        ]
        parts = np.array([[law.real, law.imag] for law in laws], np.float32)
        counts = np.repeat([len(own.residual) for own in rows], 2)
        real = np.repeat(np.resize([True, False], len(counts)), counts)
        lengths = np.repeat(counts, counts)
        #: Multiplying a complex row by i swaps its two real rows, and gives them these signs.
        self._partner = put(np.arange(len(real)) + np.where(real, lengths, -lengths))
        self._sign = put(np.where(real, -1, 1), np.float32)
        self._laws, self._row_laws = [*map(put, parts)], put(np.repeat(parts, 2 * counts[::2], 0))

    def _transformed(self, images: Array, back: bool) -> Array:
        """The cosine transform of each image. PyTorch has none, so on a device it is a product."""
        if on_host(images):
            axes, transform = range(1, images.ndim), fft.idctn if back else fft.dctn
            return transform(images, axes=axes, norm="ortho", workers=thread_count())
        bases = [basis.mT if back else basis for basis in self._bases]
        return along_axes(bases, self._device.xp.moveaxis(images, 0, -1))

    def _cosines(self, images: Array) -> Array:
        return self._device.xp.reshape(self._transformed(images, False), (images.shape[0], -1))

    def _swapped(self, values: Array, axis: int = 0) -> Array:
        return self._device.xp.take(values, self._partner, axis=axis)

    def _gram(self, inverse: Array) -> Array:
        """A·D⁻¹·Aᵀ. The row of one map is Re L times the row, plus Im L times its partner."""
        scaled = self._rows * self._device.xp.sqrt(inverse)
        plain = scaled @ scaled.mT
        real, imaginary = self._row_laws[:, 0, :], self._sign[:, None] * self._row_laws[:, 1, :]
        mixed = (imaginary @ real.mT) * self._swapped(plain)
        gram = (real @ real.mT) * plain + mixed + mixed.mT
        gram += (imaginary @ imaginary.mT) * self._swapped(self._swapped(plain), 1)
        return gram

    def _forward(self, waves: Array) -> Array:
        """A·x, for the cosine transforms (maps, N) of x."""
        pairs = zip(self._blocks, self._laws, strict=True)
        parts = self._device.xp.concat(
            [(law @ waves) @ self._rows[block, :].mT for block, law in pairs], axis=1
        )
        return parts[0, :] + self._sign * self._swapped(parts[1, :])

    def _backward(self, values: Array) -> Array:
        values = self._device.put(values, np.float32)
        parts = self._device.xp.stack([values, self._swapped(self._sign * values)])
        pairs = zip(self._blocks, self._laws, strict=True)
        terms = (law.mT @ (parts[:, block] @ self._rows[block, :]) for block, law in pairs)
        return sum(terms, next(terms))

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        shape, xp, put = self.start.shape, self._device.xp, self._device.put
        bends = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape[1:])))
        stiffness = np.ravel(flat + stiff * bends)
        inverse = put(1 / (stiffness + self._damping), np.float32)
        gram = put(self._gram(inverse), float)
        add_to_diagonal(gram, 1 + ROUND_OFF * xp.linalg.diagonal(gram))
        self._solved = solved = row_solver(gram)
        pull = put(stiffness) * self._cosines(self.start) + self._cosines(self._slope)

        def solve(right: Array) -> tuple[Array, bool]:
            step = inverse * put(self._cosines(right) - pull, np.float32)
            left = solved((self._residual - self._forward(step))[None, :])[0, :]
            step += inverse * self._backward(left)
            return self.start + self._transformed(xp.reshape(step, shape), True), False

        return solve


class StackedLoss(LinearizedLoss):
    """‖residual − A·(x − x₀)‖² for real `rows` A (r, maps, N), in which each map has its own."""

    def __init__(self, rows: Array, residual: Array, start: Array, damping: float) -> None:
        self._device, self.start, self._damping = HOST, start, damping
        if len(rows) > start.size:
            # Surplus rows are dependent, and at low noise their round-off makes ADMM diverge.
            bases, sizes, modes = linalg.svd(rows.reshape(len(rows), -1), full_matrices=False)
            rows, residual = sizes[:, None] * modes, residual @ bases
        self._rows = self._cosines(rows.reshape(-1, *start.shape[1:])).reshape(len(rows), -1)
        self._residual, self._slope = residual, np.zeros((1, *start.shape[1:]))

    @property
    def degrees(self) -> float:
        """γ = tr(A·(AᵀA + D)⁻¹·Aᵀ), for the D of the last `solver`."""
        return len(self._rows) - float(np.trace(self._solved(np.eye(len(self._rows)))))

    def _gram(self, inverse: Array) -> Array:
        scaled = self._rows * np.tile(np.sqrt(inverse), len(self.start))
        return scaled @ scaled.T

    def _forward(self, waves: Array) -> Array:
        return self._rows @ waves.ravel()

    def _backward(self, values: Array) -> Array:
        return (values.astype(np.float32) @ self._rows).reshape(len(self.start), -1)
