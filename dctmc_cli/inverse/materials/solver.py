"""Gauss-Newton on a few real `Maps` m, from the lowest frequency up. A step finds

    min over m within its bounds of  Σ_f ‖r_f − J_f·L_f·(m − m₀)‖²/‖Φ_f‖² + α·P(m − reference)

The maps share their edges in P, which also counts matter outside the body. α·P(m₀) follows the
loss, so the prior relaxes as the fit improves.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.verdict import judge
from dctmc_cli.data.frequency import FrequencyData, overall_misfit, overall_noise
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.admm import Bounds, Duals, WeightedPrior, minimise
from dctmc_cli.inverse.materials.maps import Maps
from dctmc_cli.inverse.materials.quadratic import LinearizedLoss
from dctmc_cli.inverse.solver import OUT_OF_ITERATIONS, State, concluded
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, AntennaFields, Array
from dctmc_cli.numerics.linalg import column_energy
from dctmc_cli.priors.base import height
from dctmc_cli.priors.total_variation import TotalVariation
from dctmc_cli.problem.problem import Image, Problem, Validation
from dctmc_cli.problem.rows import Rows, gain_errors, leading_rows, row_count

#: A voxel that the data see over so many times as strongly as the median, as they do one beside an
#: antenna, moves that much more slowly. Otherwise a few such voxels would fit everything.
BRIGHTEST = 3
#: A pair counts by its relative error, but as no weaker than this share of the RMS.
FAINTEST_PAIR = 0.5
#: The rounds of ADMM in a step.
ROUNDS = 60
#: The prior counts so many times MacKay's γσ² for the noise.
NOISE_WEIGHT = 4
#: It also counts this share of the loss beyond the noise, or of that much, for each frequency.
EXCESS_SHARE, MOST_EXCESS = 0.1, 0.02
#: The damping of a step, relative to the prior's hold on the maps' gradient.
DAMPING = 0.02
#: Where the body's hull is under this share of its height, a voxel is outside it.
OUTSIDE = 0.15
#: Matter there costs so many times the prior. Too high a cost shrinks the body, and in a lossy bath
#: the antennas are so near that they see its rim, and need less.
OUTSIDE_COST, OUTSIDE_COST_IN_BATH = 8, 1
#: The next frequencies join once the misfit is under this, or after so many steps.
READY, RUNG_STEPS = 0.2, 3
#: They are at most so many times as high as those before.
RUNG = 1.6
#: With all the frequencies, the steps end at so many, or at one that leaves that share of the loss.
MOST_STEPS, STALLED = 20, 0.8
#: While the misfit is that many times the noise, it takes so many such steps in a row.
FAR, PATIENCE = 10, 3
#: A step that raises the loss by over this factor is halved, at most so many times.
RISE, HALVINGS = 1.1, 3
#: The relative residual of the forward solves: this share of the misfit, but at most that.
TOLERANCE, LOOSEST = 0.1, 3e-2


@dataclass(frozen=True, eq=False, kw_only=True)
class MaterialState(State):
    """It fits the lowest `frequencies`, and has taken so many `steps` since the last one joined.
    The last few `stalls` of those have hardly lowered the loss.

    While `training` it does not see the held-out pairs; once it is `done` only the verdict is left.
    The image's fields were solved to the `tolerance`.
    """

    maps: Array
    frequencies: int = 1
    steps: int = 0
    iteration: int = 0
    stalls: int = 0
    tolerance: float = LOOSEST
    training: bool = True
    done: bool = False


def _pair_weights(data: FrequencyData) -> Array:
    """(detectors, sources), with which the data have a norm of 1.

    The model errs in proportion to a pair's signal, and in a lossy bath an antenna's own echo is
    far stronger than what has crossed the body.
    """
    weights = data.mask / np.hypot(np.abs(data.field), FAINTEST_PAIR * data.rms)
    return weights / np.linalg.norm(weights * data.field)


def _outside_cost(change: Array) -> Array:
    """The slope (…) of a 1-norm of the maps (maps, …) that spares the body and its cavities.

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


def _solved(problem: Problem, tolerance: float, piece: tuple[int, Array]) -> AntennaFields:
    """For a frequency's number and its χ (N,)."""
    data = problem.frequencies[piece[0]]
    at = data.quick.antenna_fields(piece[1], tolerance)
    if not problem.loss.gains_fitted:
        return at
    # The gains were fitted beside a simpler image, whose faults they have taken up.
    errors = gain_errors(data, _pair_weights(data), data.field - at.value)
    return at._replace(value=at.value + errors)


class MaterialSolver:
    def __init__(self, problem: Problem, iterations: int | None, maps: Maps | None = None) -> None:
        self.problem, self.frequencies, self._most = problem, problem.frequencies, iterations
        self._maps = maps = maps or Maps.of(problem)
        self._laws = [maps.laws(data.k) for data in self.frequencies]
        wavenumbers = problem.operator.wavenumbers
        self._top = maps.laws(complex(wavenumbers[wavenumbers.real.argmax()]))
        self._reference = maps.reference
        #: The least and the largest difference (maps, N) from the reference.
        self._limits = np.array([maps.lower, maps.upper]) - maps.reference
        self._weights = [_pair_weights(data) for data in self.frequencies]
        self._noises = [
            np.sum((f.level * f.rms * weights) ** 2)
            for f, weights in zip(self.frequencies, self._weights, strict=True)
        ]
        #: The maps that were last solved for, with the fields of the lowest few frequencies.
        self._solved: tuple[Array | None, list[AntennaFields]] = None, []

    def _fields(self, maps: Array, count: int, tolerance: float) -> list[AntennaFields]:
        known = self._solved[1] if self._solved[0] is maps else []
        pieces = [(index, self._laws[index] @ maps) for index in range(len(known), count)]
        if pieces:
            known = [*known, *self.problem.pool.map(_solved, self.problem, tolerance, pieces)]
        self._solved = maps, known
        return known[:count]

    def _used(self, training: bool) -> list[Array]:
        pairs = zip(self.frequencies, self._weights, strict=True)
        return [weights * ~(f.held_out & training) for f, weights in pairs]

    def _loss(self, fields: list[AntennaFields], training: bool) -> float:
        """The mean of the squared relative misfits."""
        parts = zip(self.frequencies, self._used(training), fields, strict=False)
        return float(
            np.mean([np.linalg.norm(used * (f.field - at.value)) ** 2 for f, used, at in parts])
        )

    def _weight(self, rows: list[Rows], loss: float) -> float:
        """α·P(m₀)/2: MacKay's γσ² for the noise, and a share of the rest of the loss."""
        noise = min(loss, float(np.mean(self._noises[: len(rows)])))
        for_noise = NOISE_WEIGHT * noise * sum(own.determined for own in rows)
        return for_noise + EXCESS_SHARE * min(loss - noise, MOST_EXCESS) * len(rows)

    def _first_guess(self, rows: Rows) -> Array:
        """The best multiple of the backpropagation (maps, N), which gives the prior its scale."""
        direction = np.outer(
            self._laws[0].conj(), (rows.residual.conj() @ rows.jacobian).conj()
        ).real
        change = rows.jacobian @ (self._laws[0] @ direction)
        return direction * np.sum(direction**2) / np.linalg.norm(change) ** 2

    def _proposed(self, maps: Array, fields: list[AntennaFields], training: bool) -> Array:
        problem, shape = self.problem, (len(maps), *self.problem.grid.shape)
        most = max(8, row_count(maps.shape[1]) // len(fields))
        parts = zip(self.frequencies, fields, self._used(training), strict=False)
        rows = [leading_rows(*part, most, problem.loss.gains_fitted) for part in parts]
        light = np.sqrt(sum(column_energy(own.jacobian) for own in rows))
        pace = np.minimum(1, BRIGHTEST * np.median(light) / light).astype(np.float32)
        rows = [replace(own, jacobian=pace * own.jacobian) for own in rows]
        change = maps - self._reference
        start = change.reshape(shape)
        typical = start if start.any() else self._first_guess(rows[0]).reshape(shape)
        weight = self._weight(rows, self._loss(fields, training))
        degrees = sum(len(own.residual) for own in rows)
        # Whatever the prior, total variation gives the bounds and the damping their scale.
        usual = WeightedPrior.at(TotalVariation(), typical, weight, degrees)
        if usual is None:
            return maps
        prior = problem.prior.chosen or TotalVariation()
        term = WeightedPrior.at(prior, typical, problem.prior.weight * weight, degrees)
        cost = OUTSIDE_COST_IN_BATH if self.frequencies[0].k.imag else OUTSIDE_COST
        slope = cost * weight * _outside_cost(typical) * self._maps.of_matter
        model = LinearizedLoss(rows, self._laws[: len(rows)], start, DAMPING * usual.tie, slope)
        lower, upper = (change + (self._limits - change) / pace).reshape(2, *shape)
        found = minimise(model, term, Bounds(lower, upper, usual.tie), Duals(), ROUNDS)
        return self._reference + np.clip(
            change + pace * (found[0] - start).reshape(maps.shape), *self._limits
        )

    def _image(self, maps: Array, fields: list[AntennaFields]) -> Image:
        data = self.frequencies[: len(fields)]
        lefts = [f.field - f.mask * at.value for f, at in zip(data, fields, strict=True)]
        splits = [
            f.split_energy(w * r) for f, w, r in zip(data, self._weights, lefts, strict=False)
        ]
        tested = None
        if all(unseen is not None for _, unseen in splits):
            seen, unseen = np.sqrt(np.mean(np.array(splits), axis=0)).tolist()
            tested = Validation(unseen, seen)
        misfit = overall_misfit(data, [np.linalg.norm(left) ** 2 for left in lefts])
        chi, voxels = self._top @ maps, np.arange(maps.shape[1])
        chi = chi.real if self.problem.unknowns.constraint.real and len(maps) == 1 else chi
        kept = maps if self.problem.medium.dispersion else None
        return Image(chi, misfit, voxels, True, validation=tested, maps=kept)

    def start(self) -> MaterialState:
        maps = self._maps.start
        image = self._image(maps, self._fields(maps, 1, LOOSEST))
        # A start that is nearly right has no use for the low frequencies alone.
        count = len(self.frequencies) if image.misfit < READY / 2 else 1
        image = replace(image, validation=None)
        return MaterialState(image=image, stage="start", maps=maps, frequencies=count)

    def _moved(self, state: MaterialState) -> tuple[MaterialState, float]:
        """After one step, with the share of the loss that it has left."""
        maps, count, training = state.maps, state.frequencies, state.training
        fields = self._fields(maps, count, state.tolerance)
        loss, proposed = self._loss(fields, training), self._proposed(maps, fields, training)
        image, left = self._image(maps, fields), 1.0
        tolerance = float(np.clip(TOLERANCE * np.sqrt(loss), SINGLE_PRECISION_TOLERANCE, LOOSEST))
        for length in 0.5 ** np.arange(HALVINGS + 1):
            trial = maps + length * (proposed - maps)
            try:
                found = self._fields(trial, count, tolerance)
            except ForwardSolveError:
                continue
            if (after := self._loss(found, training)) < RISE * loss:
                image, left = self._image(trial, found), after / loss
                state = replace(state, maps=trial, tolerance=tolerance)
                break
        image = image if training else replace(image, validation=state.image.validation)
        return replace(state, image=image), left

    def _judged(self, state: MaterialState) -> State:
        image, misfits = self.problem.measured(state.image)
        verdict = judge(self.problem, image, misfits)
        return concluded(image, verdict if state.done or verdict.explained else OUT_OF_ITERATIONS)

    def step(self, state: MaterialState) -> State:
        if state.done or state.iteration == self._most:
            return self._judged(state)
        return self._advanced(state)

    def _advanced(self, state: MaterialState) -> MaterialState:
        state, left = self._moved(state)
        name = "newton" if state.training else "held-out"
        state = replace(state, stage=name, steps=state.steps + 1, iteration=state.iteration + 1)
        if state.frequencies < len(self.frequencies):
            if state.image.misfit < READY or state.steps == RUNG_STEPS or left > STALLED:
                count = next(rung for rung in self._ladder if rung > state.frequencies)
                return replace(state, frequencies=count, steps=0)
            return state
        far = state.image.misfit > FAR * (overall_noise(self.frequencies) or 1) and left < 1
        state = replace(state, stalls=(state.stalls + 1) * (left > STALLED))
        if state.stalls < (PATIENCE if far else 1) and state.steps < MOST_STEPS:
            return state
        return replace(state, training=False, done=not state.training, stalls=0)

    def least_misfit(self) -> float:
        """That which all the steps leave, with no verdict."""
        state = self.start()
        while not state.done:
            state = self._advanced(state)
        return state.image.misfit

    @cached_property
    def _ladder(self) -> list[int]:
        """How many frequencies each rung uses."""
        k, rungs = np.array([data.k.real for data in self.frequencies]), [1]
        while rungs[-1] < len(k):
            rungs.append(max(rungs[-1] + 1, int(np.sum(k <= RUNG * k[rungs[-1] - 1]))))
        return rungs
