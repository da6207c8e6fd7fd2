"""First-order steps on the whole grid: one forward solve and one gradient each.

The misfit's curvature is taken as a filter (`problem/hessian`), corrected by the last few steps
(`lbfgs`). The prior and the bounds are not approximated: they enter each step's subproblem
(`admm`), which takes FFTs but no forward solve.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.noise import split_residual
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.inverse.descent.lbfgs import Lbfgs, Memory
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import FEWEST_DEGREES, Fits, Iterate, Opening, Schedule
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched, like
from dctmc_cli.priors.base import Prior, rounded
from dctmc_cli.priors.majorisers import FIRST_CORNER
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.problem import ROUGH, Problem

#: The steps that L-BFGS remembers.
MEMORY = 20
#: The most rounds of ADMM in one step.
ROUNDS = 80
#: The bounded copy is tied to the image with TIE times the typical curvature.
TIE = 0.3
#: A step is tried ATTEMPTS times, each at most SHORTER times as long as the last.
ATTEMPTS, SHORTER = 4, 0.4
#: After a step that had to be shortened, the next ones begin SHORTER too, until one gains FAITHFUL
#: times what was predicted. In a quadratic, a step twice as long would then still gain more.
FAITHFUL = 0.85
#: The filter knows nothing of the wavevectors outside its band, so some damping always stays.
FIRST_DAMPING, LEAST_DAMPING = 0.5, 1e-5
#: The first and the least damping of a filter that takes its scale from the steps.
RESCALED_DAMPING = 0.05, 0.03
#: The damping is multiplied by EASING after a step that gained over half of what was predicted.
EASING = 0.2
#: No prior acts while each step leaves under RAPID_FALL of the loss, and the misfit is over
#: CLOSE_MISFIT.
RAPID_FALL, CLOSE_MISFIT = 0.5, 0.01
#: The haste rises from 1 to the schedule's as the measured share of the grid's wavevectors goes
#: from MEASURED[0] to MEASURED[1].
MEASURED = 0.2, 0.35


def _fit(
    problem: Problem, shared: tuple[Model, float, bool], piece: tuple[int, float]
) -> tuple[Fit, Array]:
    """One frequency's fit and Jᴴr, over its unit of energy."""
    (model, tolerance, training), (index, unit) = shared, piece
    frequency = problem.frequencies[index]
    with np.errstate(all="ignore"):
        at = problem.linearize(frequency, model, tolerance)
        compared, count = problem.loss.compare(frequency, at.value), frequency.count
        if not np.isfinite(energy := compared.energy):
            raise ForwardSolveError("the field overflowed")
        unseen = None
        if training:
            energy, unseen = frequency.split_energy(compared.residual)
            compared, count = compared.without(frequency.held_out), count - frequency.held_count
        variance, excess = split_residual(
            compared.residual, count, frequency.noise_within(compared.residual)
        )
        variance *= frequency.copies
        fit = Fit(compared.energy / unit, variance / unit, excess / unit, energy, unseen=unseen)
        return fit, at.vjp(compared.weighted()) / unit


class QuasiNewton:
    """Minimises Σ_f ‖Φ_f − model‖²/‖Φ_f‖² + ε·2·P(x)/P(x_now), with ε as in `schedule`.

    ‖Φ_f‖² counts only the share that the reference model leaves to explain. While `training`, the
    held-out data are left out. With `products`, each step takes its curvature from that
    number of products with JᴴJ, which makes it Gauss-Newton's.
    """

    def __init__(
        self,
        problem: Problem,
        frequencies: int,
        prior: Prior,
        schedule: Schedule,
        training: bool,
        products: int = 0,
    ) -> None:
        self.problem, self.unknowns = problem, problem.unknowns
        self.frequencies = problem.frequencies[:frequencies]
        self.prior = prior
        self.schedule = schedule
        self.training = training
        self.products = products
        share = np.mean(problem.signal[:frequencies])
        self._units = [float(share * frequency.energy) for frequency in self.frequencies]
        hessian = approximate_hessian(problem, [1 / unit for unit in self._units])
        self._filter, self._rescale = hessian.filter(), not hessian.exact_scale
        self._damping = RESCALED_DAMPING if self._rescale else (FIRST_DAMPING, LEAST_DAMPING)
        # A prior on the values themselves, such as sparsity, resolves far beyond the band.
        most = schedule.haste if prior.on_gradient else 1
        self._haste = float(np.interp(self._filter.measured, MEASURED, (1, most)))
        self._shape = (self.unknowns.parts, *problem.grid.shape)

    def _evaluate(self, model: Model, misfit: float) -> tuple[Fits, Array]:
        """The fits and Jᴴr, with forward solves that are well ahead of the `misfit` so far."""
        problem, pieces = self.problem, list(enumerate(self._units))
        tolerance = ROUGH * min(1, 2 * misfit * np.sqrt(problem.signal[0]))
        shared = model, tolerance, self.training
        # The highest frequencies are the dearest, and go first so that all end together.
        found = problem.pool.map(
            _fit, problem, shared, pieces[::-1], problem.threads_share_frequencies
        )
        fits, gradients = zip(*found[::-1], strict=True)
        return fits, np.sum(gradients, axis=0)

    def begin(self, opening: Opening) -> Iterate:
        model, unknowns = opening.model, self.unknowns
        if unknowns.logarithmic:
            model = unknowns.unpack(np.clip(unknowns.pack(model), *unknowns.limits(model.chi)))
        fits, gradient = self._evaluate(model, 0.05)
        first = Iterate(model, fits, self._damping[0], FIRST_CORNER, opening.degrees)
        return replace(first, gradient=gradient, hold=self.schedule.hold)

    def resume(self, at: Iterate) -> Iterate:
        fits, gradient = self._evaluate(at.model, at.least_misfit)
        return replace(at, fits=fits, gradient=gradient, done=False, idle=min(at.idle, 1), trail=())

    def _model(self, at: Iterate, start: Array, damping: float, memory: Memory) -> Lbfgs:
        assert at.gradient is not None
        image, free = start.reshape(self._shape), self.unknowns.free
        return Lbfgs(
            self._filter,
            image,
            at.gradient,
            damping,
            memory,
            self._rescale,
            free,
            self.problem.operator.device,
        )

    def _propose(
        self, model: Lbfgs, term: WeightedPrior | None, at: Iterate
    ) -> tuple[Array, Duals]:
        lower, upper = (end.reshape(self._shape) for end in self.unknowns.limits(at.chi))
        bounds = Bounds(lower, upper, TIE * model.typical * self.unknowns.bounded)
        image, duals = minimise(model, term, bounds, at.duals, ROUNDS)
        return fetched(image).ravel(), duals

    def _linearized(self, at: Iterate, start: Array, term: WeightedPrior | None) -> Memory:
        """Directions s with JᴴJ·s, along the way to the minimum of the linearized problem."""
        parts = []
        for frequency, unit in zip(self.frequencies, self._units, strict=True):
            jacobian = self.problem.linearize(frequency, at.model, 0)
            parts.append((unit, jacobian, self.problem.loss.compare(frequency, jacobian.value)))
        memory: Memory = ()
        reached = start
        for _ in range(self.products):
            proposed = self._propose(self._model(at, start, at.damping, memory), term, at)[0]
            direction, reached = proposed - reached, proposed
            effect = np.sum(
                [j.vjp(r.weighted(j.jvp(direction))) / unit for unit, j, r in parts], axis=0
            )
            if not direction @ effect > 0:
                break
            memory += ((direction, effect),)
        return memory

    def _is_early(self, at: Iterate) -> bool:
        """Whether the loss is still falling so rapidly that the prior would only slow it."""
        falling = len(at.trail) < 2 or at.trail[-1] < RAPID_FALL * at.trail[-2]
        far = at.corner == FIRST_CORNER and at.loss > CLOSE_MISFIT**2
        return falling and far and not self.schedule.steady

    @staticmethod
    def _prior_cost(
        term: WeightedPrior | None, model: Lbfgs, step: Array, promised: float
    ) -> float:
        """What the `step` adds to the prior's term. The model `promised` that fall of the loss."""
        if term is None:
            return 0.0
        before = term.prior.value(model.start)
        after = term.prior.value(model.start + like(step.reshape(model.start.shape), model.start))
        if before is None or after is None:
            # At the subproblem's minimum the prior's slope balances the model's, 2(g − Hδ).
            return max(promised - float(step @ model(step)), -term.value)
        return term.strength * (after - before)

    def step(self, at: Iterate) -> Iterate:
        assert at.gradient is not None
        unknowns, schedule, early = self.unknowns, self.schedule, self._is_early(at)
        start = unknowns.pack(at.model)
        image = start.reshape(self._shape)
        prior = rounded(self.prior, image, at.corner)
        acts = not early and prior.size(image, at.degrees) > 0
        errors, noisy = schedule.errors(at.fits, at.degrees, prior.noise_weight if acts else None)
        held, weight = acts and at.hold > errors.mean(), max(float(errors.mean()), at.hold)
        term = None
        if acts:
            term = WeightedPrior.at(prior, image, weight * self.problem.prior.weight, at.degrees)
        memory = self._linearized(at, start, term) if self.products else at.memory
        damping, longest, share = at.damping, np.inf, SHORTER if at.wary else 1
        for _ in range(ATTEMPTS):
            model = self._model(at, start, damping, memory)
            proposed, duals = self._propose(model, term, at)
            step = proposed - start
            step *= min(share, longest / (np.linalg.norm(step) or 1))
            reached, expected = unknowns.unpack(start + step), model(step)
            promised = float(step @ (2 * at.gradient - expected))
            cost = self._prior_cost(term, model, step, promised)
            try:
                fits, gradient = self._evaluate(reached, at.least_misfit)
            except ForwardSolveError:
                damping, longest = 3 * damping, SHORTER * np.linalg.norm(step)
                continue
            # A failed step teaches the most: it has met a curvature that the filter lacks.
            if step @ (effect := at.gradient - gradient) > 0.05 * (step @ expected):
                memory = (*memory, (step, effect))[-MEMORY:]
            if (gain := at.loss - sum(fit.value for fit in fits) - cost) > 0:
                break
            damping, longest = 3 * damping, SHORTER * np.linalg.norm(step)
        else:
            return replace(at, steps=at.steps + 1, done=True)
        stride = float(np.linalg.norm(step) / (np.linalg.norm(start + step) or 1))
        moved = schedule.moved(at, reached, fits, stride, gain / weight, not (early or held), noisy)
        as_promised = gain > 0.5 * (promised - cost) and not early and damping == at.damping
        release = schedule.release ** (self._haste if stride > schedule.change else 4)
        if noisy and term:
            degrees = model.degrees(*term.uniform((start + step).reshape(self._shape)))
            samples = sum(frequency.samples for frequency in self.frequencies)
            moved = replace(moved, degrees=float(np.clip(degrees, FEWEST_DEGREES, samples)))
        return replace(
            moved,
            corner=at.corner if early else moved.corner,
            hold=at.hold if early else release * at.hold,
            trail=moved.trail[-2:] if held else moved.trail,
            damping=max((EASING if as_promised else 1) * damping, self._damping[1]),
            wary=bool((at.wary or longest < np.inf) and gain < FAITHFUL * (promised - cost)),
            gradient=gradient,
            memory=() if self.products else memory,
            duals=duals,
        )
