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
from dctmc_cli.problem.problem import ROUGH, Image, Problem

#: A subset has about so many shots, and a step of the history takes so many subsets.
SHOTS, SUBSETS = 10, 4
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


class Subsets:
    """An iterate's `memory` holds x with its last move, the duals, and the last step's change."""

    def __init__(self, problem: Problem, prior: Prior, schedule: Schedule) -> None:
        self.problem, self.unknowns, self.kind, self.schedule = (
            problem,
            problem.unknowns,
            prior.kind,
            schedule,
        )
        grid, self.frequencies = problem.grid, problem.images
        shots = min(f.field.shape[1] for f in self.frequencies)
        self.count = count = max(1, shots // SHOTS)
        # The golden ratio keeps each subset far from the last few.
        self._order = np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)
        self.shape = tuple(fft.next_fast_len(int(PADDING * n) + 2, True) for n in grid.shape)
        self._window = (slice(None), *map(slice, grid.shape))
        gain, one = np.zeros(self.shape), 0.0
        for f in self.frequencies:
            whole, own = f.normal_filter(self.shape)
            gain, one = gain + whole / f.energy, one + own / f.energy
        # Refraction bends each shot's wavevectors a little.
        gain = np.maximum(gain, ndimage.gaussian_filter(gain, 0.8, mode="wrap", truncate=2))
        gain = (gain + (count - 1) * np.minimum(one, 4 * gain))[..., : self.shape[-1] // 2 + 1]
        limits = np.array([self._padded(end) for end in self.unknowns.limits()])
        parts, tie = self.unknowns.parts, TIE * max(shots, SHOTS) * one
        self._proximal = Proximal(parts * (gain + tie / 30), parts * tie, limits)
        self._rounds = ROUNDS if self.frequencies[-1].missing_cone > CONE else FEWER_ROUNDS

    def _padded(self, x: Array) -> Array:
        padded = np.zeros((self.unknowns.parts, *self.shape), np.float32)
        padded[self._window] = x.reshape(-1, *self.problem.grid.shape)
        return padded

    def _chi(self, x: Array) -> Array:
        return self.unknowns.unpack(x[self._window].ravel())[0]

    def _gradient(self, chi: Array, subset: int) -> tuple[Array, Array]:
        """Each frequency's share of its energy that is left, and Jᴴr, as if from all shots."""
        lefts, total = [], np.zeros_like(chi)
        for f in self.frequencies:
            shots = np.arange(subset, f.field.shape[1], self.count)
            energies = np.zeros(len(shots))

            def weigh(some: slice, value: Array, f=f, shots=shots, energies=energies) -> Array:  # type: ignore[no-untyped-def]
                compared = self.problem.loss.compare(f.of_shots(shots[some]), value)
                energies[some] = np.sum(np.abs(compared.residual) ** 2, axis=0)
                return compared.weighted()

            scale = f.field.shape[1] / len(shots) / f.energy
            total += scale * f.quick.subset(shots).gradient(chi, ROUGH / 10, weigh)
            lefts.append(scale * energies.sum())
        return np.array(lefts), self._padded(self.unknowns.split(total))

    def _fits(self, lefts: Array) -> Fits:
        pairs = zip(self.frequencies, lefts.tolist(), strict=True)
        return tuple(
            Fit(left, f.level**2 / f.samples, max(left - f.level**2, 0), left * f.energy)
            for f, left in pairs
        )

    def begin(self, chi: Array, degrees: float, density: Array | None) -> Iterate:
        x = self._padded(self.unknowns.pack(chi))
        duals = np.zeros((len(self.shape) + 1, *x.shape), np.float32)
        fits = self._fits(self._gradient(chi, 0)[0])
        return Iterate(chi, fits, 1.0, MOMENTUM[0], degrees, memory=((x, 0 * x), (duals, 0 * x)))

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
        duals, lefts = duals.copy(), []
        for n in range(at.steps * SUBSETS, (at.steps + 1) * SUBSETS):
            ahead = x + at.corner * move
            left, gradient = self._gradient(self._chi(ahead), self._order[n % self.count])
            if not np.isfinite(gradient).all():
                raise ForwardSolveError("the field overflowed")
            lefts.append(left)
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
        settled = steps > 2 and steps * SUBSETS >= self.count and onwards < self.schedule.change
        swinging = onwards < 0 and np.linalg.norm(change) > SWING * np.linalg.norm(x)
        settled = settled and not swinging and lefts.sum() > BRISK * before
        momentum, damping = min(at.corner + MOMENTUM[1], MOMENTUM[2]), at.damping
        if onwards < 0:
            momentum, damping = at.corner - MOMENTUM[1], CALMING * damping
        memory = (x, last), (new_duals, change)
        at = Iterate(
            self._chi(x), self._fits(lefts), damping, momentum, at.degrees, steps, memory=memory
        )
        if not settled and steps < self.schedule.steps:
            return at
        end = self._finished(at)
        if sum(fit.value for fit in end.fits) < RISE * lefts.sum() or steps >= self.schedule.steps:
            return end
        # The very last move went astray, which no subset has seen yet.
        return replace(at, damping=2 * damping, corner=MOMENTUM[0] / 2, fits=end.fits)

    def _finished(self, at: Iterate) -> Iterate:
        """With the loss of all the shots."""
        predicted = self.problem.predict(Image(at.chi, 1.0, np.empty(0, int), True))
        pairs = zip(self.problem.residuals(predicted), self.frequencies, strict=True)
        fits = self._fits(np.array([own.energy / f.energy for own, f in pairs]))
        return replace(at, fits=fits, done=True, memory=())
