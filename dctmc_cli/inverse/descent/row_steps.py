"""Gauss-Newton steps with JᴴJ held as rows, for a few antennas whose fields give the rows of J.

    min over x within its bounds of  Σ_f ‖r_f − J_f·L_f·(x − x₀)‖²/‖Φ_f‖² + 2ε·P(x)/P(x₀)

L_f holds the parametrisation's laws at that frequency, and ε is as in `schedule`. The fields share
their edges in P, which also counts matter outside the body.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.inverse.descent.schedule import LONG_STEP, Fits, Iterate, Opening, Schedule
from dctmc_cli.inverse.descent.woodbury import LinearizedLoss
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, AntennaFields, Array
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.linalg import column_energy
from dctmc_cli.priors.base import Prior, height
from dctmc_cli.priors.total_variation import TotalVariation
from dctmc_cli.problem.problem import Problem
from dctmc_cli.problem.rows import Rows, gain_errors, leading_rows, row_count

#: A voxel whose column of J has a norm n moves min(1, BRIGHTEST·median(n)/n) times as fast.
#: Otherwise the few voxels beside the antennas would fit everything.
BRIGHTEST = 3
#: A pair's weight is 1/hypot(|Φ|, FAINTEST_PAIR·RMS), so that it counts by its relative error.
FAINTEST_PAIR = 0.5
#: The rounds of ADMM in a step.
ROUNDS = 60
#: The damping of a step is DAMPING times the tie with which the prior holds the gradient.
DAMPING = 0.02
#: A voxel is outside the body where the body's hull is under OUTSIDE times its height.
OUTSIDE = 0.15
#: Matter there costs OUTSIDE_COST times the prior. Too high a cost shrinks the body, and in a lossy
#: bath the antennas are so near that they see its rim, and need less.
OUTSIDE_COST, OUTSIDE_COST_IN_BATH = 8, 1
#: A step that raises the loss over RISE times is halved, at most HALVINGS times.
RISE, HALVINGS = 1.1, 3
#: The relative residual of the forward solves is min(TOLERANCE·misfit, LOOSEST).
TOLERANCE, LOOSEST = 0.1, 3e-2


def _pair_weights(data: FrequencyData) -> Array:
    """(detectors, sources), with which the data have a norm of 1.

    Unless their errors say otherwise, the model errs in proportion to a pair's signal, and in a
    lossy bath an antenna's own echo is far stronger than what has crossed the body.
    """
    if (weights := data.weights) is None:
        weights = data.mask / np.hypot(np.abs(data.field), FAINTEST_PAIR * data.rms)
    return weights / np.linalg.norm(weights * data.field)


def _outside_cost(change: Array) -> Array:
    """The slope (…) of a 1-norm of the fields (fields, …) that spares the body and its cavities.

    Total variation alone can hardly tell a body from a smaller one in a faint halo, and neither can
    data whose wavelength is as long as the body. A voxel's hull is the least, over the directions
    along the axes, of the largest value that lies that way.
    """
    size = np.linalg.norm(change, axis=0)
    hull = np.full_like(size, np.inf)
    for axis in range(size.ndim):
        hull = np.minimum(hull, np.maximum.accumulate(size, axis))
        hull = np.minimum(hull, np.flip(np.maximum.accumulate(np.flip(size, axis), axis), axis))
    return 1 / size.sum() / (1 + (hull / (OUTSIDE * height(size))) ** 2)


def _solved(problem: Problem, shared: tuple[Model, float], index: int) -> AntennaFields:
    """The fields of a model at that frequency, to a tolerance."""
    data = problem.frequencies[index]
    at = data.quick.antenna_fields(*shared)
    if not problem.loss.gains_fitted:
        return at
    # The gains were fitted beside an earlier image, whose faults they have taken up.
    errors = gain_errors(data, _pair_weights(data), data.field - at.value)
    return at._replace(value=at.value + errors)


class RowSteps:
    """While `training`, the held-out pairs are left out."""

    #: Gives what `_fit` and `_proposed` take of one frequency.
    _solved: Callable[[Problem, tuple[Model, float], int], Any] = staticmethod(_solved)

    def __init__(
        self, problem: Problem, frequencies: int, prior: Prior, schedule: Schedule, training: bool
    ) -> None:
        self.problem, self.frequencies = problem, problem.frequencies[:frequencies]
        self.prior, self.schedule, self.training = prior, schedule, training
        self.unknowns = unknowns = replace(problem.unknowns, logarithmic=False)
        law = unknowns.reference.parametrisation
        self._laws = [law.laws(data.k)[: unknowns.parts] for data in self.frequencies]
        self._shape = (unknowns.parts, *problem.grid.shape)
        self._limits = np.reshape(unknowns.limits(), (2, *self._shape))
        self._weights = [_pair_weights(data) for data in self.frequencies]
        pairs = zip(self.frequencies, self._weights, strict=True)
        self._used = [weights * ~(f.held_out & training) for f, weights in pairs]

    def _fields(self, model: Model, tolerance: float) -> list[Any]:
        """The last ones are kept, since a step begins where the previous one has ended."""
        problem, count = self.problem, len(self.frequencies)
        known, found = problem.cache.get("antenna fields", (None, None))
        if known != (model, tolerance, count):
            found = problem.pool.map(self._solved, problem, (model, tolerance), range(count))
            problem.cache["antenna fields"] = (model, tolerance, count), found
        return found

    def _fit(self, index: int, at: Any) -> Fit:
        data, weights = self.frequencies[index], self._weights[index]
        left = data.field - data.mask * at.value
        value = float(np.linalg.norm(self._used[index] * left) ** 2)
        seen, unseen = data.split_energy(weights * left)
        even = data.weights is None
        noise = min(value, data.level**2 * (data.rms**2 * np.sum(weights**2) if even else 1))
        left = data.weighting * left
        fit = Fit(value, noise / data.samples, value - noise, float(np.linalg.norm(left) ** 2))
        if not self.training or unseen is None:
            return fit
        # Unweighted, a few strong pairs would decide whether the held-out ones are predicted.
        residual = data.split_energy(left)[0]
        return replace(fit, residual=residual, unseen=residual * unseen / (seen or 1))

    def _fits(self, model: Model, tolerance: float) -> Fits:
        return tuple(map(self._fit, range(len(self.frequencies)), self._fields(model, tolerance)))

    @staticmethod
    def _tolerance(misfit: float) -> float:
        return float(np.clip(TOLERANCE * misfit, SINGLE_PRECISION_TOLERANCE, LOOSEST))

    def begin(self, opening: Opening) -> Iterate:
        model, tolerance = opening.model, self._tolerance(opening.misfit)
        fits = self._fits(model, tolerance)
        return Iterate(model, fits, 0.0, 0.0, opening.degrees, tolerance=tolerance)

    def resume(self, at: Iterate) -> Iterate:
        return replace(at, fits=self._fits(at.model, at.tolerance), done=False, idle=0, trail=())

    def _first_guess(self, rows: Rows) -> Array:
        """The best multiple of the backpropagation (fields, N), which gives the prior its scale."""
        laws = self._laws[0]
        direction = np.outer(laws.conj(), (rows.residual.conj() @ rows.jacobian).conj()).real
        change = rows.jacobian @ (laws @ direction)
        return direction * np.sum(direction**2) / np.linalg.norm(change) ** 2

    def _proposed(self, at: Iterate, start: Array) -> tuple[Array, float, float]:
        """The step (fields, …) from x = `start`, with the prior's weight ε and with γ."""
        problem, fields = self.problem, self._fields(at.model, at.tolerance)
        most = max(8, row_count(problem.grid.size) // len(fields))
        parts = zip(self.frequencies, fields, self._used, strict=True)
        rows = [leading_rows(*part, most, problem.loss.gains_fitted) for part in parts]
        light = np.sqrt(sum(column_energy(own.jacobian) for own in rows))
        pace = np.minimum(1, BRIGHTEST * np.median(light) / light).astype(np.float32)
        rows = [replace(own, jacobian=pace * own.jacobian) for own in rows]
        pace = pace.reshape(problem.grid.shape)
        typical = start if start.any() else self._first_guess(rows[0]).reshape(start.shape)
        degrees = float(sum(own.determined for own in rows))
        weight = float(self.schedule.errors(at.fits, degrees, self.prior.noise_weight)[0].mean())
        # Whatever the prior, total variation gives the bounds and the damping their scale.
        if (usual := WeightedPrior.at(TotalVariation(), typical, weight, degrees)) is None:
            return 0 * start, weight, degrees
        term = WeightedPrior.at(self.prior, typical, problem.prior.weight * weight, degrees)
        slope = np.zeros(problem.grid.shape)
        # Fields that start from none and only grow measure how much matter there is.
        if term and not (self._limits[0].any() or self.unknowns.has_reference):
            cost = OUTSIDE_COST_IN_BATH if self.frequencies[0].k.imag else OUTSIDE_COST
            slope = cost * term.value / 2 * _outside_cost(typical)
        model = LinearizedLoss(
            rows, self._laws, start, DAMPING * usual.tie, slope, problem.operator.device
        )
        lower, upper = start + (self._limits - start) / pace
        found = minimise(model, term, Bounds(lower, upper, usual.tie), Duals(), ROUNDS)[0]
        found = fetched(found)
        return np.clip(start + pace * (found - start), *self._limits) - start, weight, degrees

    def _packed(self, model: Model) -> Array:
        """The x (fields, …) in which the steps are taken."""
        return self.unknowns.pack(model).reshape(self._shape)

    def _unpacked(self, x: Array) -> Model:
        return self.unknowns.unpack(x)

    def _size(self, model: Model) -> float:
        """What a step's length is measured against."""
        return float(np.linalg.norm([*model.values()]))

    def step(self, at: Iterate) -> Iterate:
        start = self._packed(at.model)
        step, weight, degrees = self._proposed(at, start)
        tolerance = self._tolerance(np.sqrt(at.loss / len(at.fits)))
        for length in 0.5 ** np.arange(HALVINGS + 1):
            model = self._unpacked(start + length * step)
            try:
                fits = self._fits(model, tolerance)
            except ForwardSolveError:
                continue
            if (loss := sum(fit.value for fit in fits)) < RISE * at.loss:
                stride = float(length * np.linalg.norm(step) / (self._size(model) or 1))
                gain = (at.loss - loss) / weight
                # A step that had to be halved is short for that reason, and no sign of convergence.
                settled = stride < LONG_STEP * length
                moved = self.schedule.moved(at, model, fits, stride, gain, settled, True)
                return replace(moved, degrees=degrees, tolerance=tolerance)
        return replace(at, steps=at.steps + 1, done=True)
