"""First-order steps on ordered subsets of the shots, with momentum.

A subset's gradient stands for the whole. Its curvature is the Born limit's filter S, but where few
shots share a wavevector it is that of one shot, times the number of subsets m: H = S + (m − 1)·s₁.
The prior has the weight that it has in `quasi_newton`.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from dctmc_cli.appraisal.caveats import CONE
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.priors import Prior
from dctmc_cli.inverse.descent.proximal import Proximal, jumps, lengths
from dctmc_cli.inverse.descent.schedule import Fits, Iterate, Schedule
from dctmc_cli.numerics import Array
from dctmc_cli.problem.metric import Metric, missing_cone
from dctmc_cli.problem.problem import Image, Problem, loose_tolerance

#: A subset has about so many shots, and a step of the history takes so many subsets.
SHOTS, SUBSETS = 10, 4
#: Where each takes a solve it has so many, or more if there would be over that many subsets.
DEAR_SHOTS, MOST_SUBSETS = 8, 32
#: The filter's lattice is this much wider than the grid, so that no ray wraps around.
PADDING = 1.12
#: The bounded copy is tied with this share of the curvature of all shots together.
TIE = 0.1
#: The rounds of a subproblem: where the shots leave a cone to the prior, and where they do not.
ROUNDS, FEWER_ROUNDS = 8, 4
#: The momentum starts here, and grows by so much a step to at most that.
MOMENTUM = 0.5, 0.04, 0.8
#: A step that turns back on the last raises the damping by this factor.
CALMING = 1.5
#: It has not settled while a step turns back by this share of the image, or leaves that of the
#: loss.
SWING, BRISK = 0.08, 0.7
#: A step that raises the loss by this factor is taken again with twice the damping, so many times.
RISE, ATTEMPTS = 1.5, 6
#: It is given up as soon as one subset shows that factor.
ASTRAY = 10
#: A density's own curvature is raised by this share, with (K²/2k²)² taken as at most that.
APART, STEEPEST = 0.5, 16
#: Its long waves scatter nothing, and are held this much as firmly, so that the prior can fill them
#: in.
LOOSER = 0.03


def _shots_gradient(
    problem: Problem, shared: tuple[Array, float], piece: tuple[int, Array]
) -> tuple[float, Array]:
    """The loss of a frequency's shots, and their Jᴴr over that frequency's energy."""
    data, shots = problem.frequencies[piece[0]], piece[1]
    energies = np.zeros(len(shots))

    def weigh(some: slice, value: Array) -> Array:
        compared = problem.loss.compare(data.of_shots(shots[some]), value)
        energies[some] = np.sum(np.abs(compared.residual) ** 2, axis=0)
        return compared.weighted()

    rows = data.quick.subset(shots).gradient(*shared, weigh) / np.float64(data.energy)
    return energies.sum() / data.energy, _single(rows)


def _single(values: Array) -> Array:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


class Subsets:
    """An iterate's `memory` holds x with its last move, the duals, and the last step's change."""

    def __init__(
        self, problem: Problem, frequencies: int, prior: Prior, schedule: Schedule
    ) -> None:
        self.problem, self.unknowns, self.kind = problem, problem.unknowns, prior.kind
        grid, self.frequencies = problem.grid, problem.frequencies[:frequencies]
        shots, self.schedule = min(f.field.shape[1] for f in self.frequencies), schedule
        assert problem.plan.subsetting is not None
        count = min(shots // problem.plan.subsetting.shots, problem.plan.subsetting.most)
        self.count = count = max(1, count)
        # The golden ratio keeps each subset far from the last few.
        self._order = np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)
        self.shape = tuple(fft.next_fast_len(int(PADDING * n) + 2, True) for n in grid.shape)
        self._window = (slice(None), *map(slice, grid.shape))
        self._metrics = [Metric(f, self.shape) for f in self.frequencies]
        gain = np.sum([self._curvature(metric) for metric in self._metrics], axis=0)
        one = sum(metric.one / metric.data.energy for metric in self._metrics)
        limits = np.array([self._padded(end) for end in self.unknowns.limits()])
        tie = (1 if self.unknowns.constraint.real else 2) * TIE * max(shots, SHOTS) * one
        ties = np.full(self.unknowns.parts, tie)
        ties[-1] *= LOOSER if self.unknowns.free_density else 1
        self._proximal = Proximal(gain, ties, limits)
        self._rounds = ROUNDS if missing_cone(self.frequencies[-1]) > CONE else FEWER_ROUNDS

    def _curvature(self, metric: Metric) -> Array:
        """H on the real FFT. With a density it is (parts, parts, …): that adds −K²/2k² times its
        own unknown to χ."""
        # Refraction bends each shot's wavevectors a little.
        gain = ndimage.gaussian_filter(metric.gain, 0.8, mode="wrap", truncate=2)
        gain = np.maximum(gain, metric.gain)
        gain += (self.count - 1) * np.minimum(metric.one, 4 * gain)
        half, own = np.s_[..., : self.shape[-1] // 2 + 1], self.unknowns
        gain = (1 if own.constraint.real else 2) * gain[half] / metric.data.energy
        if not own.free_density:
            return gain
        squares = sum(np.ix_(*((2 * np.pi * fft.fftfreq(n)) ** 2 for n in self.shape)))
        mixing = np.multiply.outer(np.eye(own.parts - 1, own.parts), np.ones_like(gain))
        mixing[0, -1] = -np.asarray(squares)[half] / (2 * metric.data.kh.real**2)
        coupled = gain * np.einsum("rp...,rq...->pq...", mixing, mixing)
        # At the grid's faces and beside a transducer the two do not cancel, nor does the band end.
        apart = gain + self.count * metric.one / metric.data.energy
        coupled[-1, -1] += APART * apart * np.minimum(mixing[0, -1] ** 2, STEEPEST)
        return coupled

    def _padded(self, x: Array) -> Array:
        padded = np.zeros((self.unknowns.parts, *self.shape), np.float32)
        padded[self._window] = x.reshape(-1, *self.problem.grid.shape)
        return padded

    def _matter(self, x: Array) -> tuple[Array, Array | None]:
        return self.unknowns.unpack(x[self._window].ravel())

    def _gradient(self, x: Array, subset: int, misfit: float) -> tuple[Array, Array]:
        """Each frequency's share of its energy that is left, and Jᴴr, as if from all shots."""
        problem, (chi, density) = self.problem, self._matter(x)
        model = _single(chi if density is None else np.array([chi, density]))
        chosen = [np.arange(subset, f.field.shape[1], self.count) for f in self.frequencies]
        # The dearest go first, so that the workers finish together.
        pieces = [(n, own) for n, shots in enumerate(chosen) for own in problem.pieces(shots)][::-1]
        shared = model, loose_tolerance(misfit)
        parts = problem.pool.map(_shots_gradient, problem, shared, pieces, not problem.images)
        lefts, total = [], 0
        for n, (shots, metric) in enumerate(zip(chosen, self._metrics, strict=True)):
            own = [part for part, piece in zip(parts, pieces, strict=True) if piece[0] == n]
            scale = metric.data.field.shape[1] / len(shots)
            lefts.append(scale * sum(left for left, _ in own))
            total = total + scale * metric.evenness(shots) * sum(rows for _, rows in own)
        return np.array(lefts), self._padded(
            self.unknowns.gradient(chi, density, np.asarray(total))
        )

    def _fits(self, lefts: Array) -> Fits:
        pairs = zip(self.frequencies, lefts.tolist(), strict=True)
        return tuple(
            Fit(left, f.level**2 / f.samples, max(left - f.level**2, 0), left * f.energy)
            for f, left in pairs
        )

    def begin(self, chi: Array, degrees: float, density: Array | None) -> Iterate:
        x = self._padded(np.clip(self.unknowns.pack(chi, density), *self.unknowns.limits()))
        duals = np.zeros((len(self.shape) + 1, *x.shape), np.float32)
        fits = self._fits(self._gradient(x, 0, 1.0)[0])
        return Iterate(
            chi,
            fits,
            1.0,
            MOMENTUM[0],
            degrees,
            memory=((x, 0 * x), (duals, 0 * x)),
            density=density,
        )

    def _weights(self, x: Array, left: float) -> tuple[float, float]:
        """Of the total variation and of ‖x‖², each of which is to count 2ε."""
        error = self.schedule.excess_weight * left
        strength = 2 * self.problem.prior.weight * error / (1 + error / self.schedule.cap)
        if self.kind == "none" or not x.any():
            return 0.0, 0.0
        if self.kind == "tikhonov":
            return 0.0, strength / float(np.vdot(x, x))
        return strength / float(lengths(jumps(x)).sum()), 0.0

    def _sweep(self, at: Iterate, move: Array) -> tuple[Array, Array, Array, Array]:
        """x, its last move and the duals after a few subsets, and their mean loss."""
        (x, _), (duals, _) = at.memory
        duals, lefts = duals.copy(), list[Array]()
        for n in range(at.steps * SUBSETS, (at.steps + 1) * SUBSETS):
            ahead = x + at.corner * move
            known = lefts[-1] if lefts else [fit.value for fit in at.fits]
            left, gradient = self._gradient(ahead, self._order[n % self.count], np.sqrt(min(known)))
            if not np.isfinite(gradient).all():
                raise ForwardSolveError("the field overflowed")
            lefts.append(left)
            if left.sum() > ASTRAY * sum(fit.value for fit in at.fits):
                raise ForwardSolveError("the step went astray")
            weights = self._weights(x, float(np.mean(lefts, axis=0).sum()))
            new = self._proximal.step(ahead, gradient, weights, at.damping, duals, self._rounds)
            x, move = new, new - x
        return x, move, duals, np.mean(lefts, axis=0)

    def step(self, at: Iterate) -> Iterate:
        """The iterate's `corner` is its momentum."""
        (start, move), (duals, earlier) = at.memory
        before, allowed = sum(fit.value for fit in at.fits), RISE
        for attempt in range(ATTEMPTS):
            with np.errstate(all="ignore"), suppress(ForwardSolveError):
                x, last, new_duals, lefts = self._sweep(at, move)
                if lefts.sum() < allowed * before:
                    break
            if attempt == 1:
                # The loss was measured before the last step's last move, which may be what failed.
                start, earlier = start - earlier, 0 * earlier
            move, memory = 0 * move, ((start, move), (0 * duals, earlier))
            at = replace(at, damping=2 * at.damping, corner=MOMENTUM[0] / 2, memory=memory)
            allowed *= RISE
        else:
            return self._finished(replace(at, steps=at.steps + 1))
        change, steps = x - start, at.steps + 1
        # What one subset does and the next undoes is no progress.
        onwards = float(np.vdot(change, earlier)) / (
            np.linalg.norm(earlier) * np.linalg.norm(x) or 1
        )
        settled = steps >= self.schedule.fewest and steps * SUBSETS >= self.count
        settled = settled and onwards < self.schedule.change
        swinging = onwards < 0 and np.linalg.norm(change) > SWING * np.linalg.norm(x)
        settled = settled and not swinging and lefts.sum() > BRISK * before
        momentum, damping = min(at.corner + MOMENTUM[1], MOMENTUM[2]), at.damping
        if onwards < 0:
            momentum, damping = at.corner - MOMENTUM[1], CALMING * damping
        memory, (chi, density) = ((x, last), (new_duals, change)), self._matter(x)
        at = Iterate(
            chi,
            self._fits(lefts),
            damping,
            momentum,
            at.degrees,
            steps,
            memory=memory,
            density=density,
        )
        if not settled and steps < self.schedule.steps:
            return at
        if len(self.frequencies) < len(self.problem.frequencies):
            return replace(at, done=True, memory=())
        end = self._finished(at)
        if sum(fit.value for fit in end.fits) < RISE * lefts.sum() or steps >= self.schedule.steps:
            return end
        # The very last move went astray, which no subset has seen yet.
        return replace(at, damping=2 * damping, corner=MOMENTUM[0] / 2, fits=end.fits)

    def _finished(self, at: Iterate) -> Iterate:
        """With the loss of all the shots."""
        misfit = np.sqrt(min(fit.value for fit in at.fits))
        image = Image(at.chi, misfit, np.empty(0, int), True, at.density)
        try:
            residuals = self.problem.residuals(self.problem.predict(image))
            pairs = zip(residuals, self.frequencies, strict=False)
            fits = self._fits(np.array([own.energy / f.energy for own, f in pairs]))
        except ForwardSolveError:
            # An image that cannot be simulated explains no more than an empty one.
            fits = self._fits(np.ones(len(self.frequencies)))
        return replace(at, fits=fits, done=True, memory=())
