"""Conjugate gradients for (M + λ²I)x = g at every λ at once."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from dctmc_cli.numerics import Array

STRIDE = 20


class ShiftedCG:
    """All the shifted systems share one Krylov space, which is built once, by Lanczos steps.

    The basis (steps, n) is kept and reorthogonalised. M is badly conditioned, and SciPy's short
    recurrence would lose orthogonality and take many times the steps for each λ.
    """

    def __init__(self, multiply: Callable[[Array], Array], right: Array, max_steps: int) -> None:
        self.multiply = multiply
        self.norm = float(np.linalg.norm(right))
        self.max_steps = min(max_steps, len(right))
        self.basis = np.empty((self.max_steps + 1, len(right)))
        self.basis[0] = right / (self.norm or 1)
        self.diagonal: list[float] = []
        self.beside: list[float] = []

    def _extend(self, steps: int) -> None:
        while len(self.diagonal) < min(steps, self.max_steps):
            known = self.basis[: len(self.diagonal) + 1]
            vector = self.multiply(known[-1])
            self.diagonal.append(float(vector @ known[-1]))
            for _ in range(2):
                vector = vector - (known @ vector) @ known
            self.beside.append(float(np.linalg.norm(vector)))
            if self.beside[-1] <= 1e-15 * self.diagonal[0]:
                self.max_steps = len(self.diagonal)
            else:
                self.basis[len(known)] = vector / self.beside[-1]

    def solve(self, shift: float, accuracy: float = 1e-2) -> tuple[Array, bool]:
        """x, and whether its error bound ‖residual‖/λ² came below accuracy·‖x‖ in time."""
        steps = 0
        while True:
            self._extend(steps + STRIDE)
            steps = min(steps + STRIDE, self.max_steps)
            beside = np.array(self.beside[:steps])
            bands = np.array([np.roll(beside, 1), np.add(self.diagonal[:steps], shift), beside])
            weights = linalg.solve_banded((1, 1), bands, self.norm * np.eye(steps, 1)[:, 0])
            solved = bool(
                abs(beside[-1] * weights[-1]) <= accuracy * shift * np.linalg.norm(weights)
            )
            if solved or steps == self.max_steps:
                return weights @ self.basis[:steps], solved
