"""Gauss-Newton steps with JᴴJ held as a sketch, for many fibres whose pairs tell little apart.

    min over x within its bounds of  ‖r − J·(x − x₀)‖² + 2ε·P(x)/P(x₀)

Each entry of r is divided by its error, and ε is as in `schedule`. The problem's unknowns are the
logarithms of μa and of 1/D. A step and its prior take a power of μa for the first.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.row_steps import ROUNDS, RowSteps
from dctmc_cli.inverse.descent.schedule import FEWEST_DEGREES, Iterate, Schedule
from dctmc_cli.inverse.descent.woodbury import StackedLoss
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.products import PairProducts
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.total_variation import TotalVariation
from dctmc_cli.problem.problem import Problem
from dctmc_cli.problem.sketch import Pairs, Sketch, sketched

#: The prior's weight is PRIOR_SHARE times the schedule's, which was set for waves: light's weak
#: modes fade far faster than theirs. A slab's image hardly changes if it is halved or doubled.
PRIOR_SHARE = 0.25
#: A voxel whose column of J has a norm n moves min(1, median(n)/n)^DEPTH_POWER times as fast. With
#: a power of 0 an inclusion is drawn towards the fibres, and with 1 it is pushed away from them.
DEPTH_POWER = 0.5
#: The smaller field's scale is at least LEAST_SCALE times the larger's, so that it can grow again.
LEAST_SCALE = 0.05
#: The damping of a step, and the bounds' tie, over the tie with which the prior holds the gradient.
#: The bounds are seldom reached, and a firmer tie would only slow the weak modes.
DAMPING, BOUNDS_TIE = 0.002, 0.02
#: The data fix an inclusion's integral μa·R³, and the total variation of μa^p goes as R^(2 − 3p).
#: Only p = 2/3 leaves R to the data: the logarithm, p = 0, shrinks a strong inclusion to a spike.
POWER = 2 / 3
_RATE = 4 * np.pi * POWER


def _as_power(x: Array) -> Array:
    """(parts, …), with the first part's ln(μa)/4π turned into (μa^p − 1)/4πp."""
    return np.concatenate([np.expm1(_RATE * x[:1]) / _RATE, x[1:]])


def _products(problem: Problem, shared: tuple[Model, float], index: int) -> PairProducts:
    return problem.frequencies[index].quick.pair_products(*shared)


def _backpropagated(rows: Array, residual: Array) -> Array:
    """The best multiple of Jᵀr (parts, N), which gives the prior its scale in the first step."""
    direction = np.tensordot(residual.astype(np.float32), rows, 1)
    return direction * np.sum(direction**2) / np.sum(np.tensordot(rows, direction, 2) ** 2)


class SketchSteps(RowSteps):
    """While `training`, the held-out pairs are left out."""

    _solved = staticmethod(_products)

    def __init__(
        self, problem: Problem, frequencies: int, prior: Prior, schedule: Schedule, training: bool
    ) -> None:
        super().__init__(problem, frequencies, prior, schedule, training)
        self.unknowns = problem.unknowns
        self._limits = np.array([_as_power(x.reshape(self._shape)) for x in self.unknowns.limits()])
        # The frequencies count by their errors, and together have the energy that each has alone.
        weights = [f.weighting / (f.noise or f.rms) for f in self.frequencies]
        sizes = [
            np.linalg.norm(w * f.field) for w, f in zip(weights, self.frequencies, strict=True)
        ]
        self._sigma = float(np.mean(np.square(sizes)) ** -0.5)
        self._all = Pairs.of(problem, [self._sigma * own for own in weights])
        self._sets = [
            replace(own, weights=own.weights * ~own.data.held_out) if training else own
            for own in self._all
        ]

    def _fit(self, index: int, at: PairProducts) -> Fit:
        data, used = self.frequencies[index], self._sets[index]
        left = self._all[index].residual(at.value)
        value = float(np.sum(np.abs(left) ** 2, where=used.weights > 0))
        noise = min(self._sigma**2 * bool(data.noise) * used.count, value)
        left *= (data.noise or data.rms) / self._sigma
        seen, unseen = (
            data.split_energy(left) if self.training else (np.linalg.norm(left) ** 2, None)
        )
        return Fit(value, noise / used.count, value - noise, float(seen), unseen=unseen)

    def _packed(self, model: Model) -> Array:
        return _as_power(super()._packed(model))

    def _unpacked(self, x: Array) -> Model:
        return super()._unpacked(np.concatenate([np.log1p(_RATE * x[:1]) / _RATE, x[1:]]))

    def _size(self, model: Model) -> float:
        return float(np.linalg.norm(self._packed(model)))

    def _weight(self, at: Iterate, sketch: Sketch) -> float:
        """ε. Where the bins hold many pairs, their scatter within each shows the noise."""
        fits, binned = at.fits, len(sketch.residual)
        if sketch.spare > binned:
            white, parts = sketch.within / sketch.spare, max(own.parts for own in self._sets)
            excess = max(sketch.residual @ sketch.residual - binned * white, 0)
            fits = (Fit(at.loss, parts * white, excess, 0.0),)
        return float(self.schedule.errors(fits, at.degrees, self.prior.noise_weight)[0].mean())

    def _metric(self, rows: Array, start: Array) -> tuple[Array, Array]:
        """Each field's scale (parts, 1), and each voxel's pace (parts, N).

        The prior sees each field relative to its own size, so that a field which the data do not
        need fades away, and is not left to share an inclusion with the other. At first the field
        that the data see less clearly is taken to be the larger.
        """
        light = np.sqrt(np.einsum("rpn,rpn->pn", rows, rows))
        usual = np.median(light[:, self.unknowns.free[: light.shape[1]]], axis=1, keepdims=True)
        sizes = np.linalg.norm(start.reshape(len(start), -1), axis=1, keepdims=True)
        sizes = sizes if start.any() else 1 / usual
        pace = (usual / np.maximum(light, usual)) ** DEPTH_POWER
        return np.maximum(sizes / sizes.max(), LEAST_SCALE), pace

    def _proposed(self, at: Iterate, start: Array) -> tuple[Array, float, float]:
        fields = self._fields(at.model, at.tolerance)
        sketch = sketched(self._sets, fields, self.unknowns, at.model)
        rows, weight = sketch.rows, PRIOR_SHARE * self._weight(at, sketch)
        rows[:, 0] /= (1 + _RATE * start[0].ravel()).astype(np.float32)
        scales, pace = self._metric(rows, start)
        rows *= (pace := pace * scales).astype(np.float32)
        pace, even = pace.reshape(start.shape), start / scales.reshape(-1, 1, 1, 1)
        typical = (
            even if start.any() else _backpropagated(rows, sketch.residual).reshape(start.shape)
        )
        # Whatever the prior, total variation gives the bounds and the damping their scale.
        if (usual := WeightedPrior.at(TotalVariation(), typical, weight, at.degrees)) is None:
            return 0 * start, weight, at.degrees
        term = WeightedPrior.at(self.prior, typical, self.problem.prior.weight * weight, at.degrees)
        model = StackedLoss(rows, sketch.residual, even, DAMPING * usual.tie)
        lower, upper = even + (self._limits - start) / pace
        found = minimise(
            model, term, Bounds(lower, upper, BOUNDS_TIE * usual.tie), Duals(), ROUNDS
        )[0]
        step = np.clip(start + pace * (found - even), *self._limits) - start
        return step, weight, max(model.degrees, FEWEST_DEGREES)
