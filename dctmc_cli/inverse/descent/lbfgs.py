"""The curvature that first-order steps assume: a filter, corrected as in limited-memory BFGS."""

import numpy as np

from dctmc_cli.inverse.descent.admm import Solve
from dctmc_cli.numerics import Array, Map, differences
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
    ) -> None:
        self.filter = filter
        self.start, self.gradient, self._free = start, gradient, free
        self.typical = float(np.exp(np.mean(np.log(filter.diagonal))))
        self._damping = damping * filter.high_pass
        self._filtered = filter.applying(filter.plus(self._damping))
        self._root: Array = np.sqrt(np.resize(filter.diagonal, len(gradient)))
        if rescale and memory:
            inverse, recent = self.inverse(0, 0), memory[-RECENT:]
            scale = np.exp(np.mean([np.log(y @ inverse(y) / (s @ y)) for s, y in recent]))
            self._root, self.typical = np.sqrt(scale) * self._root, float(scale * self.typical)
        self._rows = np.empty((2 * len(memory), len(gradient)), np.float32)
        self._signs = np.empty(0, np.float32)
        self._unit = np.sqrt(self.typical)
        for step, effect in memory:
            expected, count = self(step), len(self._signs)
            self._rows[count] = effect / np.sqrt(step @ effect) / self._unit
            self._rows[count + 1] = expected / np.sqrt(abs(step @ expected) or 1) / self._unit
            self._signs = np.append(self._signs, np.array([1, -1], np.float32))

    def __call__(self, unknowns: Array) -> Array:
        rows = self._rows[: len(self._signs)]
        filtered = self._root * self._filtered(self._root * unknowns)
        corrected: Array = (self._signs * (rows @ unknowns.astype(np.float32))) @ rows
        return np.add(filtered, self.typical * corrected.astype(float))

    def _symbol(self, flat: float, stiff: float) -> Array:
        return np.divide(flat + stiff * self.filter.laplacian, self.typical)

    def inverse(self, flat: float, stiff: float) -> Map:
        own = self.filter
        filtered = own.applying(own.inverse(self._damping + self._symbol(flat, stiff)))
        return lambda vector: filtered(vector / self._root) / self._root

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        """Each call takes one preconditioned step of steepest descent, which is a few FFTs."""
        shape, precondition = self.start.shape, self.inverse(float(flat), stiff)

        def tied(vector: Array) -> Array:
            jumps = differences.gradient(vector.reshape(shape)) if stiff else None
            bent = 0 if jumps is None else differences.gradient_transpose(jumps).ravel()
            return flat * vector + stiff * bent

        start = self.start.ravel()
        x, downhill = start.copy(), self.gradient - tied(start)

        def solve(right: Array) -> tuple[Array, bool]:
            nonlocal x, downhill
            residual = downhill + right.ravel()
            direction = self._free * precondition(self._free * residual)
            effect = self(direction) + tied(direction)
            length = (residual @ direction) / (direction @ effect or 1)
            x, downhill = x + length * direction, downhill - length * effect
            moved = abs(length) * np.linalg.norm(direction)
            return x.reshape(shape), bool(moved <= SETTLED * np.linalg.norm(x - start))

        return solve

    def degrees(self, flat: float, stiff: float) -> float:
        """γ under the uniform prior flat + stiff·(−Δ)."""
        return self.filter.share(self._symbol(flat, stiff) + 1e-6) * len(self._root)
