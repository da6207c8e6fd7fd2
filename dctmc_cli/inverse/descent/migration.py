"""Least-squares migration, reweighted towards few reflectors.

    min over χ and w of  Σ_f ‖Φ_f − w_f·b_f(χ)‖²

Each step delays and sums the residual, and weights each voxel. It then takes the best combination
of that image, the last step and χ, and fits the pulse w again. One weight is the voxel's own
brightness, as in reweighted least squares for the ℓ₁ norm. The other is how far its sum stands
above chance: clutter, and echoes from beyond the grid, do not, and so are left unexplained. The
steps end when they no longer predict the held-out pairs better.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.echoes import energies
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import Fits, Iterate, Migrated, Opening, Schedule
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.problem.echoes import Echoes, over_peak
from dctmc_cli.problem.problem import Problem

#: The fitted pulse lasts about LONGEST times as long as its band needs. A longer one could take
#: another reflector's echo for its own tail.
LONGEST = 6
#: A voxel's brightness is |χ| + NEWCOMER·the residual's sum, each over its peak, so that a faint
#: reflector can come in. From 0.3 to 1 it hardly matters.
NEWCOMER = 0.3


def _without_delay(pulse: Array, wavenumbers: Array) -> Array:
    """Without its mean group delay, which would only move a one-sided image in depth."""
    turns, steps = pulse[1:] * pulse[:-1].conj(), np.diff(wavenumbers)
    weights = np.abs(turns) * steps
    delay = np.sum(weights * np.angle(turns)) / (np.sum(weights * steps) or 1)
    centre = np.average(wavenumbers, weights=np.abs(pulse) ** 2 + 1e-300)
    return pulse * np.exp(-1j * delay * (wavenumbers - centre))


def _best_combination(fields: list[Array], wanted: Array) -> list[complex]:
    """The factors on the `fields` whose sum is nearest to the one `wanted`."""
    products = np.array([[np.vdot(a, b) for b in (*fields, wanted)] for a in fields], complex)
    sizes = np.sqrt(products.diagonal().real) + 1e-100
    # The cut-off is the accuracy of sums in single precision.
    factors = np.linalg.lstsq(
        products[:, :-1] / np.outer(sizes, sizes), products[:, -1] / sizes, 1e-4
    )
    return (factors[0] / sizes).tolist()


class Migration:
    """While `training`, the held-out pairs are left out."""

    def __init__(self, problem: Problem, schedule: Schedule, training: bool) -> None:
        self.echoes = echoes = Echoes.of(problem)
        self.schedule, self.training = schedule, training and bool(echoes.held.any())
        self._used = np.flatnonzero(~(echoes.held & training))
        self._field = echoes.field[self._used]
        self._whole = sum(frequency.energy for frequency in problem.frequencies)
        k, length = echoes.traces.k.real, LONGEST * echoes.traces.pulse_length
        # A spectrum that is blurred by this matrix is that of a pulse of that length.
        self._blur = np.exp(-((np.subtract.outer(k, k) * length) ** 2) / 2)

    def _left(self, at: Migrated, pairs: Array) -> list[float]:
        """The residual's energy at each frequency on those pairs, scaled up to all the data."""
        field = self.echoes.field[pairs]
        left = energies(field - at.pulse.astype(np.complex64) * at.born[pairs])
        return (left * self._whole / (energies(field).sum() or 1)).tolist()

    def _fits(self, at: Migrated) -> Fits:
        seen = self._left(at, self._used)
        unseen = self._left(at, self.echoes.held) if self.training else [None] * len(seen)
        return tuple(
            Fit(value, 0.0, value, value, unseen=tested)
            for value, tested in zip(seen, unseen, strict=True)
        )

    def begin(self, opening: Opening) -> Iterate:
        """From the empty image, since the data have no scale in which another could be given. The
        first pulse has the data's own spectrum, and zero phase."""
        echoes, empty = self.echoes, opening.model.mapped(np.zeros_like)
        power = (self._blur @ energies(echoes.field)) / (self._blur @ echoes.traces.measured.sum(0))
        first = Migrated(np.sqrt(power) + 0j, 0 * echoes.field, np.zeros(len(empty.chi)))
        return Iterate(empty, self._fits(first), 0.0, 0.0, 0.0, migrated=first)

    def resume(self, at: Iterate) -> Iterate:
        assert at.migrated is not None
        return replace(at, fits=self._fits(at.migrated), done=False)

    def _refitted(self, pulse: Array, born: Array) -> Array:
        """The short pulse that fits best, if it still does once its delay is taken out."""
        products, powers = np.vecdot(born.T, self._field.T), energies(born)
        fitted = (self._blur @ products) / (self._blur @ powers + 1e-300)
        fitted = _without_delay(fitted, self.echoes.traces.k.real)
        return min(pulse, fitted, key=lambda w: np.vdot(w, powers * w - 2 * products).real)

    def _direction(self, chi: Array, at: Migrated) -> tuple[Array, Array]:
        """The image (N,) to step along, and the highest weight (N,) for its sum so far."""
        echoes, pulse = self.echoes, at.pulse.astype(np.complex64)
        residual = (echoes.field - pulse * at.born) * np.sign(pulse).conj()
        summed = echoes.operator.delay_and_sum(residual[self._used], self._used)
        power, chance = np.abs(summed) ** 2, echoes.chance(residual, self._used) + 1e-300
        # The brightest of N speckles has ln N times their mean power.
        weights = np.maximum(at.weights, power / (power + np.log(len(chi) + 1) * chance))
        # A faint reflector stands as far above its own chance as a bright one does, so a sum is
        # judged by the geometric mean of its size and of that ratio.
        promise = over_peak(np.sqrt(power / np.sqrt(chance)))
        brightness = over_peak(np.abs(chi) * echoes.strength) + NEWCOMER * promise
        return over_peak(weights * brightness * summed / echoes.strength), weights

    def _gain(self, before: Fits, after: Fits) -> float:
        """The fall of the held-out loss, over the lesser of what is left and what is explained."""
        old, new = (
            sum(fit.value if fit.unseen is None else fit.unseen for fit in fits)
            for fits in (before, after)
        )
        return (old - new) / max(min(old, self._whole - old), 1e-9 * self._whole)

    def step(self, at: Iterate) -> Iterate:
        last, used = at.migrated, self._used
        assert last is not None
        direction, weights = self._direction(at.chi, last)
        along = self.echoes.born(direction, self.echoes.everyone)
        parts = [(at.chi, last.born), (direction, along), *last.steps]
        pulse = last.pulse.astype(np.complex64)
        kept, *factors = _best_combination([pulse * born[used] for _, born in parts], self._field)
        move, change = (
            np.asarray(sum(factor * part for factor, part in zip(factors, side[1:], strict=True)))
            for side in zip(*parts, strict=True)
        )
        chi, born = kept * at.chi + move, kept * last.born + change
        # The image's peak is kept at 1, and the pulse takes up the scale.
        peak = float(np.abs(chi).max()) or 1.0
        refitted = peak * self._refitted(last.pulse, born[used])
        new = Migrated(refitted, born / peak, weights, ((move, change),))
        fits = self._fits(new)
        # The first step stands whatever it predicts, and a few pairs may misjudge a later one.
        gain = self._gain(at.fits, fits) if at.steps else np.inf
        if gain < -self.schedule.gain:
            return replace(at, steps=at.steps + 1, done=True)
        moved = self.schedule.moved(at, Model.of(chi / peak), fits, np.inf, gain, True, True)
        return replace(moved, migrated=new)
