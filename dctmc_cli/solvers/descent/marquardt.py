"""Levenberg-Marquardt steps on a sum of objectives, with a prior whose weight sets itself."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.krylov import SINGLE_PRECISION_TOLERANCE
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.descent.normal import NormalEquations
from dctmc_cli.solvers.descent.objectives import Objective, Term
from dctmc_cli.solvers.descent.pace import LEAST_FREEDOM, Fits, Pace, Position
from dctmc_cli.solvers.descent.priors import Penalty, Prior
from dctmc_cli.solvers.descent.subproblem import Subproblem

ATTEMPTS = 8


@dataclass(frozen=True)
class _Goal:
    """What one step minimises: the `weights` 1/ε_f and the penalty. `noisy` says if γ matters."""

    weights: list[float]
    penalty: Penalty | None
    tolerance: float
    noisy: bool

    def value(self, fits: Fits) -> float:
        return float(np.dot(self.weights, [fit.value for fit in fits]))


@dataclass(frozen=True, eq=False)
class _Trial:
    chi: Array
    fits: Fits
    value: float
    predicted: float


class Marquardt:
    def __init__(
        self, problem: Problem, objectives: list[Objective], prior: Prior, pace: Pace
    ) -> None:
        self.problem = problem
        self.objectives = objectives
        self.prior = prior
        self.pace = pace

    def begin(self, chi: Array, damping: float, corner: float, freedom: float) -> Position:
        fits, tolerance = self._fits(chi, 1e-3, None), 1e-3
        while chi.any() and self._tolerance(fits) < tolerance / 10:
            tolerance = self._tolerance(fits)
            if all(objective.factorized for objective in self.objectives):
                break
            fits = self._fits(chi, tolerance, fits)
        return Position(chi, fits, damping, corner, freedom)

    def _fits(self, chi: Array, tolerance: float, near: Fits | None) -> Fits:
        return tuple(
            objective.fit(chi, tolerance, near[index] if near else None)
            for index, objective in enumerate(self.objectives)
        )

    def _remaining(self, fits: Fits) -> float:
        """The least relative residual of any frequency, weighted or not."""
        shares = [
            min(fit.value / objective.empty, fit.residual / objective.modes.channel.energy)
            for fit, objective in zip(fits, self.objectives, strict=True)
        ]
        return float(np.sqrt(min(shares)))

    def _vanished(self, fits: Fits) -> bool:
        """Whether the prior has shrunk the image to nothing. Having no scale, it would go on."""
        pairs = zip(fits, self.objectives, strict=True)
        return all(abs(fit.value / objective.empty - 1) < 1e-8 for fit, objective in pairs)

    def _tolerance(self, fits: Fits) -> float:
        """The forward solves need only be well ahead of the misfit."""
        remaining = self._remaining(fits)
        least = SINGLE_PRECISION_TOLERANCE if remaining > 1e-4 else 1e-14
        return float(np.clip(5e-3 * remaining, least, 1e-3))

    def _goal(self, at: Position) -> _Goal:
        penalty = self.prior.at(at.chi, at.corner)
        empty = np.array([objective.empty for objective in self.objectives])
        errors, noisy = self.pace.errors(at, empty, penalty)
        return _Goal((1 / (empty * errors)).tolist(), penalty, self._tolerance(at.fits), noisy)

    def _linearize(self, goal: _Goal, chi: Array, fits: Fits) -> tuple[Subproblem, Fits]:
        """The subproblem, and the fits with all the fields that it took."""
        terms: list[tuple[float, Term]] = []
        completed = []
        for weight, objective, fit in zip(goal.weights, self.objectives, fits, strict=True):
            own, fit = objective.terms(chi, goal.tolerance, fit)
            terms += [(weight, term) for term in own]
            completed.append(fit)
        normal = NormalEquations(
            terms,
            self.problem,
            self.prior.voxels,
            single=goal.tolerance >= SINGLE_PRECISION_TOLERANCE,
        )
        return Subproblem(self.problem, normal, goal.penalty, chi), tuple(completed)

    def linearized(self, at: Position) -> NormalEquations:
        """The normal equations there, weighted as a step would have them."""
        return self._linearize(self._goal(at), at.chi, at.fits)[0].normal

    def _try(self, goal: _Goal, model: Subproblem, fits: Fits, damping: float) -> _Trial | None:
        """None for too bold a step: its matrix is singular, or its image cannot be simulated."""
        try:
            chi, predicted = model.minimise(damping)
            with np.errstate(all="ignore"):
                fits = self._fits(chi, goal.tolerance, fits)
        except (linalg.LinAlgError, ForwardSolveError):
            return None
        value = goal.value(fits) + model.penalty(chi)
        return _Trial(chi, fits, value, predicted) if np.isfinite(value) else None

    def _corrected(self, goal: _Goal, trial: _Trial, damping: float) -> _Trial:
        """A second step from a disappointing trial, if that is better.

        The valleys of the misfit are narrow and curved: a good step along one climbs its wall.
        Stepping back down costs less than the many short steps that damping would force.
        """
        second = self._try(goal, *self._linearize(goal, trial.chi, trial.fits), damping)
        return (
            replace(second, predicted=trial.predicted)
            if second and second.value < trial.value
            else trial
        )

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        pace, goal, damping = self.pace, self._goal(at), at.damping
        model, fits = self._linearize(goal, at.chi, at.fits)
        before = goal.value(fits) + model.penalty(at.chi)
        for attempt in range(ATTEMPTS):
            trial, braking = self._try(goal, model, fits, damping), 0.0
            if trial is not None:
                braking = model.braking(trial.chi, trial.predicted)
                near = np.linalg.norm(trial.chi - at.chi) < 0.5 * np.linalg.norm(at.chi)
                if (
                    near
                    and attempt < 2
                    and before - trial.value < 0.3 * trial.predicted > 0.03 * pace.gain
                ):
                    trial = self._corrected(goal, trial, damping)
                if trial.value < before or abs(trial.predicted) < 0.1 * pace.gain:
                    break
            # Much less than `braking` would only repeat the step that failed.
            damping = max(damping * 4 ** (1 + attempt / 2), 0.02 * braking)
        if trial is None or trial.value >= before:
            return replace(at, steps=at.steps + 1, done=True)
        chi, gain, predicted, noisy = trial.chi, before - trial.value, trial.predicted, goal.noisy
        if at.chi.any() and self._vanished(trial.fits):
            empty = np.zeros_like(chi)
            return replace(at, chi=empty, fits=trial.fits, steps=at.steps + 1, done=True)
        # It may have been the damping that kept the step short.
        settled = attempt > 0 or damping < 0.2 * braking
        size = np.linalg.norm(chi - self.problem.blank()[self.prior.voxels])
        stride = float(np.linalg.norm(chi - at.chi) / (size or 1))
        moved = pace.moved(at, chi, trial.fits, stride, gain, settled, noisy)
        easing = 0.1 if gain > 0.6 * predicted else 0.3 if gain > 0.25 * predicted else 2
        recount = noisy and (model.normal.exact or at.steps % 2 == 0)
        return replace(
            moved,
            damping=max(damping * easing, 1e-15),
            freedom=max(model.freedom(chi), LEAST_FREEDOM) if recount else at.freedom,
            done=moved.done or self._remaining(trial.fits) < 3e-16,
        )
