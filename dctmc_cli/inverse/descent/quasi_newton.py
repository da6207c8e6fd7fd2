"""First-order steps on the whole grid: one forward solve and one gradient each.

The misfit's curvature is taken as a filter (`coverage`, `probing`), corrected by the last few steps
(`lbfgs`). The prior and the bounds are not approximated: they enter each step's
subproblem, which takes FFTs but no forward solve.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dctmc_cli.data.noise import split_residual
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import split_step
from dctmc_cli.inverse.descent.lbfgs import Lbfgs, Memory
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.preconditioner import uniform_part
from dctmc_cli.inverse.descent.priors import FIRST_CORNER, Prior
from dctmc_cli.inverse.descent.schedule import FEWEST_DEGREES, Fits, Iterate, Schedule
from dctmc_cli.numerics import Array
from dctmc_cli.problem.coverage import born_coverage
from dctmc_cli.problem.probing import probed_coverage
from dctmc_cli.problem.problem import ROUGH, Problem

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


def _fit(
    problem: Problem, shared: tuple[Array, Array | None, float], piece: tuple[int, float]
) -> tuple[Fit, Array]:
    """One frequency's fit and Jᴴr, over its unit of energy."""
    frequency, unit = problem.frequencies[piece[0]], piece[1]
    with np.errstate(all="ignore"):
        at = problem.linearize(frequency, *shared)
        compared = problem.loss.compare(frequency, at.value)
        if not np.isfinite(energy := compared.energy):
            raise ForwardSolveError("the field overflowed")
        variance, excess = split_residual(compared.residual, frequency.count, frequency.noise)
        fit = Fit(energy / unit, frequency.copies * variance / unit, excess / unit, energy)
        return fit, at.vjp(compared.weighted()) / unit


class QuasiNewton:
    """Minimises Σ_f ‖Φ_f − model‖²/‖Φ_f‖² + ε·2·P(x)/P(x_now), with ε as in `schedule`.

    ‖Φ_f‖² counts only the share that the reference model leaves to explain. With `products`, each
    step takes its curvature from so many products with JᴴJ, which makes it Gauss-Newton's.
    """

    def __init__(
        self,
        problem: Problem,
        frequencies: int,
        prior: Prior,
        schedule: Schedule,
        products: int = 0,
    ) -> None:
        self.problem = problem
        self.frequencies = problem.frequencies[:frequencies]
        self.prior = prior
        self.schedule = schedule
        self.products = products
        self.unknowns = problem.unknowns
        share = np.mean(problem.signal[:frequencies])
        self._units = [float(share * frequency.energy) for frequency in self.frequencies]
        weights, plain = [1 / unit for unit in self._units], problem.medium.plain
        self._damping = (FIRST_DAMPING, LEAST_DAMPING) if plain else PROBED_DAMPING
        self.coverage = (
            born_coverage(self.frequencies, weights) if plain else probed_coverage(problem, weights)
        )

    def _evaluate(self, chi: Array, density: Array | None, misfit: float) -> tuple[Fits, Array]:
        """The fits and Jᴴr, with forward solves that are well ahead of the `misfit` so far."""
        problem, pieces = self.problem, list(enumerate(self._units))
        shared = chi, density, ROUGH * min(1, 2 * misfit * np.sqrt(problem.signal[0]))
        fits, gradients = zip(*problem.pool.map(_fit, problem, shared, pieces), strict=True)
        return fits, np.sum(gradients, axis=0)

    def begin(self, chi: Array, degrees: float, density: Array | None) -> Iterate:
        if self.unknowns.logarithmic:
            start = np.clip(self.unknowns.pack(chi, density), *self.unknowns.limits())
            chi, density = self.unknowns.unpack(start)
        fits, gradient = self._evaluate(chi, density, 0.05)
        return Iterate(
            chi,
            fits,
            self._damping[0],
            FIRST_CORNER,
            degrees,
            gradient=gradient,
            hold=self.schedule.hold,
            density=density,
        )

    def _linearized(self, at: Iterate, start: Array, propose: Callable[[Lbfgs], Array]) -> Memory:
        """Directions s with JᴴJ·s, along the way to the minimum of the linearized problem."""
        assert at.gradient is not None
        here = [self.problem.linearize(f, at.chi, at.density, 0) for f in self.frequencies]
        parts = [
            (unit, own, self.problem.loss.compare(f, own.value))
            for f, unit, own in zip(self.frequencies, self._units, here, strict=True)
        ]
        memory: Memory = ()
        reached = start
        for _ in range(self.products):
            proposed = propose(
                Lbfgs(self.coverage, at.gradient, at.damping, memory, self.unknowns.logarithmic)
            )
            direction, reached = proposed - reached, proposed
            effect = np.sum(
                [j.vjp(r.weighted(j.jvp(direction))) / unit for unit, j, r in parts], axis=0
            )
            if not direction @ effect > 0:
                break
            memory += ((direction, effect),)
        return memory

    def step(self, at: Iterate) -> Iterate:
        """One accepted step, or the same iterate marked done if none lowers the objective."""
        assert at.gradient is not None
        unknowns, value = self.unknowns, sum(fit.value for fit in at.fits)
        start = unknowns.pack(at.chi, at.density)
        brisk = at.corner == FIRST_CORNER and (
            len(at.trail) < 2 or at.trail[-1] < BRISK * at.trail[-2]
        )
        brisk = brisk and value > CLOSE**2 and not self.schedule.steady
        penalty = None if brisk else self.prior.at(unknowns.columns(start), at.corner)
        errors, noisy = self.schedule.errors(at, np.ones(len(at.fits)), penalty)
        held = penalty is not None and at.hold > errors.mean()
        weight = max(float(errors.mean()), at.hold)
        strength = 2 * weight * self.problem.prior.weight / penalty.size if penalty else 0.0

        def cost(x: Array) -> float:
            return strength * penalty.value(unknowns.columns(x)) if penalty else 0.0

        def propose(hessian: Lbfgs) -> Array:
            return split_step(hessian, unknowns, start, penalty, strength)

        memory = self._linearized(at, start, propose) if self.products else at.memory
        before, damping, longest = value + cost(start), at.damping, np.inf
        for _ in range(ATTEMPTS):
            hessian = Lbfgs(self.coverage, at.gradient, damping, memory, unknowns.logarithmic)
            step = propose(hessian) - start
            step *= min(1, longest / (np.linalg.norm(step) or 1))
            chi, density = unknowns.unpack(start + step)
            expected = hessian(step)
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
        moved = self.schedule.moved(
            at, chi, fits, stride, gain / weight, not (brisk or held), noisy
        )
        easing = EASE if gain > 0.5 * predicted and not brisk and damping == at.damping else 1
        release = self.schedule.release ** (1 if stride > self.schedule.change else 4)
        if noisy and penalty:
            bound = penalty.bound(unknowns.columns(start + step))[0]
            uniform = uniform_part(strength * bound, self.problem.grid.ndim)
            data = sum(frequency.samples for frequency in self.frequencies)
            moved = replace(moved, degrees=np.clip(hessian.degrees(*uniform), FEWEST_DEGREES, data))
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
