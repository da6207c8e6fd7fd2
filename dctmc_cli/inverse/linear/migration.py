"""Least-squares migration, for echoes and for the difference of two scans.

    min over χ and w of  Σ_f ‖Φ_f − w_f·b_f(χ)‖²

b is the singly scattered field, and w the pulse's spectrum. χ is complex, and its magnitude is the
envelope. Each step is one of conjugate gradients in χ, after which w is fitted again. The steps end
when they no longer predict the pairs that are held out, and that is all the regularisation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.verdict import percent
from dctmc_cli.inverse.solver import State
from dctmc_cli.numerics import Array
from dctmc_cli.operator.reflections import Reflections
from dctmc_cli.problem.problem import Image, Problem, Validation

#: The steps end at so many, or at one that takes less than that share off the held-out residual.
MOST_STEPS, LEAST_GAIN = 20, 0.05
#: So many more steps then take in the held-out pairs.
LAST_STEPS = 1
#: An image that leaves more than this share of the held-out pairs does not explain them.
PREDICTIVE = 0.95
#: Such data still focus if their brightest spot is that many times as bright as in any of so many
#: copies, in which each pair has a random sign.
FOCUSED, COPIES = 1.15, 12
#: The power of the clutter is a mean over about so many voxels around each.
CLUTTER_BLUR = 4
#: No voxel counts as lit by less than this share of the median voxel's power.
DIMMEST = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class MigrationState(State):
    """The `pulse` w (frequencies,) and the field `born` of the image, with the last `gradient` and
    `direction`. `closing` counts the steps that have seen the held-out pairs."""

    pulse: Array
    born: Array
    gradient: Array | None = None
    direction: Array | None = None
    steps: int = 0
    closing: int | None = None

    @property
    def predicted(self) -> Array:
        return self.pulse[:, None, None] * self.born


def _energies(field: Array) -> Array:
    return np.sum(np.abs(field) ** 2, axis=(1, 2))


def _without_delay(pulse: Array, wavenumbers: Array) -> Array:
    """Without its mean group delay, which would only move a one-sided image in depth."""
    order = np.argsort(wavenumbers)
    turns, steps = pulse[order][1:] * pulse[order][:-1].conj(), np.diff(wavenumbers[order])
    weights = np.abs(turns) * steps
    delay = np.sum(weights * np.angle(turns)) / (np.sum(weights * steps) or 1)
    centre = np.average(wavenumbers, weights=np.abs(pulse) ** 2 + 1e-300)
    return pulse * np.exp(-1j * delay * (wavenumbers - centre))


class MigrationSolver:
    def __init__(self, problem: Problem, iterations: int | None) -> None:
        data, held_out = problem.loss.measurements, problem.loss.held_out
        self.problem, self._most = problem, iterations
        self.operator = Reflections(problem.grid, data.survey, data.wavenumbers)
        self._field, self._measured = np.nan_to_num(data.scattered), ~np.isnan(data.scattered)
        self._held = self._measured & (False if held_out is None else held_out)
        self._seen = self._measured & ~self._held

    @cached_property
    def _first_pulse(self) -> Array:
        """Of zero phase, and in proportion to each frequency's data over a point's own echo."""
        grid, data = self.problem.grid, self.problem.loss.measurements
        middle = replace(grid, shape=(1,) * grid.ndim)
        point = Reflections(middle, data.survey, data.wavenumbers)(np.ones(1))
        return np.sqrt(
            _energies(self._field) / np.maximum(_energies(self._measured * point), 1e-300)
        )

    @cached_property
    def _illumination(self) -> Array:
        """The diagonal of the normal matrix (N,)."""
        found = self.operator.illumination(self._measured * self._first_pulse[:, None, None] ** 2)
        return found + DIMMEST * np.median(found) + 1e-300

    def _misfit(self, predicted: Array, entries: Array) -> float:
        left, whole = (
            np.linalg.norm(part[entries]) for part in (self._field - predicted, self._field)
        )
        return float(left / (whole or 1))

    def start(self) -> MigrationState:
        size = self.problem.grid.size
        image = Image(np.zeros(size, complex), 1.0, np.arange(size))
        closing = None if self._field[self._held].any() else 0
        return MigrationState(
            image=image,
            stage="start",
            pulse=self._first_pulse + 0j,
            born=0 * self._field,
            closing=closing,
        )

    def _refitted(self, pulse: Array, born: Array, used: Array) -> Array:
        """The pulse that fits those entries best, if it still does once its delay is taken out."""
        energies = _energies(used * born)
        fitted = np.sum(used * born.conj() * self._field, axis=(1, 2)) / np.maximum(
            energies, 1e-300
        )
        fitted = _without_delay(fitted, self.operator.wavenumbers.real)
        return min(pulse, fitted, key=lambda w: self._misfit(w[:, None, None] * born, used))

    def _moved(self, state: MigrationState) -> MigrationState:
        used, pulse = (
            self._seen if state.closing is None else self._measured,
            state.pulse[:, None, None],
        )
        residual = used * (self._field - state.predicted)
        gradient = self.operator.adjoint(pulse.conj() * residual)
        direction = gradient / self._illumination
        if state.gradient is not None and state.direction is not None:
            # Polak and Ribière's rule, which starts afresh where the pulse has changed much.
            last = np.vdot(state.gradient, state.gradient / self._illumination).real
            direction += (
                max(np.vdot(direction, gradient - state.gradient).real / (last or 1), 0)
                * state.direction
            )
        born = self.operator(direction)
        change = used * pulse * born
        length = np.vdot(change, residual) / (np.vdot(change, change).real or 1)
        chi, born = state.image.chi + length * direction, state.born + length * born
        # The image's peak is kept at 1, and the pulse takes up the scale.
        peak = np.abs(chi).max() or 1.0
        new = replace(
            state,
            pulse=peak * self._refitted(state.pulse, born, used),
            born=born / peak,
            gradient=gradient * peak,
            direction=direction * peak,
            steps=state.steps + 1,
            stage="migration",
        )
        tested = state.image.validation
        if state.closing is None:
            tested = Validation(*(self._misfit(new.predicted, part) for part in (self._held, used)))
        misfit = self._misfit(new.predicted, self._measured)
        return replace(
            new, image=replace(state.image, chi=chi / peak, misfit=misfit, validation=tested)
        )

    def step(self, state: MigrationState) -> MigrationState:
        if state.closing == LAST_STEPS or state.steps == self._most:
            return self._concluded(state)
        new = self._moved(state)
        if state.closing is not None:
            return replace(new, closing=state.closing + 1)
        assert new.image.validation is not None
        before = state.image.validation.misfit if state.image.validation else np.inf
        if new.image.validation.misfit**2 < (1 - LEAST_GAIN) * before**2 and new.steps < MOST_STEPS:
            return new
        best = new if new.image.validation.misfit < before else replace(state, steps=new.steps)
        return replace(best, gradient=None, direction=None, closing=0)

    def _scrambled(self, field: Array, seed: int) -> Array:
        """With a random sign for each pair, which it shares with its reciprocal."""
        signs = np.random.default_rng(seed).choice([-1, 1], field.shape[1:])
        return field * (
            np.triu(signs) + np.triu(signs, 1).T if self.operator.survey.monostatic else signs
        )

    def _focus(self) -> float:
        """How far the migrated data's brightest spot outshines what chance gives."""

        def peak(field: Array) -> float:
            image = self.operator.adjoint(self._first_pulse[:, None, None] * field)
            return float(np.max(np.abs(image) / np.sqrt(self._illumination)))

        chance = max(peak(self._scrambled(self._field, seed)) for seed in range(COPIES))
        return peak(self._field) / (chance or 1)

    def _concluded(self, state: MigrationState) -> MigrationState:
        tested = state.image.validation
        state = replace(state, stage="verify", gradient=None, direction=None)
        if tested and tested.misfit <= PREDICTIVE:
            share = percent(1 - tested.misfit**2)
            reason = f"the image predicts {share} of the energy of pairs that it had not seen"
        elif (focus := self._focus()) > FOCUSED:
            reason = (
                f"the data focus on the brightest spot {focus:.2g} times as well as chance does, "
                "but most of their energy is clutter, so trust no fainter spot"
            )
        else:
            reason = (
                "the data focus nowhere on this grid. Check that it holds the reflectors, then "
                "--wave-speed, --start-time, --time-convention and the order of the channels"
            )
            return replace(state, status="stagnated", reason=reason)
        return replace(state, status="converged", reason=reason)

    def clutter(self, state: MigrationState) -> Array:
        """The RMS (N,) that the residual would leave in the image, if no two pairs shared it.

        It is migrated at the mean gain that the steps have had on the image itself.
        """
        pulse, chi = state.pulse[:, None, None], state.image.chi
        predicted = self._measured * state.predicted
        blurred = self.operator.adjoint(pulse.conj() * predicted) / self._illumination
        noise = self.operator.adjoint(pulse.conj() * self._scrambled(self._field - predicted, 0))
        shape = self.problem.grid.shape
        power = ndimage.gaussian_filter(np.abs(noise.reshape(shape)) ** 2, CLUTTER_BLUR).ravel()
        return (
            np.linalg.norm(chi)
            / (np.linalg.norm(blurred) or 1)
            * np.sqrt(power)
            / self._illumination
        )
