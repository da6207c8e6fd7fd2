"""Levenberg-Marquardt steps on a sum of objectives, with a prior whose weight sets itself.

Each step minimises

    Σ_f E_f/ε_f + 2·P(χ)/P(χ_now),     ε_f = noise_pull·γ·σ_f² + pull·F·excess_f,

over the F frequencies in use. σ² is the white part of the residual and γ the number of unknowns
that the data determine: that term is MacKay's evidence rule. The second term makes whatever else
is left of the residual, be it model error or distance from the solution, hold the image smooth in
proportion (multiplicative regularisation; van den Berg and Abubakar). So a run starts strongly
regularised, and relaxes until it meets a floor; with exact data the prior vanishes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.physics.krylov import SINGLE_PRECISION_TOLERANCE
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.normal import NormalEquations
from dctmc_cli.solvers.objectives import Fit, Objective, Term
from dctmc_cli.solvers.priors import Prior
from dctmc_cli.solvers.subproblem import Subproblem

#: The total variation's corner, relative to the largest |χ|, halves each step between these.
FIRST_CORNER, LAST_CORNER = 0.05, 1e-3
ATTEMPTS = 8


@dataclass(frozen=True)
class Pace:
    """How a descent is regularised, and when it has gone far enough.

    pull·excess saturates at `cap` times the data's energy. Left whole, it could shrink a poor
    first image to nothing, which would only raise the excess. The descent ends after `steps`; after a step that changes χ by less than `change`, relatively; or after
    two that lower the objective, in which the prior counts 2, by less than `gain`.
    """

    pull: float
    cap: float
    steps: int
    change: float
    gain: float


@dataclass(frozen=True, eq=False)
class Position:
    """Where a descent stands: χ (n,) on its support, with each frequency's fit.

    `damping` is relative to the mean diagonal of JᴴJ, and `freedom` is γ. `idle` counts the
    steps in a row that gained little.
    """

    chi: Array
    fits: tuple[Fit, ...]
    damping: float
    corner: float
    freedom: float
    steps: int = 0
    idle: int = 0
    done: bool = False


class Descent:
    def __init__(
        self, problem: Problem, objectives: list[Objective], prior: Prior, pace: Pace
    ) -> None:
        self.problem = problem
        self.objectives = objectives
        self.prior = prior
        self.pace = pace

    def begin(
        self, chi: Array, damping: float, corner: float = FIRST_CORNER, freedom: float = 100
    ) -> Position:
        fits, tolerance = self._fits(chi, 1e-3, None), 1e-3
        while chi.any() and self._tolerance(fits) < tolerance / 10:
            tolerance = self._tolerance(fits)
            if all(objective.modes.is_dense(1e-3) for objective in self.objectives):
                break
            fits = self._fits(chi, tolerance, fits)
        return Position(chi, fits, damping, corner, freedom)

    def _fits(self, chi: Array, tolerance: float, near: tuple[Fit, ...] | None) -> tuple[Fit, ...]:
        return tuple(
            objective.fit(chi, tolerance, near[index] if near else None)
            for index, objective in enumerate(self.objectives)
        )

    def _remaining(self, fits: tuple[Fit, ...]) -> float:
        """The least relative residual of any frequency, weighted or not."""
        shares = [
            min(fit.value / objective.empty, fit.residual / objective.modes.channel.energy)
            for fit, objective in zip(fits, self.objectives, strict=True)
        ]
        return float(np.sqrt(min(shares)))

    def _tolerance(self, fits: tuple[Fit, ...]) -> float:
        """The forward solves need only be well ahead of the misfit."""
        remaining = self._remaining(fits)
        least = SINGLE_PRECISION_TOLERANCE if remaining > 1e-4 else 1e-14
        return float(np.clip(5e-3 * remaining, least, 1e-3))

    def _linearize(self, at: Position) -> tuple[Subproblem, list[float], tuple[Fit, ...], bool]:
        """The subproblem, the weights 1/ε_f, the fits with all their fields, and if γ matters."""
        tolerance = self._tolerance(at.fits)
        penalty = self.prior.at(at.chi, at.corner)
        pull, weights, fits, noisy = self.pace.pull, [], [], False
        terms: list[tuple[float, Term]] = []
        for objective, fit in zip(self.objectives, at.fits, strict=True):
            white = (penalty.noise_pull if penalty else 1) * at.freedom * fit.variance
            excess = fit.excess / (1 + pull * fit.excess / (self.pace.cap * objective.empty))
            rest = pull * len(at.fits) * excess
            noisy |= penalty is not None and white > 0.2 * rest
            weights.append(1 / max(white + rest, 1e-34 * objective.empty))
            own, fit = objective.terms(at.chi, tolerance, fit)
            terms += [(weights[-1], term) for term in own]
            fits.append(fit)
        normal = NormalEquations(
            terms, self.problem, single=tolerance >= SINGLE_PRECISION_TOLERANCE
        )
        return Subproblem(self.problem, normal, penalty, at.chi), weights, tuple(fits), noisy

    def true_freedom(self, at: Position) -> float:
        """The degrees of freedom that the fit has used, by which priors can be compared."""
        try:
            return self._linearize(at)[0].freedom(at.chi, exact=True)
        except linalg.LinAlgError:
            return float(len(at.chi))

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        pace, tolerance, damping = self.pace, self._tolerance(at.fits), at.damping
        model, weights, fits, noisy = self._linearize(at)
        before = np.dot(weights, [fit.value for fit in fits]) + model.penalty(at.chi)
        for attempt in range(ATTEMPTS):
            try:
                chi, predicted = model.minimise(damping)
                braking = model.braking(chi, predicted)
                with np.errstate(all="ignore"):
                    trial = self._fits(chi, tolerance, fits)
                gain = before - np.dot(weights, [fit.value for fit in trial]) - model.penalty(chi)
            except (linalg.LinAlgError, ForwardSolveError):
                # Too bold a step: its matrix was singular, or its image cannot be simulated.
                gain, predicted, braking = -np.inf, np.inf, 0.0
            if gain > 0:
                break
            if abs(predicted) < 0.1 * pace.gain or attempt + 1 == ATTEMPTS:
                return replace(at, steps=at.steps + 1, done=True)
            # Much less than `braking` would only repeat the step that failed.
            damping = max(damping * 4 ** (1 + attempt / 2), 0.02 * braking)
        # A short step means convergence only if it was not the damping that kept it short.
        free = attempt > 0 or damping < 0.2 * braking
        settled = free and (at.corner <= 4 * LAST_CORNER or not noisy)
        idle = at.idle + 1 if settled and gain < pace.gain else 0
        still = settled and np.linalg.norm(chi - at.chi) <= pace.change * np.linalg.norm(chi)
        easing = 0.1 if gain > 0.6 * predicted else 0.3 if gain > 0.25 * predicted else 2
        recount = noisy and (model.normal.matrix is not None or at.steps % 3 == 0)
        return Position(
            chi,
            trial,
            max(damping * easing, 1e-15),
            max(at.corner / 2, LAST_CORNER),
            max(model.freedom(chi), 5.0) if recount else at.freedom,
            at.steps + 1,
            idle,
            bool(
                still or idle >= 2 or at.steps + 1 >= pace.steps or self._remaining(trial) < 3e-16
            ),
        )
