"""The curvature that first-order steps assume: a filter, corrected as in limited-memory BFGS."""

import math

import numpy as np

from dctmc_cli.inverse.descent.admm import Solve
from dctmc_cli.numerics import Array, Map, arrays, differences
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.linalg import divisor
from dctmc_cli.problem.hessian.filter import Filter

#: Steps s, each with its effect y on the gradient.
Memory = tuple[tuple[Array, Array], ...]
#: The filter's scale is fitted to the last RECENT steps.
RECENT = 2
#: ADMM ends at a round that moves x by less than SETTLED·‖x − x₀‖.
SETTLED = 1e-3


class Lbfgs:
    """The filter, updated so that it maps each step s of the `memory` to its effect y.

    Its gain includes the `damping`, which falls mostly on the short waves at the band's edge and
    beyond: the gradient holds a little of those, and nothing else in the model would resist it.
    A filter that is only a rough guide is made to `rescale` to the last steps (Shanno and Phua).
    With the `gradient` at the `start` (parts, …), it is a quadratic model of the `free` unknowns.
    It holds its vectors on the `device`.
    """

    def __init__(
        self,
        filter: Filter,
        start: Array,
        gradient: Array,
        damping: float,
        memory: Memory,
        rescale: bool,
        free: Array,
        device: Device = HOST,
    ) -> None:
        self.filter, self._device, put, xp = filter, device, device.put, device.xp
        self.start, self.gradient, self._free = put(start), put(gradient), put(free, float)
        self.typical = float(np.exp(np.mean(np.log(filter.diagonal))))
        self._damping = damping * filter.high_pass
        self._filtered = filter.applying(filter.plus(self._damping), device)
        self._root = put(np.sqrt(np.resize(filter.diagonal, len(gradient))))
        if rescale and memory:
            inverse, recent = self.inverse(0, 0), ((put(s), put(y)) for s, y in memory[-RECENT:])
            scale = np.exp(np.mean([np.log(float(y @ inverse(y) / (s @ y))) for s, y in recent]))
            self._root, self.typical = math.sqrt(scale) * self._root, float(scale * self.typical)
        self._rows = device.zeros((2 * len(memory), len(gradient)), np.float32)
        self._signs, self._count = put(np.tile([1, -1], len(memory)), np.float32), 0
        unit = math.sqrt(self.typical)
        for step, effect in ((put(s), put(y)) for s, y in memory):
            expected = self(step)
            for row, size in ((effect, step @ effect), (expected, divisor(abs(step @ expected)))):
                self._rows[self._count, :] = put(row / (xp.sqrt(size) * unit), np.float32)
                self._count += 1

    def __call__(self, unknowns: Array) -> Array:
        """H times the `unknowns`, where those are."""
        put, own = self._device.put, self._device.put(unknowns)
        product = self._root * self._filtered(self._root * own)
        if self._count:
            rows, signs = self._rows[: self._count, :], self._signs[: self._count]
            product += self.typical * put((signs * (rows @ put(own, np.float32))) @ rows, float)
        return arrays.beside(product, unknowns)

    def _symbol(self, flat: float, stiff: float) -> Array:
        return np.divide(flat + stiff * self.filter.laplacian, self.typical)

    def inverse(self, flat: float, stiff: float) -> Map:
        own = self.filter
        filtered = own.applying(
            own.inverse(self._damping + self._symbol(flat, stiff)), self._device
        )
        return lambda vector: filtered(vector / self._root) / self._root

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        """Each call takes one preconditioned step of steepest descent, which is a few FFTs."""
        xp, shape, flat, stiff = self._device.xp, self.start.shape, float(flat), float(stiff)
        precondition, norm = self.inverse(flat, stiff), xp.linalg.vector_norm

        def tied(vector: Array) -> Array:
            if not stiff:
                return flat * vector
            jumps = differences.gradient(xp.reshape(vector, shape))
            return flat * vector + stiff * arrays.flat(differences.gradient_transpose(jumps))

        x = start = arrays.flat(self.start)
        downhill = self.gradient - tied(start)

        def solve(right: Array) -> tuple[Array, bool]:
            nonlocal x, downhill
            residual = downhill + arrays.flat(right)
            direction = self._free * precondition(self._free * residual)
            effect = self(direction) + tied(direction)
            length = (residual @ direction) / divisor(direction @ effect)
            x, downhill = x + length * direction, downhill - length * effect
            return xp.reshape(x, shape), bool(
                abs(length) * norm(direction) <= SETTLED * norm(x - start)
            )

        return solve

    def degrees(self, flat: float, stiff: float) -> float:
        """γ under the uniform prior flat + stiff·(−Δ)."""
        return self.filter.share(self._symbol(flat, stiff) + 1e-6) * self._root.shape[0]
