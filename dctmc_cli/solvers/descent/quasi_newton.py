"""First-order steps on the whole grid: one forward solve and one gradient each.

The misfit's curvature is taken as the Born limit's (`coverage`), corrected by the last few steps
as in limited-memory BFGS. The prior and the bounds are not approximated: they enter each step's
subproblem, which takes FFTs but no forward solve.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.response import Model
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.calibration import best_gains
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.data.coverage import Coverage
from dctmc_cli.solvers.data.noise import split_residual
from dctmc_cli.solvers.descent.objectives import Fit
from dctmc_cli.solvers.descent.pace import LEAST_FREEDOM, Fits, Pace, Position
from dctmc_cli.solvers.descent.preconditioner import Operator, uniform_part
from dctmc_cli.solvers.descent.priors import FIRST_CORNER, Prior
from dctmc_cli.solvers.descent.splitting import split_step

MEMORY = 20
ATTEMPTS = 4
#: The filter knows nothing of the wavevectors outside its band, so some damping always stays.
FIRST_DAMPING, LEAST_DAMPING = 0.5, 1e-5
#: The damping falls to this share after a step that gained over half of what was predicted.
EASE = 0.2
#: While a step lowers the misfit's square to this share or less, and until the misfit is that
#: close, it is far from needing a prior.
BRISK, CLOSE = 0.5, 0.01
#: Only the prior can supply the waves beyond the band, and only while it outweighs the damping.
#: So ε is held above a value that starts at this one, and falls to that share of it each step.
HOLD, RELEASE = 3e-3, 0.65
#: A step that changes χ by less than this shows that the hold has done its work.
STILL = 2e-3


class Secant:
    """The coverage, updated so that it maps each step s of the `memory` to its effect y.

    Its gain includes the `damping`, which falls mostly on the short waves at the band's edge and
    beyond: the gradient holds a little of those, and nothing else in the model would resist it.
    """

    def __init__(self, coverage: Coverage, at: Position) -> None:
        assert at.gradient is not None
        self.coverage = coverage
        self.gradient = at.gradient
        self.diagonal = np.resize(coverage.light, len(at.gradient))
        self._gain = coverage.gain + np.float32(at.damping) * coverage.shortness
        self._root = np.sqrt(self.diagonal)
        self._rows, self._signs = np.empty((2 * len(at.memory), len(at.gradient))), np.empty(0)
        for step, effect in at.memory:
            expected, count = self(step), len(self._signs)
            self._rows[count] = effect / np.sqrt(step @ effect)
            self._rows[count + 1] = expected / np.sqrt(abs(step @ expected) or 1)
            self._signs = np.append(self._signs, (1, -1))

    def __call__(self, unknowns: Array) -> Array:
        rows = self._rows[: len(self._signs)]
        filtered = self._root * self.coverage.filtered(self._root * unknowns, self._gain)
        return filtered + (self._signs * (rows @ unknowns)) @ rows

    def _symbol(self, flat: float, stiff: float) -> Array:
        return (flat + stiff * self.coverage.laplacian) / self.diagonal.mean()

    def inverse(self, flat: float, stiff: float) -> Operator:
        gain = (1 / (self._gain + self._symbol(flat, stiff))).astype(np.float32)
        return lambda vector: self.coverage.filtered(vector / self._root, gain) / self._root

    def freedom(self, flat: float, stiff: float) -> float:
        """γ under the uniform prior flat + stiff·(−Δ)."""
        gain = self.coverage.gain
        return float(np.mean(gain / (gain + self._symbol(flat, stiff) + 1e-9))) * len(self._root)


class QuasiNewton:
    """Minimises Σ_f ‖Φ_f − model‖²/‖Φ_f‖² + ε·2·P(χ)/P(χ_now), with ε as in `pace`."""

    def __init__(
        self,
        problem: Problem,
        channels: list[Channel],
        models: list[Model],
        prior: Prior,
        pace: Pace,
    ) -> None:
        self.problem = problem
        self.channels = channels
        self.models = models
        self.prior = prior
        self.pace = pace
        self.coverage = Coverage(problem.grid, channels)

    def _fit(self, channel: Channel, field: Array, pull: Operator) -> tuple[Fit, Array]:
        residual = channel.data - channel.mask * field
        gains: Array = np.ones(1)
        if self.problem.free_gains:
            # At their best, the gains' own change adds nothing to the gradient.
            total, model = channel.direct + channel.data, channel.direct + channel.mask * field
            gains = np.outer(*best_gains(total, model))
            residual = total - gains * model
        energy = float(np.linalg.norm(residual) ** 2)
        if not np.isfinite(energy):
            raise ForwardSolveError("the field overflowed")
        variance, excess = split_residual(residual, channel.count, channel.noise)
        unit = channel.energy
        fit = Fit(energy / unit, variance / unit, excess / unit, energy)
        return fit, pull(gains.conj() * residual) / channel.energy

    def _evaluate(self, chi: Array, misfit: float) -> tuple[Fits, Array]:
        """The fits and Jᴴr, with forward solves that are well ahead of the `misfit` so far."""
        tolerance = min(1e-2, 2e-2 * misfit)
        with np.errstate(all="ignore"):
            parts = [
                self._fit(channel, *model.respond(chi, tolerance))
                for channel, model in zip(self.channels, self.models, strict=True)
            ]
        gradient = self.problem.constraint.pack(np.sum([pull for _, pull in parts], axis=0))
        return tuple(fit for fit, _ in parts), gradient

    def rough_misfit(self, chi: Array) -> float:
        """‖Φ − model‖ at the lowest frequency, with no gradient; infinite if there is no model."""
        try:
            field = self.models[0].respond(chi, 1e-2)[0]
        except ForwardSolveError:
            return np.inf
        return float(np.linalg.norm(self.channels[0].data - self.channels[0].mask * field))

    def begin(self, chi: Array, damping: float, corner: float, freedom: float) -> Position:
        """The `damping` and `corner` are for Newton's steps; these always start cautiously."""
        fits, gradient = self._evaluate(chi, 0.05)
        return Position(
            chi, fits, FIRST_DAMPING, FIRST_CORNER, freedom, gradient=gradient, hold=HOLD
        )

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        assert at.gradient is not None
        pack, value = self.problem.constraint.pack, sum(fit.value for fit in at.fits)
        brisk = at.corner == FIRST_CORNER and (
            len(at.trail) < 2 or at.trail[-1] < BRISK * at.trail[-2]
        )
        brisk = brisk and value > CLOSE**2
        penalty = None if brisk else self.prior.at(at.chi, at.corner)
        errors, noisy = self.pace.errors(at, np.ones(len(at.fits)), penalty)
        held = penalty is not None and at.hold > errors.mean()
        weight = max(float(errors.mean()), at.hold)
        strength = 2 * weight * self.problem.prior_weight / penalty.size if penalty else 0.0

        def cost(chi: Array) -> float:
            return strength * penalty.value(chi) if penalty else 0.0

        secant = Secant(self.coverage, at)
        chi = split_step(secant, self.problem.constraint, at.chi, penalty, strength)
        before, damping, step = value + cost(at.chi), at.damping, pack(chi) - pack(at.chi)
        predicted = step @ (2 * at.gradient - secant(step)) + cost(at.chi) - cost(chi)
        for _ in range(ATTEMPTS):
            try:
                fits, gradient = self._evaluate(chi, np.sqrt(min(fit.value for fit in at.fits)))
                gain = before - sum(fit.value for fit in fits) - cost(chi)
            except ForwardSolveError:
                gain = -np.inf
            if gain > 0:
                break
            chi, damping = at.chi + 0.3 * (chi - at.chi), 3 * damping
        else:
            return replace(at, steps=at.steps + 1, done=True)
        step, effect = pack(chi) - pack(at.chi), at.gradient - gradient
        convex = step @ effect > 0.05 * (step @ secant(step))
        moved = self.pace.moved(at, chi, fits, gain / weight, not (brisk or held), noisy)
        easing = EASE if gain > 0.5 * predicted and not brisk else 1
        release = RELEASE if np.linalg.norm(step) > STILL * np.linalg.norm(chi) else RELEASE**4
        if noisy and penalty:
            uniform = uniform_part(strength * penalty.bound(chi)[0], self.problem.grid.ndim)
            data = sum(channel.count for channel in self.channels)
            moved = replace(moved, freedom=np.clip(secant.freedom(*uniform), LEAST_FREEDOM, data))
        return replace(
            moved,
            corner=at.corner if brisk else moved.corner,
            hold=at.hold if brisk else release * at.hold,
            trail=moved.trail[-2:] if held else moved.trail,
            damping=max(easing * damping, LEAST_DAMPING),
            gradient=gradient,
            memory=(*at.memory, (step, effect))[-MEMORY:] if convex else at.memory,
        )
