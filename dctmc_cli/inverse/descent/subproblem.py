"""One step: a quadratic model of the misfit, with the prior, the damping and the bounds."""

import numpy as np
from scipy import sparse

from dctmc_cli.inverse.descent.normal import NormalEquations
from dctmc_cli.model.fields import Model
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array
from dctmc_cli.priors.majorisers import Penalty


class Subproblem:
    """Around the image χ (n,). The penalty is scaled to be about 2·`weight` where it was set up."""

    def __init__(
        self,
        unknowns: Unknowns,
        normal: NormalEquations,
        penalty: Penalty | None,
        chi: Array,
        weight: float = 1.0,
    ) -> None:
        self.unknowns, self.normal = unknowns, normal
        self.start, self.fixed = self._packed(chi), ~unknowns.free
        self.lower, self.upper = unknowns.limits(chi)
        self.scale = float(normal.diagonal.mean())
        self._penalty = penalty
        self._strength = 2 * weight / penalty.size if penalty else 0.0
        self._identity = sparse.eye_array(len(self.start), format="csr")

    def _packed(self, chi: Array) -> Array:
        return self.unknowns.pack(Model.of(chi))

    def penalty(self, chi: Array) -> float:
        change = chi - self.unknowns.blank()
        return self._strength * self._penalty.value(change) if self._penalty else 0.0

    def _prior(self, unknowns: Array) -> tuple[sparse.csr_array, Array]:
        """The prior's quadratic bound at `unknowns`: its matrix, and its force at the start."""
        if self._penalty is None:
            return 0 * self._identity, np.zeros_like(unknowns)
        matrix, offset = self._penalty.bound(self.unknowns.joined(unknowns))
        if self.unknowns.parts > 1:
            matrix = sparse.block_diag([matrix] * 2, "csr")
        force = self.unknowns.split(offset) - matrix @ self.start
        return self._strength * matrix, self._strength * force

    def minimise(
        self, damping: float, near: Array | None = None, rounds: int | None = None
    ) -> tuple[Array, float]:
        """The next χ, and the gain that the model predicts for it. `near` is a guess at it.

        Rounds of reweighted least squares for the prior also update the set of unknowns that
        are held at a bound (a primal-dual active set).
        """
        normal, start, lower, upper = self.normal, self.start, self.lower, self.upper
        bounded = self.unknowns.bounded
        rounds = rounds or ((4 if normal.exact else 2) if self._penalty else 1)
        change = np.zeros_like(start) if near is None else self._packed(near) - start
        low = high = np.zeros(len(start), bool)
        if bounded:
            downhill = normal.gradient + self._prior(start)[1]
            low, high = (start <= lower) & (downhill < 0), (start >= upper) & (downhill > 0)
        for index in range(rounds + (6 if normal.exact else 1) * bounded):
            smoothing, force = self._prior(np.clip(start + change, lower, upper))
            extra = smoothing + damping * self.scale * self._identity
            right = normal.gradient + force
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
        change, chi = reached - start, self.unknowns.unpack(reached).chi
        relief = self.penalty(self.unknowns.unpack(start).chi) - self.penalty(chi)
        return chi, float(change @ (2 * normal.gradient - normal(change)) + relief)

    def braking(self, chi: Array, predicted: float) -> float:
        """The damping at which the step to `chi` would cost all the gain predicted for it."""
        change = self._packed(chi) - self.start
        return abs(predicted) / (self.scale * float(change @ change) or np.inf)

    def degrees(self, chi: Array) -> float:
        """γ = tr((JᴴJ + L)⁻¹JᴴJ), the number of unknowns that the data determine.

        L is the prior's quadratic bound at `chi`.
        """
        extra = self._prior(self._packed(chi))[0]
        return self.normal.degrees(extra + 1e-13 * self.scale * self._identity)
