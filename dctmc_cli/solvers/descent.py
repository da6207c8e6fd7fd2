"""Levenberg-Marquardt steps on a sum of objectives, with a prior whose weight sets itself.

Each step minimises

    Σ_f E_f/ε_f + 2·P(χ)/P(χ_now),     ε_f = NOISE_PULL·γ·σ_f² + pull·F·excess_f,

over the F frequencies in use. σ² is the white part of the residual and γ the number of unknowns
that the data determine: that term is MacKay's evidence rule. The second term makes whatever else
is left of the residual, be it model error or distance from the solution, hold the image smooth in
proportion (multiplicative regularisation; van den Berg and Abubakar). So a run starts strongly
regularised, and relaxes until it meets a floor; with exact data the prior vanishes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.normal import NormalEquations, Solve
from dctmc_cli.solvers.objectives import Fit, Objective, Term
from dctmc_cli.solvers.priors import Prior

NOISE_PULL = 0.5
FIRST_CORNER, LAST_CORNER = 0.05, 1e-3


@dataclass(frozen=True)
class Pace:
    """How a descent is regularised, and when it has gone far enough.

    It ends after `steps`; after a step that changes χ by less than `change`, relatively; or after
    two that lower the objective, in which the prior counts 2, by less than `gain`.
    """

    pull: float
    steps: int
    change: float
    gain: float


@dataclass(frozen=True, eq=False)
class Position:
    """Where a descent stands: χ (n,) on its support, with each frequency's fit.

    `damping` is relative to the mean diagonal of JᴴJ, `corner` to the largest |χ|.
    """

    chi: Array
    fits: tuple[Fit, ...]
    damping: float
    corner: float
    determined: float = 100.0
    steps: int = 0
    idle: int = 0
    done: bool = False


class Descent:
    def __init__(
        self, problem: Problem, objectives: list[Objective], prior: Prior | None, pace: Pace
    ) -> None:
        self.problem = problem
        self.objectives = objectives
        self.prior = prior
        self.pace = pace

    def begin(self, chi: Array, damping: float, corner: float = FIRST_CORNER) -> Position:
        position = Position(chi, self._fits(chi, 1e-3, None), damping, corner)
        tolerance = self._tolerance(position.fits)
        if tolerance < 1e-4 and not self._dense_forward(chi):
            position = replace(position, fits=self._fits(chi, tolerance, position.fits))
        return position

    def _dense_forward(self, chi: Array) -> bool:
        return all(o.modes.is_dense(1e-3) for o in self.objectives)

    def _fits(self, chi: Array, tolerance: float, near: tuple[Fit, ...] | None) -> tuple[Fit, ...]:
        return tuple(
            objective.fit(chi, tolerance, near[index] if near else None)
            for index, objective in enumerate(self.objectives)
        )

    def remaining(self, fits: tuple[Fit, ...]) -> float:
        """The least relative residual of any frequency, weighted or not."""
        shares = [
            min(fit.value / objective.empty, fit.residual / objective.modes.channel.energy)
            for fit, objective in zip(fits, self.objectives, strict=True)
        ]
        return float(np.sqrt(min(shares)))

    def _tolerance(self, fits: tuple[Fit, ...]) -> float:
        """The forward solves need only be well ahead of the misfit."""
        remaining = self.remaining(fits)
        return float(np.clip(3e-3 * remaining, 1e-5 if remaining > 1e-4 else 0, 1e-3))

    def step(self, at: Position) -> Position:
        """One accepted step, or the same position marked done if none lowers the objective."""
        tolerance = self._tolerance(at.fits)
        weights = [
            1
            / max(
                NOISE_PULL * at.determined * fit.variance
                + self.pace.pull * len(at.fits) * fit.excess,
                1e-34 * objective.empty,
            )
            for fit, objective in zip(at.fits, self.objectives, strict=True)
        ]
        terms: list[tuple[float, Term]] = []
        fits = []
        for weight, objective, fit in zip(weights, self.objectives, at.fits, strict=True):
            own, fit = objective.terms(at.chi, tolerance, fit)
            terms += [(weight, term) for term in own]
            fits.append(fit)
        normal = NormalEquations(
            terms, self.problem.constraint, self._dense(terms), tolerance >= 1e-5
        )
        del terms
        model = _Subproblem(self.problem, normal, self.prior, at)
        before = np.dot(weights, [fit.value for fit in fits]) + model.penalty(at.chi)
        damping = at.damping
        for attempt in range(8):
            try:
                chi, predicted, solve = model.minimise(damping)
                trial = self._fits(chi, tolerance, tuple(fits))
                gain = before - np.dot(weights, [f.value for f in trial]) - model.penalty(chi)
            except (linalg.LinAlgError, ForwardSolveError):
                # Too bold a step: its matrix was singular, or its image cannot be simulated.
                gain, predicted = -np.inf, np.inf
            if gain > 0:
                break
            if 0 <= predicted < 0.1 * self.pace.gain or attempt == 7:
                return replace(at, steps=at.steps + 1, done=True)
            damping = max(
                damping * 4 ** (1 + attempt / 2),
                model.least_damping(chi) if np.isfinite(gain) else 0,
            )
        moved = float(np.linalg.norm(chi - at.chi))
        # A short step means convergence only if it was not the damping that kept it short.
        unbraked = attempt > 0 or damping * model.scale * moved**2 < 0.2 * predicted
        sharp = at.corner <= LAST_CORNER or self.prior is None or self.pace.gain > 0.01
        idle = at.idle + 1 if gain < self.pace.gain and unbraked and sharp else 0
        still = unbraked and moved <= self.pace.change * np.linalg.norm(chi)
        noisy = any(NOISE_PULL * at.determined * f.variance > 0.01 * f.excess for f in trial)
        return Position(
            chi,
            trial,
            max(
                damping
                * (0.1 if gain > 0.6 * predicted else 0.3 if gain > 0.25 * predicted else 2),
                1e-15,
            ),
            max(at.corner / 2, LAST_CORNER),
            model.determined(solve) if noisy and self.prior else at.determined,
            at.steps + 1,
            idle,
            bool(
                still
                or idle >= 2
                or at.steps + 1 >= self.pace.steps
                or self.remaining(trial) < 3e-16
            ),
        )

    def _dense(self, terms: list[tuple[float, Term]]) -> bool:
        """Whether forming and factoring JᴴJ is quicker than a few hundred products with it."""
        n = terms[0][1].left.shape[1]
        unknowns = n if self.problem.constraint.real else 2 * n
        if unknowns > self.problem.normal_limit:
            return False
        ranks = [(len(term.left), len(term.right)) for _, term in terms]
        forming = n**2 * sum(4 * (p + q) + 600 for p, q in ranks) + 2 * unknowns**3
        products = 300 * n * sum(8 * p * q + 3000 for p, q in ranks)
        return forming < max(products, 2e10)


class _Subproblem:
    """The linearized objective around one position, with the prior and the bounds."""

    def __init__(
        self, problem: Problem, normal: NormalEquations, prior: Prior | None, at: Position
    ):
        self.problem = problem
        self.normal = normal
        self.start = problem.constraint.pack(at.chi)
        self.scale = float(normal.diagonal.mean())
        self.corner = at.corner * float(np.abs(at.chi).max())
        self.prior = prior if self.corner > 0 else None
        self.strength = 0.0
        if self.prior is not None:
            # The image of a uniform medium has no variation to measure against, so add its size.
            size = self.prior.value(at.chi, self.corner) + self.prior.unit(at.chi)
            self.strength = 2 * problem.prior_weight / size
        self.free = np.ones(len(self.start), bool)

    def penalty(self, chi: Array) -> float:
        return self.strength * self.prior.value(chi, self.corner) if self.prior else 0.0

    def least_damping(self, chi: Array) -> float:
        """A damping that begins to shorten the step to `chi`: less would repeat a failure."""
        change = self.problem.constraint.pack(chi) - self.start
        return (
            0.1
            * abs(float(self.normal.gradient @ change))
            / (self.scale * (change @ change) + 1e-300)
            * 0.1
        )

    def _prior_matrix(self, unknowns: Array) -> sparse.csr_array:
        if self.prior is None:
            return sparse.csr_array((len(unknowns),) * 2)
        matrix = self.strength * self.prior.matrix(
            self.problem.constraint.unpack(unknowns), self.corner
        )
        return matrix if self.problem.constraint.real else sparse.block_diag([matrix] * 2, "csr")

    def minimise(self, damping: float) -> tuple[Array, float, Solve]:
        """The next χ, the gain that the linearization predicts, and the last linear solver.

        Rounds of reweighted least squares for the prior also update the set of unknowns that
        are held at a bound (a primal-dual active set).
        """
        normal, constraint = self.normal, self.problem.constraint
        lower, upper = constraint.limits(len(self.start) // (1 if constraint.real else 2))
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        brake = damping * self.scale * sparse.eye_array(len(self.start), format="csr")
        rounds = (4 if normal.exact else 2) if self.prior else 1
        change = np.zeros_like(self.start)
        downhill = normal.gradient - self._prior_matrix(self.start) @ self.start
        low, high = (self.start <= lower) & (downhill < 0), (self.start >= upper) & (downhill > 0)
        for index in range(rounds + (6 if normal.exact else 1) * bounded):
            smoothing = self._prior_matrix(np.clip(self.start + change, lower, upper))
            extra = smoothing + brake
            right = normal.gradient - smoothing @ self.start
            self.free = free = ~(low | high)
            held = np.where(low, lower - self.start, np.where(high, upper - self.start, 0))
            pushed = right - normal(held) - extra @ held if held.any() else right
            guess, change = change[free], held
            if free.any():
                solve = normal.solver(
                    extra, free, CG_STEPS, self.problem.grid.ndim == 2 or len(free) < 20000
                )
                change[free] = solve(pushed[free], guess)
            else:
                solve = lambda right, guess: right
            if bounded:
                downhill = right - normal(change) - extra @ change
                reached = self.start + change
                low = np.where(free, reached < lower, low & (downhill < 0))
                high = np.where(free, reached > upper, high & (downhill > 0))
                if index + 1 >= rounds and np.array_equal(free, ~(low | high)):
                    break
        reached = np.clip(self.start + change, lower, upper)
        change = reached - self.start
        chi = constraint.unpack(reached)
        predicted = change @ (2 * normal.gradient - normal(change))
        return (
            chi,
            predicted + self.penalty(constraint.unpack(self.start)) - self.penalty(chi),
            solve,
        )

    def determined(self, solve: Solve) -> float:
        """γ = tr((JᴴJ + L)⁻¹JᴴJ), by Hutchinson's estimator with fixed signs."""
        count = 8 if self.normal.exact else 1
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(self.free))) * self.free
        traces = [
            probe[self.free] @ solve(self.normal(probe)[self.free], np.zeros(self.free.sum()))
            for probe in probes
        ]
        return max(float(np.mean(traces)), 5.0)


CG_STEPS = 30
