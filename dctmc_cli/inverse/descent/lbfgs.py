"""The curvature that first-order steps assume: a filter, corrected as in limited-memory BFGS."""

import numpy as np

from dctmc_cli.numerics import Array, Map
from dctmc_cli.problem.coverage import Coverage

#: Steps s, each with its effect y on the gradient.
Memory = tuple[tuple[Array, Array], ...]
#: The scale is the mean over so many of the last steps.
RECENT = 2


class Lbfgs:
    """The coverage, updated so that it maps each step s of the `memory` to its effect y.

    Its gain includes the `damping`, which falls mostly on the short waves at the band's edge and
    beyond: the gradient holds a little of those, and nothing else in the model would resist it.
    A filter that is only a rough guide is made to `rescale` to the last steps (Shanno and Phua).
    """

    def __init__(
        self, coverage: Coverage, gradient: Array, damping: float, memory: Memory, rescale: bool
    ) -> None:
        self.coverage = coverage
        self.gradient = gradient
        self.typical = float(np.exp(np.mean(np.log(coverage.diagonal))))
        self._damping = damping * coverage.shortness
        self._gain = coverage.plus(self._damping)
        self._root: Array = np.sqrt(np.resize(coverage.diagonal, len(gradient)))
        if rescale and memory:
            inverse, recent = self.inverse(0, 0), memory[-RECENT:]
            scale = np.exp(np.mean([np.log(y @ inverse(y) / (s @ y)) for s, y in recent]))
            self._root, self.typical = np.sqrt(scale) * self._root, float(scale * self.typical)
        self._rows, self._signs = (
            np.empty((2 * len(memory), len(gradient)), np.float32),
            np.empty(0, np.float32),
        )
        self._unit = np.sqrt(self.typical)
        for step, effect in memory:
            expected, count = self(step), len(self._signs)
            self._rows[count] = effect / np.sqrt(step @ effect) / self._unit
            self._rows[count + 1] = expected / np.sqrt(abs(step @ expected) or 1) / self._unit
            self._signs = np.append(self._signs, np.array([1, -1], np.float32))

    def __call__(self, unknowns: Array) -> Array:
        rows = self._rows[: len(self._signs)]
        filtered = self._root * self.coverage.filtered(self._root * unknowns, self._gain)
        corrected: Array = (self._signs * (rows @ unknowns.astype(np.float32))) @ rows
        return np.add(filtered, self.typical * corrected.astype(float))

    def _symbol(self, flat: float, stiff: float) -> Array:
        return np.divide(flat + stiff * self.coverage.laplacian, self.typical)

    def inverse(self, flat: float, stiff: float) -> Map:
        gain = self.coverage.inverse(self._damping + self._symbol(flat, stiff))
        return lambda vector: self.coverage.filtered(vector / self._root, gain) / self._root

    def degrees(self, flat: float, stiff: float) -> float:
        """γ under the uniform prior flat + stiff·(−Δ)."""
        return self.coverage.share(self._symbol(flat, stiff) + 1e-6) * len(self._root)
