"""Least-squares migration: conjugate gradients with JᴴJ held as its diagonal.

    min over χ and w of  Σ_f ‖Φ_f − w_f·b_f(χ)‖²

After each step in χ, the pulse w is fitted again. A step's gain is the share that it takes off the
held-out pairs' loss. So the steps end when they no longer predict those better, and that is all the
regularisation.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import Conjugate, Fits, Iterate, Opening, Schedule
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.problem.echoes import Echoes, energies
from dctmc_cli.problem.problem import Problem


def _without_delay(pulse: Array, wavenumbers: Array) -> Array:
    """Without its mean group delay, which would only move a one-sided image in depth."""
    turns, steps = pulse[1:] * pulse[:-1].conj(), np.diff(wavenumbers)
    weights = np.abs(turns) * steps
    delay = np.sum(weights * np.angle(turns)) / (np.sum(weights * steps) or 1)
    centre = np.average(wavenumbers, weights=np.abs(pulse) ** 2 + 1e-300)
    return pulse * np.exp(-1j * delay * (wavenumbers - centre))


def _unseen(fits: Fits) -> float:
    return sum(fit.value if fit.unseen is None else fit.unseen for fit in fits)


class Migration:
    """While `training`, the held-out pairs are left out."""

    def __init__(self, problem: Problem, schedule: Schedule, training: bool) -> None:
        self.echoes = echoes = Echoes.of(problem)
        self.schedule, self.training = schedule, training
        self._used = echoes.measured & ~(echoes.held & training)
        self._whole = sum(frequency.energy for frequency in problem.frequencies)

    def _left(self, pulse: Array, born: Array, entries: Array) -> Array:
        """The residual's energy (frequencies,) on those entries, scaled up to all the data."""
        field = entries * self.echoes.field
        scale = self._whole / (energies(field).sum() or 1)
        return scale * energies(field - entries * pulse[:, None, None] * born)

    def _fits(self, at: Conjugate) -> Fits:
        seen = self._left(at.pulse, at.born, self._used).tolist()
        unseen = self._left(at.pulse, at.born, self.echoes.held).tolist()
        return tuple(
            Fit(value, 0.0, value, value, unseen=tested if self.training else None)
            for value, tested in zip(seen, unseen, strict=True)
        )

    def begin(self, opening: Opening) -> Iterate:
        """From the empty image: the data have no scale in which another could be given."""
        first = Conjugate(self.echoes.first_pulse + 0j, 0 * self.echoes.field)
        empty = opening.model.mapped(np.zeros_like)
        return Iterate(empty, self._fits(first), 0.0, 0.0, 0.0, conjugate=first)

    def resume(self, at: Iterate) -> Iterate:
        assert at.conjugate is not None
        return replace(at, fits=self._fits(at.conjugate), gradient=None, done=False)

    def _refitted(self, pulse: Array, born: Array) -> Array:
        """The pulse that fits best, if it still does once its delay is taken out."""
        wavenumbers = self.echoes.operator.wavenumbers.real
        fitted = _without_delay(self.echoes.pulse(born, self._used), wavenumbers)
        return min(pulse, fitted, key=lambda own: self._left(own, born, self._used).sum())

    def step(self, at: Iterate) -> Iterate:
        echoes, last = self.echoes, at.conjugate
        assert last is not None
        pulse = self._used * last.pulse[:, None, None]
        residual = self._used * echoes.field - pulse * last.born
        gradient = echoes.migrated(last.pulse, residual)
        direction = gradient / echoes.illumination
        if at.gradient is not None and last.direction is not None:
            # Polak and Ribière's rule, which starts afresh where the pulse has changed much.
            size = np.vdot(at.gradient, at.gradient / echoes.illumination).real or 1
            direction += (
                max(np.vdot(direction, gradient - at.gradient).real / size, 0) * last.direction
            )
        born = echoes.operator(direction)
        change = pulse * born
        length = np.vdot(change, residual) / (np.vdot(change, change).real or 1)
        chi, born = at.chi + length * direction, last.born + length * born
        # The image's peak is kept at 1, and the pulse takes up the scale.
        peak = np.abs(chi).max() or 1.0
        new = Conjugate(peak * self._refitted(last.pulse, born), born / peak, direction * peak)
        fits = self._fits(new)
        # The first step is the plain migration, which stands whatever it predicts.
        gain = 1 - _unseen(fits) / _unseen(at.fits) if at.steps else np.inf
        if gain < 0:
            return replace(at, steps=at.steps + 1, done=True)
        moved = self.schedule.moved(at, Model.of(chi / peak), fits, np.inf, gain, True, True)
        return replace(moved, gradient=gradient * peak, conjugate=new)
