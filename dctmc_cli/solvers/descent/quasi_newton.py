"""First-order steps on the whole grid: one forward solve and one gradient each.

The misfit's curvature is taken as the Born limit's (`coverage`), corrected by the last few steps
as in limited-memory BFGS. The prior and the bounds are not approximated: they enter each step's
subproblem, which takes FFTs but no forward solve.
"""

import weakref
from dataclasses import replace

import numpy as np
from scipy import sparse

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.response import Model
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.data.noise import split_residual
from dctmc_cli.solvers.descent.coverage import Coverage
from dctmc_cli.solvers.descent.objectives import Fit
from dctmc_cli.solvers.descent.pace import LEAST_FREEDOM, Fits, Pace, Position
from dctmc_cli.solvers.descent.preconditioner import (
    Operator,
    Preconditioner,
    solve_roughly,
    uniform_part,
)
from dctmc_cli.solvers.descent.priors import FIRST_CORNER, Prior
from dctmc_cli.solvers.descent.subproblem import Subproblem

MEMORY = 10
ATTEMPTS = 4
CG_STEPS, CG_TOLERANCE = 15, 1e-2
#: The filter knows nothing of the wavevectors outside its band, so some damping always stays.
FIRST_DAMPING, LEAST_DAMPING = 0.5, 1e-3
#: The damping falls to this share after a step that gained over half of what was predicted.
EASE = 0.2
#: While a step lowers the misfit's square to this share or less, it is far from needing a prior.
BRISK = 0.5


class Secant:
    """The coverage, updated so that it maps each step s of the `memory` to its effect y.

    Its gain includes the `damping`, which falls mostly on the short waves at the band's edge and
    beyond: the gradient holds a little of those, and nothing else in the model would resist it.
    """

    exact = False

    def __init__(self, coverage: Coverage, at: Position, indices: Array, data: int) -> None:
        assert at.gradient is not None
        self.coverage = coverage
        self.gradient = at.gradient
        self.diagonal = np.resize(coverage.light, len(at.gradient))
        self._gain = coverage.gain + np.float32(at.damping) * coverage.shortness
        self._root = np.sqrt(self.diagonal)
        self._data = data
        self._rows, self._signs = np.empty((2 * len(at.memory), len(at.gradient))), np.empty(0)
        for step, effect in at.memory:
            expected, count = self(step), len(self._signs)
            self._rows[count] = effect / np.sqrt(step @ effect)
            self._rows[count + 1] = expected / np.sqrt(abs(step @ expected) or 1)
            self._signs = np.append(self._signs, (1, -1))
        self._preconditioner = Preconditioner(weakref.proxy(self), self.diagonal, indices)

    def __call__(self, unknowns: Array) -> Array:
        rows = self._rows[: len(self._signs)]
        filtered = self._root * self.coverage.filtered(self._root * unknowns, self._gain)
        return filtered + (self._signs * (rows @ unknowns)) @ rows

    def _uniform(self, extra: sparse.csr_array) -> Array:
        """The symbol of the uniform operator nearest to L, over the mean light."""
        flat, stiff = uniform_part(extra, len(self.coverage.shape))
        return (flat + stiff * self.coverage.laplacian) / self.diagonal.mean()

    def solve(
        self, extra: sparse.csr_array, free: Array, right: Array, guess: Array | None
    ) -> Array:
        extra = extra if free.all() else extra[free][:, free]
        if extra.nnz > extra.shape[0]:
            precondition = self._preconditioner.inverse(extra, free)
        else:
            gain = (1 / (self._gain + self._uniform(extra))).astype(np.float32)
            root = self._root[free]

            def precondition(vector: Array) -> Array:
                unknowns = np.zeros(len(free))
                unknowns[free] = vector / root
                return self.coverage.filtered(unknowns, gain)[free] / root

        return solve_roughly(self, extra, free, right, guess, precondition, CG_STEPS, CG_TOLERANCE)

    def freedom(self, extra: sparse.csr_array) -> float:
        gain = self.coverage.gain
        share = float(np.mean(gain / (gain + self._uniform(extra))))
        return min(share * len(self.gradient), self._data)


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
        self._indices = problem.grid.indices(prior.voxels)

    def _fit(self, channel: Channel, field: Array, pull: Operator) -> tuple[Fit, Array]:
        residual = channel.data - channel.mask * field
        energy = float(np.linalg.norm(residual) ** 2)
        if not np.isfinite(energy):
            raise ForwardSolveError("the field overflowed")
        variance, excess = split_residual(residual, channel.count, channel.noise)
        unit = channel.energy
        fit = Fit(energy / unit, variance / unit, excess / unit, energy)
        return fit, pull(residual) / channel.energy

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

    def begin(self, chi: Array, damping: float, corner: float, freedom: float) -> Position:
        """The `damping` and `corner` are for Newton's steps; these always start cautiously."""
        fits, gradient = self._evaluate(chi, 0.05)
        return Position(chi, fits, FIRST_DAMPING, FIRST_CORNER, freedom, gradient=gradient)

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        assert at.gradient is not None
        pack, value = self.problem.constraint.pack, sum(fit.value for fit in at.fits)
        brisk = at.corner == FIRST_CORNER and (
            len(at.trail) < 2 or at.trail[-1] < BRISK * at.trail[-2]
        )
        penalty = None if brisk else self.prior.at(at.chi, at.corner)
        errors, noisy = self.pace.errors(at, np.ones(len(at.fits)), penalty)
        weight = float(errors.mean())
        data = sum(channel.count for channel in self.channels)
        secant = Secant(self.coverage, at, self._indices, data)
        model = Subproblem(self.problem, secant, penalty, at.chi, weight)
        before, damping = value + model.penalty(at.chi), at.damping
        chi, predicted = model.minimise(1e-9)
        for _ in range(ATTEMPTS):
            try:
                fits, gradient = self._evaluate(chi, np.sqrt(min(fit.value for fit in at.fits)))
                gain = before - sum(fit.value for fit in fits) - model.penalty(chi)
            except ForwardSolveError:
                gain = -np.inf
            if gain > 0:
                break
            chi, damping = at.chi + 0.3 * (chi - at.chi), 3 * damping
        else:
            return replace(at, steps=at.steps + 1, done=True)
        step, effect = pack(chi) - pack(at.chi), at.gradient - gradient
        convex = step @ effect > 0.05 * (step @ secant(step))
        moved = self.pace.moved(at, chi, fits, gain / weight, not brisk, noisy)
        easing = EASE if gain > 0.5 * predicted and not brisk else 1
        return replace(
            moved,
            corner=at.corner if brisk else moved.corner,
            damping=max(easing * damping, LEAST_DAMPING),
            freedom=max(model.freedom(chi), LEAST_FREEDOM) if noisy else at.freedom,
            gradient=gradient,
            memory=(*at.memory, (step, effect))[-MEMORY:] if convex else at.memory,
        )
