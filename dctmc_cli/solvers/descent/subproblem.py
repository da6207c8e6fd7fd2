"""One step: a quadratic model of the misfit, with the prior, the damping and the bounds."""

import numpy as np
from scipy import sparse

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.descent.normal import NormalEquations
from dctmc_cli.solvers.descent.priors import Penalty


class Subproblem:
    """Around the image χ (n,). The penalty is scaled to be about 2·`weight` where it was set up."""

    def __init__(
        self,
        problem: Problem,
        normal: NormalEquations,
        penalty: Penalty | None,
        chi: Array,
        weight: float = 1.0,
    ) -> None:
        self.constraint = problem.constraint
        self.normal = normal
        self.start = self.constraint.pack(chi)
        self.lower, self.upper = np.array(self.constraint.limits(len(chi)), float)
        fixed = np.zeros(len(chi), bool) if problem.fixed is None else problem.fixed[normal.voxels]
        self.fixed = np.resize(fixed, len(self.start))
        self.lower[self.fixed] = self.upper[self.fixed] = self.start[self.fixed]
        self.scale = float(normal.diagonal.mean())
        self._penalty = penalty
        self._strength = 2 * weight * problem.prior_weight / penalty.size if penalty else 0.0
        self._identity = sparse.eye_array(len(self.start), format="csr")

    def penalty(self, chi: Array) -> float:
        return self._strength * self._penalty.value(chi) if self._penalty else 0.0

    def _prior(self, unknowns: Array) -> tuple[sparse.csr_array, Array]:
        """The prior's quadratic bound at `unknowns`: its matrix, and its pull at the start."""
        if self._penalty is None:
            return 0 * self._identity, np.zeros_like(unknowns)
        matrix, offset = self._penalty.bound(self.constraint.unpack(unknowns))
        if not self.constraint.real:
            matrix = sparse.block_diag([matrix] * 2, "csr")
        pull = self.constraint.pack(offset) - matrix @ self.start
        return self._strength * matrix, self._strength * pull

    def minimise(
        self, damping: float, near: Array | None = None, rounds: int | None = None
    ) -> tuple[Array, float]:
        """The next χ, and the gain that the model predicts for it. `near` is a guess at it.

        Rounds of reweighted least squares for the prior also update the set of unknowns that
        are held at a bound (a primal-dual active set).
        """
        normal, start, lower, upper = self.normal, self.start, self.lower, self.upper
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        rounds = rounds or ((4 if normal.exact else 2) if self._penalty else 1)
        change = np.zeros_like(start) if near is None else self.constraint.pack(near) - start
        low = high = np.zeros(len(start), bool)
        if bounded:
            downhill = normal.gradient + self._prior(start)[1]
            low, high = (start <= lower) & (downhill < 0), (start >= upper) & (downhill > 0)
        for index in range(rounds + (6 if normal.exact else 1) * bounded):
            smoothing, pull = self._prior(np.clip(start + change, lower, upper))
            extra = smoothing + damping * self.scale * self._identity
            right = normal.gradient + pull
            free = ~(low | high | self.fixed)
            held = np.where(low, lower - start, np.where(high, upper - start, 0))
            pushed = right - normal(held) - extra @ held if held.any() else right
            guess, change = change[free], held
            if free.any():
                change[free] = normal.solve(extra, free, pushed[free], guess)
            if bounded:
                downhill = right - normal(change) - extra @ change
                low = np.where(free, start + change < lower, low & (downhill < 0))
                high = np.where(free, start + change > upper, high & (downhill > 0))
                if index + 1 >= rounds and np.array_equal(free, ~(low | high | self.fixed)):
                    break
        reached = np.clip(start + change, lower, upper)
        change, chi = reached - start, self.constraint.unpack(reached)
        relief = self.penalty(self.constraint.unpack(start)) - self.penalty(chi)
        return chi, float(change @ (2 * normal.gradient - normal(change)) + relief)

    def braking(self, chi: Array, predicted: float) -> float:
        """The damping at which the step to `chi` would cost all the gain predicted for it."""
        change = self.constraint.pack(chi) - self.start
        return abs(predicted) / (self.scale * float(change @ change) or np.inf)

    def freedom(self, chi: Array) -> float:
        """γ = tr((JᴴJ + L)⁻¹JᴴJ), the number of unknowns that the data determine.

        L is the prior's quadratic bound at `chi`.
        """
        extra = self._prior(self.constraint.pack(chi))[0]
        return self.normal.freedom(extra + 1e-13 * self.scale * self._identity)
