"""Levenberg-Marquardt steps on a sum of objectives, with a prior whose weight sets itself."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dctmc_cli.data.frequency import EXACT_MISFIT, ROUND_OFF
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.damping import Trial, damped_step
from dctmc_cli.inverse.descent.normal import NormalEquations
from dctmc_cli.inverse.descent.objectives import Objective, Term
from dctmc_cli.inverse.descent.schedule import FEWEST_DEGREES, Fits, Iterate, Opening, Schedule
from dctmc_cli.inverse.descent.subproblem import Subproblem
from dctmc_cli.model.fields import Model
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.priors.base import Prior, penalty_at
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import Penalty
from dctmc_cli.problem.problem import Problem, tolerance_for

#: A step is tried with at most ATTEMPTS dampings.
ATTEMPTS = 8
#: A step that gains under DISAPPOINTING times its prediction is followed by a second one.
DISAPPOINTING = 0.3
#: The first damping: from a blank image, and from an estimate.
CAUTIOUS, BOLD = 1e-2, 1e-5

Step = Trial[tuple[Array, Fits]]


@dataclass(frozen=True)
class _Goal:
    """What one step minimises: the `weights` 1/ε_f and the penalty. `noisy` says if γ matters."""

    weights: list[float]
    penalty: Penalty | None
    tolerance: float
    noisy: bool

    def value(self, fits: Fits) -> float:
        return float(np.dot(self.weights, [fit.value for fit in fits]))


class Marquardt:
    """On the `voxels`, which are those of the `unknowns`."""

    def __init__(
        self,
        problem: Problem,
        voxels: Array,
        unknowns: Unknowns,
        objectives: list[Objective],
        prior: Prior,
        schedule: Schedule,
    ) -> None:
        self.problem, self.unknowns, self.objectives = problem, unknowns, objectives
        self.prior, self.schedule = prior, schedule
        self.faces = Faces(problem.grid, voxels)

    def begin(self, opening: Opening) -> Iterate:
        chi = self.unknowns.allowed(opening.model.chi)
        damping = max(opening.damping, BOLD if self.unknowns.has_moved(chi) else CAUTIOUS)
        fits = self._fits(chi, tolerance := tolerance_for(opening.misfit / 2), None)
        while chi.any() and self._tolerance(fits) < tolerance / 10:
            tolerance = self._tolerance(fits)
            if all(objective.factorized for objective in self.objectives):
                break
            fits = self._fits(chi, tolerance, fits)
        return Iterate(Model.of(chi), fits, damping, opening.corner, opening.degrees)

    def resume(self, at: Iterate) -> Iterate:
        return self.begin(Opening(at.model, at.corner, at.degrees, at.least_misfit, at.damping))

    def _fits(self, chi: Array, tolerance: float, near: Fits | None) -> Fits:
        return tuple(
            objective.fit(chi, tolerance, near[index] if near else None)
            for index, objective in enumerate(self.objectives)
        )

    def _remaining(self, fits: Fits) -> float:
        """The least relative residual of any frequency, weighted or not."""
        shares = [
            min(fit.value / objective.empty, fit.residual / objective.modes.frequency.energy)
            for fit, objective in zip(fits, self.objectives, strict=True)
        ]
        return float(np.sqrt(min(shares)))

    def _vanished(self, fits: Fits) -> bool:
        """Whether the prior has shrunk the image to nothing. Having no scale, it would go on."""
        pairs = zip(fits, self.objectives, strict=True)
        return all(abs(fit.value / objective.empty - 1) < EXACT_MISFIT for fit, objective in pairs)

    def _tolerance(self, fits: Fits) -> float:
        return tolerance_for(self._remaining(fits) / 2)

    def _goal(self, at: Iterate) -> _Goal:
        penalty = penalty_at(self.prior, self.faces, at.chi - self.unknowns.blank(), at.corner)
        empty = np.array([objective.empty for objective in self.objectives])
        errors, noisy = self.schedule.errors(
            at.fits, at.degrees, penalty.noise_weight if penalty else None, empty
        )
        return _Goal((1 / (empty * errors)).tolist(), penalty, self._tolerance(at.fits), noisy)

    def _linearize(self, goal: _Goal, chi: Array, fits: Fits) -> tuple[Subproblem, Fits]:
        """The subproblem, and the fits with all the fields that it took."""
        terms: list[tuple[float, Term]] = []
        completed = []
        for weight, objective, fit in zip(goal.weights, self.objectives, fits, strict=True):
            found, fit = objective.terms(chi, goal.tolerance, fit)
            terms += [(weight, term) for term in found]
            completed.append(fit)
        single = goal.tolerance >= SINGLE_PRECISION_TOLERANCE
        normal = NormalEquations(terms, self.problem, self.faces.voxels, single)
        weight = self.problem.prior.weight
        return Subproblem(self.unknowns, normal, goal.penalty, chi, weight), tuple(completed)

    def linearized(self, at: Iterate) -> NormalEquations:
        """The normal equations there, weighted as a step would have them."""
        return self._linearize(self._goal(at), at.chi, at.fits)[0].normal

    def _try(self, goal: _Goal, model: Subproblem, fits: Fits, damping: float) -> Step:
        chi, predicted = model.minimise(damping)
        fits = self._fits(chi, goal.tolerance, fits)
        value = goal.value(fits) + model.penalty(chi)
        return Trial((chi, fits), value, predicted, model.braking(chi, predicted))

    def step(self, at: Iterate) -> Iterate:
        schedule, goal, tried = self.schedule, self._goal(at), list[float]()
        model, fits = self._linearize(goal, at.chi, at.fits)
        before, negligible = goal.value(fits) + model.penalty(at.chi), schedule.gain / 10

        def attempt(damping: float) -> Step:
            tried.append(damping)
            trial = self._try(goal, model, fits, damping)
            near = np.linalg.norm(trial.point[0] - at.chi) < np.linalg.norm(at.chi) / 2
            poor = before - trial.value < DISAPPOINTING * trial.predicted
            if near and poor and len(tried) <= 2 and trial.predicted > negligible:
                # The valleys of the misfit are narrow and curved: a good step along one climbs its
                # wall. Stepping back down costs less than the short steps that damping would force.
                with suppress(ForwardSolveError, ValueError):
                    second = self._try(goal, *self._linearize(goal, *trial.point), damping)
                    if second.value < trial.value:
                        return replace(trial, point=second.point, value=second.value)
            return trial

        trial, damping = damped_step(attempt, before, at.damping, ATTEMPTS, negligible)
        if trial is None:
            return replace(at, steps=at.steps + 1, done=True)
        (chi, fits), noisy = trial.point, goal.noisy
        if at.chi.any() and self._vanished(fits):
            return replace(at, model=Model.of(0 * chi), fits=fits, steps=at.steps + 1, done=True)
        # It may have been the damping that kept the step short.
        settled = len(tried) > 1 or at.damping < DISAPPOINTING * trial.braking
        size = np.linalg.norm(chi - self.unknowns.blank())
        stride = float(np.linalg.norm(chi - at.chi) / (size or 1))
        gain = before - trial.value
        moved = schedule.moved(at, Model.of(chi), fits, stride, gain, settled, noisy)
        recount = noisy and (model.normal.exact or at.steps % 2 == 0)
        return replace(
            moved,
            damping=damping,
            degrees=max(model.degrees(chi), FEWEST_DEGREES) if recount else at.degrees,
            done=moved.done or self._remaining(fits) < ROUND_OFF / 2,
        )
