"""First-order steps on the whole grid: one forward solve and one gradient each.

The misfit's curvature is taken as a filter (`coverage`, `probing`), corrected by the last few steps
(`secant`). The prior and the bounds are not approximated: they enter each step's
subproblem, which takes FFTs but no forward solve.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.calibration import best_gains
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.data.coverage import born_coverage
from dctmc_cli.solvers.data.noise import split_residual
from dctmc_cli.solvers.data.probing import probed_coverage
from dctmc_cli.solvers.descent.objectives import Fit
from dctmc_cli.solvers.descent.pace import LEAST_FREEDOM, Fits, Pace, Position
from dctmc_cli.solvers.descent.preconditioner import Operator, uniform_part
from dctmc_cli.solvers.descent.priors import FIRST_CORNER, Prior
from dctmc_cli.solvers.descent.secant import Memory, Secant
from dctmc_cli.solvers.descent.splitting import split_step
from dctmc_cli.solvers.unknowns import Unknowns

MEMORY = 20
#: A step is tried so many times, each at most that share as long as the last.
ATTEMPTS, SHORTER = 4, 0.4
#: The filter knows nothing of the wavevectors outside its band, so some damping always stays.
FIRST_DAMPING, LEAST_DAMPING = 0.5, 1e-5
#: The same for a measured filter, which takes its scale from the steps instead.
PROBED_DAMPING = 0.05, 0.03
#: The damping falls to this share after a step that gained over half of what was predicted.
EASE = 0.2
#: While a step lowers the misfit's square to this share or less, and until the misfit is that
#: close, it is far from needing a prior.
BRISK, CLOSE = 0.5, 0.01
#: J·s is a finite difference, over this change of the largest unknown.
DIFFERENCE = 1e-4


class QuasiNewton:
    """Minimises Σ_f ‖Φ_f − model‖²/‖Φ_f‖² + ε·2·P(x)/P(x_now), with ε as in `pace`.

    ‖Φ_f‖² counts only the share that the origin leaves to explain. With `products`, each step
    takes its curvature from so many products with JᴴJ, which makes it Gauss-Newton's.
    """

    def __init__(
        self, problem: Problem, channels: list[Channel], prior: Prior, pace: Pace, products: int = 0
    ) -> None:
        self.problem = problem
        self.channels = channels
        self.prior = prior
        self.pace = pace
        self.products = products
        self.unknowns = Unknowns(problem)
        share = np.mean([channel.signal for channel in channels])
        self._units = [float(share * channel.energy) for channel in channels]
        coverage = born_coverage if problem.medium.plain else probed_coverage
        self._damping = (FIRST_DAMPING, LEAST_DAMPING) if problem.medium.plain else PROBED_DAMPING
        self.coverage = coverage(channels, [1 / unit for unit in self._units])

    def _fit(
        self, channel: Channel, unit: float, field: Array, pull: Operator
    ) -> tuple[Fit, Array]:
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
        fit = Fit(energy / unit, variance / unit, excess / unit, energy)
        return fit, pull(gains.conj() * residual) / unit

    def _evaluate(self, chi: Array, density: Array | None, misfit: float) -> tuple[Fits, Array]:
        """The fits and Jᴴr, with forward solves that are well ahead of the `misfit` so far."""
        tolerance = min(1e-2, 2e-2 * misfit * np.sqrt(self.channels[0].signal))
        with np.errstate(all="ignore"):
            parts = [
                self._fit(channel, unit, *channel.response(chi, density, tolerance))
                for channel, unit in zip(self.channels, self._units, strict=True)
            ]
        rows = np.sum([pull for _, pull in parts], axis=0)
        return tuple(fit for fit, _ in parts), self.unknowns.gradient(chi, density, rows)

    def rough_misfit(self, chi: Array) -> float:
        """‖Φ − model‖ at the lowest frequency, with no gradient; infinite if there is no model."""
        channel = self.channels[0]
        try:
            field = channel.response(chi, self.problem.density, 1e-2)[0]
        except ForwardSolveError:
            return np.inf
        return float(np.linalg.norm(channel.data - channel.mask * field))

    def begin(self, chi: Array, freedom: float, density: Array | None) -> Position:
        if self.unknowns.logarithmic:
            start = np.clip(self.unknowns.pack(chi, density), *self.unknowns.limits())
            chi, density = self.unknowns.unpack(start)
        fits, gradient = self._evaluate(chi, density, 0.05)
        return Position(
            chi,
            fits,
            self._damping[0],
            FIRST_CORNER,
            freedom,
            gradient=gradient,
            hold=self.pace.hold,
            density=density,
        )

    def _linearized(self, at: Position, start: Array, propose: Callable[[Secant], Array]) -> Memory:
        """Directions s with JᴴJ·s, along the way to the minimum of the linearized problem."""
        assert at.gradient is not None
        here = [channel.response(at.chi, at.density, 0) for channel in self.channels]
        memory: Memory = ()
        reached = start
        for _ in range(self.products):
            proposed = propose(
                Secant(self.coverage, at.gradient, at.damping, memory, self.unknowns.logarithmic)
            )
            direction, reached = proposed - reached, proposed
            length = DIFFERENCE / (np.abs(direction).max() or 1)
            moved, rows = self.unknowns.unpack(start + length * direction), []
            for channel, unit, (field, pull) in zip(self.channels, self._units, here, strict=True):
                rows.append(pull(channel.mask * (channel.response(*moved, 0)[0] - field)) / unit)
            effect = self.unknowns.gradient(at.chi, at.density, np.sum(rows, axis=0)) / length
            if not direction @ effect > 0:
                break
            memory += ((direction, effect),)
        return memory

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        assert at.gradient is not None
        unknowns, value = self.unknowns, sum(fit.value for fit in at.fits)
        start = unknowns.pack(at.chi, at.density)
        brisk = at.corner == FIRST_CORNER and (
            len(at.trail) < 2 or at.trail[-1] < BRISK * at.trail[-2]
        )
        brisk = brisk and value > CLOSE**2
        penalty = None if brisk else self.prior.at(unknowns.columns(start), at.corner)
        errors, noisy = self.pace.errors(at, np.ones(len(at.fits)), penalty)
        held = penalty is not None and at.hold > errors.mean()
        weight = max(float(errors.mean()), at.hold)
        strength = 2 * weight * self.problem.prior_weight / penalty.size if penalty else 0.0

        def cost(x: Array) -> float:
            return strength * penalty.value(unknowns.columns(x)) if penalty else 0.0

        def propose(secant: Secant) -> Array:
            return split_step(secant, unknowns, start, penalty, strength)

        memory = self._linearized(at, start, propose) if self.products else at.memory
        before, damping, longest = value + cost(start), at.damping, np.inf
        for _ in range(ATTEMPTS):
            secant = Secant(self.coverage, at.gradient, damping, memory, unknowns.logarithmic)
            step = propose(secant) - start
            step *= min(1, longest / (np.linalg.norm(step) or 1))
            chi, density = unknowns.unpack(start + step)
            expected = secant(step)
            try:
                misfit = np.sqrt(min(fit.value for fit in at.fits))
                fits, gradient = self._evaluate(chi, density, misfit)
            except ForwardSolveError:
                damping, longest = 3 * damping, SHORTER * np.linalg.norm(step)
                continue
            # A failed step teaches the most: it has met a curvature that the filter lacks.
            if step @ (effect := at.gradient - gradient) > 0.05 * (step @ expected):
                memory = (*memory, (step, effect))[-MEMORY:]
            gain = before - sum(fit.value for fit in fits) - cost(start + step)
            if gain > 0:
                break
            damping, longest = 3 * damping, SHORTER * np.linalg.norm(step)
        else:
            return replace(at, steps=at.steps + 1, done=True)
        predicted = step @ (2 * at.gradient - expected) + cost(start) - cost(start + step)
        stride = float(np.linalg.norm(step) / (np.linalg.norm(start + step) or 1))
        moved = self.pace.moved(at, chi, fits, stride, gain / weight, not (brisk or held), noisy)
        easing = EASE if gain > 0.5 * predicted and not brisk and damping == at.damping else 1
        release = self.pace.release ** (1 if stride > self.pace.still else 4)
        if noisy and penalty:
            bound = penalty.bound(unknowns.columns(start + step))[0]
            uniform = uniform_part(strength * bound, self.problem.grid.ndim)
            data = sum(channel.count for channel in self.channels)
            moved = replace(moved, freedom=np.clip(secant.freedom(*uniform), LEAST_FREEDOM, data))
        return replace(
            moved,
            corner=at.corner if brisk else moved.corner,
            hold=at.hold if brisk else release * at.hold,
            trail=moved.trail[-2:] if held else moved.trail,
            damping=max(easing * damping, self._damping[1]),
            gradient=gradient,
            memory=() if self.products else memory,
            density=density,
        )
