"""The driver's descents: each form of JᴴJ set up for a support and a noise, on one ladder."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dctmc_cli.data.frequency import (
    EXACT_MISFIT,
    ROUND_OFF,
    FrequencyData,
    frequency_ladder,
    overall_misfit,
)
from dctmc_cli.data.modes import Modes
from dctmc_cli.data.singular_basis import GRAM_CUT
from dctmc_cli.inverse.descent.delay_and_sum import DelayAndSum
from dctmc_cli.inverse.descent.marquardt import Marquardt
from dctmc_cli.inverse.descent.migration import Migration
from dctmc_cli.inverse.descent.objectives import DataMisfit, Incompatibility, Objective
from dctmc_cli.inverse.descent.quasi_newton import QuasiNewton
from dctmc_cli.inverse.descent.row_steps import RowSteps
from dctmc_cli.inverse.descent.schedule import Descent, Iterate, Opening, Schedule
from dctmc_cli.inverse.descent.sketch_steps import SketchSteps
from dctmc_cli.inverse.descent.subsets import Subsets
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.priors import PRIORS, REFINEMENTS
from dctmc_cli.problem.plan import Curvature, Start
from dctmc_cli.problem.problem import PRECISE_LEVEL, Image, Problem, Validation

#: Beside the forms of JᴴJ on the whole grid: Gauss-Newton on `products` with it, and three
#: objectives for steps with its dense matrix on a support.
Kind = Curvature | Literal["delay-and-sum", "products", "completion", "weighted", "plain"]

_NEWTON = Schedule(excess_weight=1, change=1e-4)

SCHEDULES = {
    "views": Schedule(excess_weight=1.5, steps=60, change=0.008),
    # Few detectors leave more of the image to the prior than a camera's pixels do, which is slow.
    "shots": Schedule(excess_weight=2, first_cap=0.09, change=0.004, fewest=5),
    "gradient": Schedule(haste=2),
    # No Newton steps follow these, so they hold the prior, and go on, for longer.
    "medium": Schedule(steps=80, gain=0.01, hold=0.1, release=0.8),
    # A strong prior keeps a body in one piece while its outline moves.
    "outline": Schedule(hold=0.5, release=0.95, steady=True),
    "trial": Schedule(hold=0.1, release=0.85, steady=True),
    # A strong body's field changes so much with its index that very short steps still count.
    "strong body": Schedule(haste=2, change=1e-4),
    # Each of these steps solves its linearized problem, so one that gains little is the last.
    "rows": Schedule(steps=20, change=0.01, gain=1, idle=1),
    "sketch": Schedule(steps=20, change=0.03, gain=0.3, idle=1),
    "diagonal": Schedule(steps=8, gain=0.05, idle=2, patient=True),
    "completion": Schedule(cap=0.03),
    # Slower, but it steers past the spiky false minima of strong targets.
    "firm completion": Schedule(excess_weight=0.5, cap=0.1),
    "weighted": replace(_NEWTON, excess_weight=0.2),
    "plain": _NEWTON,
}
#: The weights 1/hypot(σ, floor) have one of these floors.
FLOORS = np.geomspace(1e-9, 1, 73)
#: The low frequencies only have to bring the image within reach of the next ones.
RUNG_STEPS = 4
#: Reflections build the long waves of the image slowly, so their rungs take longer.
REFLECTION_STEPS = 8
#: The products with JᴴJ in a step of Gauss-Newton with no matrix.
PRODUCTS = 4


@dataclass(frozen=True, eq=False)
class Stage:
    """One descent on `voxels`, using the lowest `frequencies` of the data.

    The data's relative error is taken as at least `assumed`. Weights are made as even as they can
    be while that error makes up no more than `share` of the weighted data. `lower` is
    a bound on Re χ, on top of the user's. `schedule` names an entry of `SCHEDULES` other than the
    kind's own. Given a number of `steps`, the descent goes on through any stall. A `quick` one
    takes the quickest discretisation, however it differs from the voxel model. While it is
    `training`, it does not see the held-out data.
    """

    kind: Kind
    voxels: Array
    frequencies: int
    assumed: float = 0.0
    share: float = 3e-3
    lower: float = -np.inf
    steps: int | None = None
    prior: str = "total-variation"
    schedule: str | None = None
    quick: bool = False
    training: bool = False

    @property
    def first_order(self) -> bool:
        return self.kind not in ("completion", "weighted", "plain")

    @property
    def name(self) -> str:
        """What the history calls its steps."""
        names = {"gradient": "descent", "subsets": "descent", "diagonal": "migration"}
        return self.kind if self.kind == "delay-and-sum" else names.get(self.kind, "newton")


class Stages:
    """Runs stages, climbing from the low frequencies to all of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.frequencies = problem.frequencies
        self.ladder = frequency_ladder(self.frequencies)
        self._modes: dict[tuple[int, float, float], Modes] = {}
        self._voxels = np.empty(0, int)
        self._descent: tuple[Stage, Descent] | None = None

    def error(self, frequency: FrequencyData, assumed: float) -> float:
        """The RMS error of one entry of the filled data."""
        filled = frequency.filled.error if frequency.filled else 0.0
        return max(frequency.noise or 0.0, filled, max(assumed, ROUND_OFF) * frequency.rms)

    def precise(self, assumed: float) -> bool:
        """Whether the data are complete, and good enough for the weighted misfit."""
        return all(f.complete and max(f.ceiling, assumed) < PRECISE_LEVEL for f in self.frequencies)

    def exact(self) -> bool:
        """Whether the data are known to be free of noise."""
        return all(frequency.ceiling < PRECISE_LEVEL for frequency in self.frequencies)

    def validates(self) -> bool:
        """Whether data are to be held out. A fit to exact data proves itself without that."""
        held = all(0 < f.held_count < f.count for f in self.frequencies)
        # The other forms of JᴴJ stop far short of round-off, and so prove nothing by themselves.
        proven = self.problem.plan.curvature == "gradient" and self.exact()
        return held and self.problem.plan.uses("validation") and not proven

    def modes(self, stage: Stage, index: int) -> Modes:
        if not np.array_equal(stage.voxels, self._voxels):
            self._modes, self._voxels = {}, stage.voxels
        frequency = self.frequencies[index]
        level = max(frequency.level, stage.assumed, 0 if frequency.complete else PRECISE_LEVEL)
        # A mode whose whole signal is below one entry's noise can go.
        cut = float(np.clip(level / np.sqrt(10 * frequency.count), 100 * ROUND_OFF, 1e-3))
        cut = max(cut, GRAM_CUT) if 10 * cut > GRAM_CUT else cut
        error = max(frequency.ceiling if frequency.noise is None else 0, level)
        key = index, cut, np.inf if stage.quick else error / 2
        if key not in self._modes:
            self._modes[key] = Modes(frequency, stage.voxels, *key[1:])
        return self._modes[key]

    def spanned(self, voxels: Array) -> bool:
        """Whether some T-matrix on these voxels, diagonal V or not, could fit complete data."""
        stage = Stage("weighted", voxels, len(self.frequencies))
        return all(
            self.modes(stage, index).outside
            <= max(EXACT_MISFIT, 3 * frequency.ceiling) ** 2 * frequency.energy
            for index, frequency in enumerate(self.frequencies)
        )

    def _objective(self, stage: Stage, index: int) -> Objective:
        modes = self.modes(stage, index)
        if stage.kind == "plain":
            return DataMisfit(modes, None, stage.training)
        error = self.error(modes.frequency, stage.assumed)
        if stage.kind == "weighted":
            floors = FLOORS[FLOORS**2 >= EXACT_MISFIT]
            fitting = (f for f in floors if modes.noise_share(error, (f, f)) <= stage.share / 100)
            return DataMisfit(modes, next(fitting, 1.0))
        sending = 1e-3 if error < PRECISE_LEVEL * modes.frequency.rms else 1e-2
        pairs = [(f, max(f, sending)) for f in FLOORS]
        usable = (
            pair
            for pair in pairs
            if max(modes.noise_share(error, pair), modes.noise_share(error, pair[::-1]))
            <= stage.share
        )
        return Incompatibility(modes, next(usable, pairs[-1]))

    def _schedule(self, stage: Stage) -> Schedule:
        medium = self.problem.medium
        matrices = self.problem.operator.has_matrices
        alone = stage.kind == "products" or (stage.kind == "gradient" and not matrices)
        name: str = "medium" if alone else stage.kind
        if stage.kind == "subsets" and (subsetting := self.problem.plan.subsetting):
            name = subsetting.schedule
        schedule = SCHEDULES[stage.schedule or name]
        exact = stage.kind == "weighted" or (stage.kind == "plain" and self.exact())
        if stage.steps is not None:
            schedule = replace(schedule, steps=stage.steps, patient=True)
        if stage.training and stage.steps is None:
            schedule = schedule.hurried()
        if stage.frequencies > self.ladder[0]:
            schedule = replace(schedule, first_cap=0.0)
        if stage.frequencies < len(self.frequencies):
            steps = RUNG_STEPS if medium.immersed else REFLECTION_STEPS
            return replace(schedule, steps=min(schedule.steps, steps))
        return replace(schedule, change=10 * EXACT_MISFIT) if exact else schedule

    def _build(self, stage: Stage) -> Descent:
        if stage.kind == "delay-and-sum":
            return DelayAndSum(self.problem)
        problem, schedule = self.problem, self._schedule(stage)
        prior = problem.prior.chosen or (PRIORS | REFINEMENTS)[stage.prior]
        if stage.kind == "diagonal":
            return Migration(problem, schedule, stage.training)
        if stage.kind in ("subsets", "rows", "sketch"):
            on_rows = RowSteps if stage.kind == "rows" else SketchSteps
            form = Subsets if stage.kind == "subsets" else on_rows
            return form(problem, stage.frequencies, prior, schedule, stage.training)
        if stage.first_order:
            self._modes, products = {}, PRODUCTS * (stage.kind == "products")
            return QuasiNewton(
                problem, stage.frequencies, prior, schedule, stage.training, products
            )
        unknowns, constraint = problem.unknowns.on(stage.voxels), problem.unknowns.constraint
        if constraint.lower < stage.lower < constraint.upper:
            unknowns = replace(unknowns, constraint=replace(constraint, lower=stage.lower))
        for frequency in self.frequencies:
            frequency.release()
        objectives = [self._objective(stage, index) for index in range(stage.frequencies)]
        return Marquardt(problem, stage.voxels, unknowns, objectives, prior, schedule)

    def descent(self, stage: Stage) -> Descent:
        if self._descent is None or self._descent[0] is not stage:
            # The old one's matrices must go before the new one's are made.
            self._descent = None
            self._descent = (stage, self._build(stage))
        return self._descent[1]

    def on_grid(self, chi: Array, training: bool = False, steps: int | None = None) -> Stage:
        """A descent from χ (N,) on the whole grid, with the plan's form of JᴴJ."""
        kind, voxels = self.problem.plan.curvature, np.arange(len(chi))
        return Stage(kind, voxels, self.first_rung(chi), steps=steps, training=training)

    @property
    def starts(self) -> list[Start]:
        """The plan's, less the rays where the waves gain too little phase to need them."""
        starts = self.problem.plan.starts
        return [name for name in starts if name != "rays" or self.frequencies[0].travel_times]

    def first_rung(self, chi: Array) -> int:
        """The frequencies to begin with at χ (N,): all of them, if it is an estimate already."""
        at_once = self.problem.unknowns.has_moved(chi) or not self.problem.plan.low_to_high
        return len(self.frequencies) if at_once else self.ladder[0]

    def begin(self, stage: Stage, opening: Opening) -> Iterate:
        """From a model on the whole grid. Without a density, it gets that of the run's start."""
        model, problem = opening.model, self.problem
        if problem.start and model.density is None and problem.start.density is not None:
            model = model.with_fields(density=problem.start.density)
        model = problem.unknowns.nearest(model)
        model = model if stage.first_order else model.mapped(lambda values: values[stage.voxels])
        return self.descent(stage).begin(replace(opening, model=model))

    def resume(self, stage: Stage, iterate: Iterate) -> Iterate:
        return self.descent(stage).resume(iterate)

    def advance(self, stage: Stage, iterate: Iterate) -> tuple[Stage, Iterate]:
        """One step, after bringing in the next frequencies if this rung is done."""
        if iterate.done:
            count = next(rung for rung in self.ladder if rung > stage.frequencies)
            stage = replace(stage, frequencies=count)
            opening = Opening(iterate.model, degrees=iterate.degrees, damping=iterate.damping)
            iterate = self.descent(stage).begin(opening)
        return stage, self.descent(stage).step(iterate)

    def run(self, stage: Stage, model: Model) -> Image:
        """A whole descent at once, with no history."""
        iterate = self.begin(stage, Opening(model))
        while not self.finished(stage, iterate):
            stage, iterate = self.advance(stage, iterate)
        return self.image(stage, iterate)

    def finished(self, stage: Stage, iterate: Iterate) -> bool:
        return iterate.done and stage.frequencies == len(self.frequencies)

    def misfits(self, iterate: Iterate) -> tuple[float, ...]:
        """Each frequency's ‖Φ − model‖/‖Φ‖."""
        pairs = zip(self.frequencies, iterate.fits, strict=True)
        return tuple(float(np.sqrt(fit.residual / frequency.energy)) for frequency, fit in pairs)

    def image(self, stage: Stage, iterate: Iterate) -> Image:
        """The iterate as an image; its misfit is over the frequencies in use."""
        misfit = overall_misfit(self.frequencies, [fit.residual for fit in iterate.fits])
        model, grid = iterate.model, self.problem.grid
        model = model if stage.first_order else Model.of(grid.image(stage.voxels, model.chi))
        tested = self.validation([(fit.residual, fit.unseen) for fit in iterate.fits])
        return Image(model, misfit, stage.voxels, stage.first_order, stage.quick, tested)

    def validation(self, energies: list[tuple[float, float | None]]) -> Validation | None:
        """From what the training and the held-out data suggest for each frequency's residual."""
        parts = zip(self.frequencies, energies, strict=False)
        tested = [(f.energy, seen, unseen) for f, (seen, unseen) in parts if unseen is not None]
        if not tested:
            return None
        energy, seen, unseen = np.sum(tested, axis=0)
        return Validation(float(np.sqrt(unseen / energy)), float(np.sqrt(seen / energy)))
