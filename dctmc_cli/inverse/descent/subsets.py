"""First-order steps on ordered subsets of the shots, with momentum.

A subset's gradient stands for the whole. Each is followed by the same subproblem as a quasi-Newton
step (`admm`), with the same prior and weight, but with a fixed curvature (`periodic`). The
unknowns, their momentum and ADMM's duals stay on the operator's device from step to step.
"""

import operator
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.periodic import PeriodicCurvature, PeriodicModel
from dctmc_cli.inverse.descent.schedule import (
    FEWEST_DEGREES,
    LONG_STEP,
    Fits,
    Iterate,
    Momentum,
    Opening,
    Schedule,
)
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import fetched, flat, inner, norm
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.priors.base import Prior
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.problem.hessian.born import CONE
from dctmc_cli.problem.problem import Image, Problem, loose_tolerance

#: A step of the history takes SUBSETS subsets.
SUBSETS = 4
#: The rounds of ADMM where the shots leave a cone to the prior, and where they do not.
CONE_ROUNDS, ROUNDS = 8, 4
#: After n steps the momentum's factor is min(FIRST_MOMENTUM + n·MOMENTUM_STEP, MOST_MOMENTUM).
FIRST_MOMENTUM, MOMENTUM_STEP, MOST_MOMENTUM = 0.5, 0.04, 0.8
#: A long step that leaves over LEAST_FALL of the loss is an oscillation, as is any step that turns
#: back on the previous one. An oscillation multiplies the damping by OSCILLATION_DAMPING.
LEAST_FALL, OSCILLATION_DAMPING = 0.9, 1.5
#: The descent has not settled while a step leaves at most RAPID_FALL of the loss.
RAPID_FALL = 0.7
#: A step that raises the loss MAX_RISE times is taken again with twice the damping, ATTEMPTS times.
MAX_RISE, ATTEMPTS = 1.5, 6
#: A step is abandoned as soon as one subset's loss is DIVERGENCE times the previous step's.
DIVERGENCE = 10


def _shots_gradient(
    problem: Problem, shared: tuple[Model, float, bool], piece: tuple[int, Array]
) -> tuple[float, Array]:
    """The loss of a frequency's shots, and their Jᴴr, over that frequency's energy."""
    (model, tolerance, training), (index, shots) = shared, piece
    data, energies = problem.frequencies[index], np.zeros(len(shots))

    def weigh(batch: slice, value: Array) -> Array:
        part = data.of_shots(shots[batch])
        compared = problem.loss.compare(part, value)
        if training and part.held_out.any():
            compared = compared.without(part.held_out)
        energies[batch] = np.sum(np.abs(compared.residual) ** 2, axis=0)
        return compared.weighted()

    rows = data.quick.subset(shots).gradient(model, problem.unknowns.names, tolerance, weigh)
    xp = namespace(rows)
    rows = pointwise(lambda own: xp.astype(own / data.energy, xp.float32, copy=False), rows)
    return energies.sum() / data.energy, rows


class Subsets:
    """While `training`, the held-out data are left out, and they test the image at the end."""

    def __init__(
        self, problem: Problem, frequencies: int, prior: Prior, schedule: Schedule, training: bool
    ) -> None:
        self.problem, self.unknowns = problem, problem.unknowns
        self.frequencies = problem.frequencies[:frequencies]
        self.prior, self.schedule, self.training = prior, schedule, training
        subsetting = problem.plan.subsetting
        assert subsetting is not None
        shots = min(f.field.shape[1] for f in self.frequencies)
        self.count = max(1, min(shots // subsetting.shots, subsetting.most))
        # The golden ratio keeps each subset far from the last few.
        self._order = np.argsort(np.arange(self.count) * (np.sqrt(5) - 1) / 2 % 1)
        self._hessian = approximate_hessian(problem, [1 / f.energy for f in self.frequencies])
        self._subsets = [term.subsets(self.count) for term in self._hessian.terms]
        if (key := ("periodic", frequencies)) not in problem.cache:
            problem.cache[key] = PeriodicCurvature(self._hessian, self.count)
        self._curvature: PeriodicCurvature = problem.cache[key]
        self._window = (slice(None), *map(slice, problem.grid.shape))
        self._device, unknowns = problem.operator.device, self.unknowns
        self._moved = unknowns.moved(self._put)
        # Without a model of the user's, all voxels have the limits of the first.
        alike = unknowns.fixed is None and not unknowns.has_reference
        limits = (unknowns.on(np.arange(1)) if alike else unknowns).limits()
        self._lower, self._upper = map(self._padded, limits)
        self._rounds = CONE_ROUNDS if self._hessian.missing_cone() > CONE else ROUNDS

    def _put(self, values: Array) -> Array:
        """On the device, where numbers are in single precision."""
        is_mask = namespace(values).isdtype(values.dtype, "bool")
        return self._device.put(values, None if is_mask else np.float32)

    def _padded(self, x: Array) -> Array:
        """On the lattice, from each part's values in all the voxels, or from one for all."""
        parts, shape = self.unknowns.parts, self.problem.grid.shape
        padded = self._device.zeros((parts, *self._curvature.shape), np.float32)
        shape = (1,) * len(shape) if x.shape[0] == parts else shape
        padded[self._window] = self._device.xp.reshape(self._put(x), (parts, *shape))
        return padded

    def _at_rest(self, model: Model) -> Momentum:
        xp = self._device.xp
        x = xp.clip(self._padded(self.unknowns.pack(model)), self._lower, self._upper)
        return Momentum(FIRST_MOMENTUM, x, xp.zeros_like(x), xp.zeros_like(x))

    def _on_device(self, at: Iterate) -> Iterate:
        """A checkpoint has its arrays on the host, and has none that were lost with a GPU."""
        momentum = at.momentum
        assert momentum is not None
        arrays = momentum.position, momentum.move, momentum.stride
        if any(array is None for array in arrays):
            return replace(at, momentum=self._at_rest(at.model), duals=Duals())
        return replace(at, momentum=Momentum(momentum.factor, *map(self._put, arrays)))

    def _shots(self, turn: int) -> list[Array]:
        """Each frequency's shots in the subset that has that turn.

        Once they join, the held-out shots are spread over the subsets of every step.
        """
        subset, spread, chosen = self._order[turn % self.count], min(SUBSETS, self.count), []
        for frequency, subsets in zip(self.frequencies, self._subsets, strict=True):
            held = frequency.held_out_shots
            joining = np.flatnonzero(held & (not self.training))[turn % spread :: spread]
            chosen.append(np.union1d(subsets[subset % len(subsets)], joining))
        return chosen

    def _gradient(self, x: Array, turn: int, misfit: float) -> tuple[Array, Array]:
        """Each frequency's loss and the whole Jᴴr, from one subset, as if from all shots."""
        problem, chosen = self.problem, self._shots(turn)
        model = self._moved.unpack(x[self._window])
        # The dearest go first, so that the workers finish together.
        pieces = [(n, piece) for n, shots in enumerate(chosen) for piece in problem.pieces(shots)]
        pieces.reverse()
        sent = model if problem.pool.local else model.mapped(fetched)
        shared = sent, loose_tolerance(misfit), self.training
        parts = problem.map_shots(_shots_gradient, shared, pieces)
        losses, terms = [], []
        for n, (shots, term) in enumerate(zip(chosen, self._hessian.terms, strict=True)):
            found = [part for part, piece in zip(parts, pieces, strict=True) if piece[0] == n]
            scale = term.data.field.shape[1] / len(shots)
            losses.append(scale * sum(loss for loss, _ in found))
            if self.training and problem.loss.share < 1:
                # Some waves then have twice the assumed curvature, so a step has no margin left
                # to stand for the held-out shots as well.
                scale *= 1 - float(np.mean(term.data.held_out_shots))
            rows = reduce(partial(pointwise, operator.iadd), (self._put(rows) for _, rows in found))
            rows *= scale * term.evenness(shots)
            terms.append(rows)
        gradient = self._moved.gradient(model, reduce(operator.iadd, terms))
        return np.array(losses), self._padded(gradient)

    def _fits(self, losses: Array) -> Fits:
        fits = []
        for f, loss in zip(self.frequencies, losses.tolist(), strict=True):
            white = min(f.level**2, loss)
            fits.append(Fit(loss, white / f.samples, loss - white, loss * f.energy))
        return tuple(fits)

    def begin(self, opening: Opening) -> Iterate:
        momentum = self._at_rest(opening.model)
        fits = self._fits(self._gradient(momentum.position, 0, 1.0)[0])
        return Iterate(opening.model, fits, 1.0, 0.0, opening.degrees, momentum=momentum)

    def resume(self, at: Iterate) -> Iterate:
        losses = [
            fit.value + f.held_count / f.count * (fit.unseen / f.energy - fit.value)
            if fit.unseen is not None and not self.training
            else fit.value
            for f, fit in zip(self.frequencies, at.fits, strict=True)
        ]
        # Held-out data that the image is far from need as many steps as a fresh start.
        steps = 0 if sum(losses) > MAX_RISE * at.loss else at.steps
        return replace(at, fits=self._fits(np.array(losses)), steps=steps, done=False)

    def _weighted_prior(self, x: Array, losses: Array, at: Iterate) -> WeightedPrior | None:
        schedule, degrees = self.schedule.after(at.steps), at.degrees
        errors = schedule.errors(self._fits(losses), degrees, self.prior.noise_weight)[0]
        return WeightedPrior.at(self.prior, x, errors.mean() * self.problem.prior.weight, degrees)

    def _sweep(self, at: Iterate) -> Iterate:
        """After a few subsets, with their mean loss."""
        momentum, xp = at.momentum, self._device.xp
        assert momentum is not None
        x, move, duals, losses = momentum.position, momentum.move, at.duals, list[Array]()
        bounds, term = Bounds(self._lower, self._upper, at.damping * self._curvature.tie), None
        for turn in range(at.steps * SUBSETS, (at.steps + 1) * SUBSETS):
            ahead = pointwise(lambda own, last: own + momentum.factor * last, x, move)
            misfit = np.sqrt(losses[-1].min()) if losses else at.least_misfit
            loss, gradient = self._gradient(ahead, turn, misfit)
            if not (xp.all(xp.isfinite(gradient)) and loss.sum() <= DIVERGENCE * at.loss):
                raise ForwardSolveError("the step has diverged")
            losses.append(loss)
            term = self._weighted_prior(x, np.mean(losses, axis=0), at)
            model = PeriodicModel(self._curvature, at.damping, ahead, gradient)
            new, duals = minimise(model, term, bounds, duals, self._rounds)
            x, move = new, pointwise(operator.sub, new, x)
        degrees = at.degrees
        if term and any(f.level for f in self.frequencies):
            samples = sum(f.samples for f in self.frequencies)
            degrees = np.clip(self._curvature.degrees(*term.uniform(x)), FEWEST_DEGREES, samples)
        return replace(
            at,
            model=self.unknowns.unpack(fetched(flat(x[self._window]))),
            fits=self._fits(np.mean(losses, axis=0)),
            degrees=float(degrees),
            duals=duals,
            momentum=Momentum(momentum.factor, x, move, x - momentum.position),
        )

    @staticmethod
    def _calmed(at: Iterate, undo: bool = False) -> Iterate:
        """With twice the damping and little momentum; with `undo`, before its last step."""
        momentum = at.momentum
        assert momentum is not None
        position, stride = momentum.position, momentum.stride
        if undo:
            position, stride = position - stride, 0 * stride
        calm = Momentum(FIRST_MOMENTUM / 2, position, 0 * position, stride)
        return replace(at, damping=2 * at.damping, duals=Duals(), momentum=calm)

    def step(self, at: Iterate) -> Iterate:
        at = self._on_device(at)
        for attempt in range(ATTEMPTS):
            with np.errstate(all="ignore"), suppress(ForwardSolveError):
                new = self._sweep(at)
                if new.loss < MAX_RISE ** (attempt + 1) * at.loss:
                    break
            # The loss was measured before the previous step's last move, which may be what failed.
            at = self._calmed(at, undo=attempt == 1)
        else:
            return self._finished(replace(at, steps=at.steps + 1))
        if not (new := self._adapted(at, new)).done:
            return new
        if len(self.frequencies) < len(self.problem.frequencies):
            return replace(new, duals=Duals(), momentum=None)
        end = self._finished(new)
        if end.loss < MAX_RISE * new.loss or new.steps >= self.schedule.steps:
            return end
        # The very last move has diverged, which no subset has seen yet.
        return replace(self._calmed(new), fits=end.fits, done=False)

    def _adapted(self, at: Iterate, new: Iterate) -> Iterate:
        """With the momentum and damping for the next step, and marked if it is the last."""
        momentum = new.momentum
        assert at.momentum is not None and momentum is not None
        earlier, size = at.momentum.stride, norm(momentum.position)
        # What one subset does and the next undoes is no progress.
        progress = inner(momentum.stride, earlier) / (norm(earlier) * size or 1)
        long = norm(momentum.stride) > LONG_STEP * size
        oscillates = progress < 0 or (long and new.loss > LEAST_FALL * at.loss and at.steps > 0)
        enough = at.steps + 1 >= max(self.schedule.fewest, self.count / SUBSETS)
        # Without the phase, the image's long waves grow by many short strides.
        fall = RAPID_FALL if self.problem.loss.linear else LEAST_FALL
        settled = bool(enough and not long and new.loss > fall * at.loss)
        factor, damping = min(momentum.factor + MOMENTUM_STEP, MOST_MOMENTUM), new.damping
        if oscillates:
            factor, damping = momentum.factor - MOMENTUM_STEP, OSCILLATION_DAMPING * damping
        # The subsets' losses scatter too much to show a gain or a stall, so the stride decides.
        moved = self.schedule.moved(new, new.model, new.fits, progress, np.inf, settled, True)
        momentum = replace(momentum, factor=factor)
        return replace(moved, damping=damping, duals=new.duals, momentum=momentum)

    def _finished(self, at: Iterate) -> Iterate:
        """With the loss of all the shots; or while training, with that of the held-out data."""
        image = replace(Image.unfitted(at.model), misfit=at.least_misfit)
        try:
            fits = self._tested(at, image) if self.training else self._whole_fits(image)
        except ForwardSolveError:
            # An image that cannot be simulated explains no more than an empty one.
            fits = self._fits(np.ones(len(self.frequencies)))
        return replace(at, fits=fits, done=True)

    def _whole_fits(self, image: Image) -> Fits:
        residuals = self.problem.residuals(self.problem.predict(image))
        pairs = zip(residuals, self.frequencies, strict=False)
        return self._fits(np.array([part.energy / f.energy for part, f in pairs]))

    def _tested(self, at: Iterate, image: Image) -> Fits:
        """Only the shots that hold any held-out data are simulated."""
        problem, fits = self.problem, []
        assert problem.loss.held_out is not None
        tested = np.flatnonzero(problem.loss.held_out.any(axis=0))
        predicted = problem.predict_shots(image, tested)
        for frequency, fit in zip(self.frequencies, at.fits, strict=True):
            part, field = frequency.select_shots(predicted, tested)
            power = np.abs(problem.loss.compare(part, field).residual) ** 2
            if count := frequency.held_count:
                unseen = np.sum(power, where=part.held_out, dtype=float) * frequency.count / count
                fit = replace(fit, unseen=float(unseen))
            fits.append(fit)
        return tuple(fits)
