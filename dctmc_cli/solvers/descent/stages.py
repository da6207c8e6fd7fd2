"""The descents that `fast` and `gauss-newton` are made of, set up for a support and a noise."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import PRECISE_LEVEL, Image, PriorKind, Problem
from dctmc_cli.solvers.data.channel import (
    EXACT_MISFIT,
    ROUND_OFF,
    Channel,
    frequency_ladder,
    overall_misfit,
)
from dctmc_cli.solvers.data.modes import Modes
from dctmc_cli.solvers.data.side import GRAM_CUT
from dctmc_cli.solvers.descent.marquardt import Marquardt
from dctmc_cli.solvers.descent.objectives import DataMisfit, Incompatibility, Objective
from dctmc_cli.solvers.descent.pace import USUAL_FREEDOM, Pace, Position
from dctmc_cli.solvers.descent.priors import FIRST_CORNER, Prior, Refinement
from dctmc_cli.solvers.descent.quasi_newton import QuasiNewton

#: "products" is Gauss-Newton with no matrix, for a medium that is not plain.
Kind = Literal["gradient", "products", "completion", "weighted", "plain"]

PACES = {
    "gradient": Pace(pull=0.3, cap=0.01, steps=40, change=1e-3, gain=0.03),
    # No Newton steps follow these, so they hold the prior, and go on, for longer.
    "medium": Pace(
        pull=0.3, cap=0.01, steps=80, change=1e-3, gain=0.01, hold=0.1, release=0.8, still=5e-4
    ),
    "completion": Pace(pull=0.3, cap=0.03, steps=30, change=1e-3, gain=0.03),
    "precise completion": Pace(pull=0.15, cap=0.01, steps=30, change=1e-3, gain=0.03),
    # Slower, but it steers past the spiky false minima of strong targets.
    "firm completion": Pace(pull=0.5, cap=0.1, steps=30, change=1e-3, gain=0.03),
    "weighted": Pace(pull=0.2, cap=0.01, steps=40, change=1e-8, gain=0.01),
    "plain": Pace(pull=1.0, cap=0.01, steps=40, change=1e-4, gain=0.01),
    # Edges snap into place one by one, with little gain in between.
    "sharp": Pace(pull=1.0, cap=0.01, steps=30, change=1e-4, gain=0.003),
}
#: The low frequencies only have to bring the image within reach of the next ones.
RUNG_STEPS = 4
#: Reflections build the long waves of the image slowly, so their rungs take this many.
REFLECTION_STEPS = 8
#: The products with JᴴJ in a step of Gauss-Newton with no matrix.
PRODUCTS = 4


@dataclass(frozen=True, eq=False)
class Stage:
    """One descent on `voxels`, using the lowest `frequencies` of the data.

    The data's relative error is taken as at least `assumed`. Weights are made as even as they can
    be while that error makes up no more than `share` of the weighted data. `lower` is
    a bound on Re χ, on top of the user's. `pace` names an entry of `PACES` other than the kind's
    own. Given a number of `steps`, the descent goes on through any stall.
    """

    kind: Kind
    voxels: Array
    frequencies: int
    assumed: float = 0.0
    share: float = 3e-3
    lower: float = -np.inf
    steps: int | None = None
    prior: PriorKind | Refinement = "total-variation"
    pace: str | None = None

    @property
    def first_order(self) -> bool:
        return self.kind in ("gradient", "products")


class Stages:
    """Runs stages, climbing from the low frequencies to all of them."""

    def __init__(self, problem: Problem, channels: list[Channel]) -> None:
        self.problem = problem
        self.channels = channels
        self.ladder = frequency_ladder(self.channels)
        self._modes: dict[tuple[int, float], Modes] = {}
        self._voxels = np.empty(0, int)
        self._descent: tuple[Stage, Marquardt | QuasiNewton] | None = None

    def error(self, channel: Channel, assumed: float) -> float:
        """The RMS error of one entry of the filled data."""
        filled = channel.filled.error if channel.filled else 0.0
        return max(channel.noise or 0.0, filled, max(assumed, ROUND_OFF) * channel.rms)

    def precise(self, assumed: float) -> bool:
        """Whether the data are complete, and good enough for the weighted misfit."""
        return all(c.complete and max(c.ceiling, assumed) < PRECISE_LEVEL for c in self.channels)

    def exact(self) -> bool:
        """Whether the data are known to be free of noise."""
        return all(channel.ceiling < PRECISE_LEVEL for channel in self.channels)

    def modes(self, stage: Stage, index: int) -> Modes:
        if not np.array_equal(stage.voxels, self._voxels):
            self._modes, self._voxels = {}, stage.voxels
        channel = self.channels[index]
        level = max(channel.level, stage.assumed, 0 if channel.complete else 1e-7)
        # A mode whose whole signal is below one entry's noise can go.
        cut = float(np.clip(0.3 * level / np.sqrt(channel.count), 1e-13, 1e-3))
        if cut > 0.1 * GRAM_CUT:
            cut = max(cut, GRAM_CUT)
        backend = self.problem.backend_for(
            max(channel.ceiling if channel.noise is None else 0, level)
        )
        if (index, cut) not in self._modes:
            self._modes[index, cut] = Modes(channel, stage.voxels, cut, backend)
        return self._modes[index, cut]

    def spanned(self, voxels: Array) -> bool:
        """Whether some T-matrix on these voxels, diagonal V or not, could fit complete data."""
        stage = Stage("weighted", voxels, len(self.channels))
        return all(
            self.modes(stage, index).outside
            <= max(EXACT_MISFIT, 3 * channel.ceiling) ** 2 * channel.energy
            for index, channel in enumerate(self.channels)
        )

    def _objective(self, stage: Stage, index: int) -> Objective:
        modes = self.modes(stage, index)
        if stage.kind == "plain":
            return DataMisfit(modes, None)
        error = self.error(modes.channel, stage.assumed)
        if stage.kind == "weighted":
            floors = np.geomspace(3e-5, 1, 19)
            fitting = (f for f in floors if modes.noise_share(error, (f, f)) <= stage.share / 100)
            return DataMisfit(modes, next(fitting, 1.0))
        lighting = 1e-3 if error < PRECISE_LEVEL * modes.channel.rms else 1e-2
        pairs = [(f, max(f, lighting)) for f in np.geomspace(1e-9, 1, 73)]
        usable = (
            pair
            for pair in pairs
            if max(modes.noise_share(error, pair), modes.noise_share(error, pair[::-1]))
            <= stage.share
        )
        return Incompatibility(modes, next(usable, pairs[-1]))

    def _pace(self, stage: Stage) -> Pace:
        medium = self.problem.medium
        pace = PACES[stage.pace or (stage.kind if medium.plain else "medium")]
        if stage.steps is not None:
            pace = replace(pace, steps=stage.steps, patient=True)
        if stage.frequencies < len(self.channels):
            steps, change = (RUNG_STEPS, 0.05) if medium.immersed else (REFLECTION_STEPS, 0.01)
            return replace(pace, steps=min(pace.steps, steps), change=change, gain=0.1)
        return replace(pace, change=1e-8) if stage.kind == "plain" and self.exact() else pace

    def _build(self, stage: Stage) -> Marquardt | QuasiNewton:
        problem, pace = self.problem, self._pace(stage)
        if problem.constraint.lower < stage.lower < problem.constraint.upper:
            problem = replace(problem, constraint=replace(problem.constraint, lower=stage.lower))
        shape = problem.prior or stage.prior, problem.grid, stage.voxels
        if stage.first_order:
            self._modes, channels = {}, self.channels[: stage.frequencies]
            products = PRODUCTS * (stage.kind == "products")
            return QuasiNewton(problem, channels, Prior(*shape), pace, products)
        for channel in self.channels:
            channel.forget_response()
        objectives = [self._objective(stage, index) for index in range(stage.frequencies)]
        return Marquardt(problem, objectives, Prior(*shape, problem.origin), pace)

    def descent(self, stage: Stage) -> Marquardt | QuasiNewton:
        if self._descent is None or self._descent[0] is not stage:
            # The old one's matrices must go before the new one's are made.
            self._descent = None
            self._descent = (stage, self._build(stage))
        return self._descent[1]

    def first_rung(self, chi: Array) -> int:
        """The frequencies to begin with at χ (N,): all of them, if it is an estimate already."""
        return len(self.channels) if self.problem.has_moved(chi) else self.ladder[0]

    def begin(
        self,
        stage: Stage,
        chi: Array,
        corner: float = FIRST_CORNER,
        freedom: float = USUAL_FREEDOM,
        density: Array | None = None,
    ) -> Position:
        """Start from the image χ (N,): cautiously if it is blank, boldly if it is an estimate."""
        problem, descent = self.problem, self.descent(stage)
        start = problem.holding(descent.problem.constraint.project(chi[stage.voxels]), stage.voxels)
        if isinstance(descent, QuasiNewton):
            return descent.begin(
                start, freedom, problem.start_density() if density is None else density
            )
        bold = 1e-4 if stage.kind == "completion" else 1e-6
        return descent.begin(start, bold if problem.has_moved(chi) else 1e-2, corner, freedom)

    def advance(self, stage: Stage, position: Position) -> tuple[Stage, Position]:
        """One step, after bringing in the next frequencies if this rung is done."""
        if position.done:
            count = next(rung for rung in self.ladder if rung > stage.frequencies)
            stage, at = replace(stage, frequencies=count), position
            if isinstance(descent := self.descent(stage), QuasiNewton):
                position = descent.begin(at.chi, at.freedom, at.density)
            else:
                position = descent.begin(at.chi, max(at.damping, 1e-5), FIRST_CORNER, at.freedom)
        return stage, self.descent(stage).step(position)

    def finished(self, stage: Stage, position: Position) -> bool:
        return position.done and stage.frequencies == len(self.channels)

    def misfits(self, position: Position) -> tuple[float, ...]:
        """Each frequency's ‖Φ − model‖/‖Φ‖."""
        pairs = zip(self.channels, position.fits, strict=True)
        return tuple(float(np.sqrt(fit.residual / channel.energy)) for channel, fit in pairs)

    def image(self, stage: Stage, position: Position) -> Image:
        """The position as an image; its misfit is over the frequencies in use."""
        misfit = overall_misfit(self.channels, [fit.residual for fit in position.fits])
        chi = self.problem.on_grid(stage.voxels, position.chi)
        return Image(chi, misfit, stage.voxels, stage.first_order, position.density)
