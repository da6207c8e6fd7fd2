"""The ways to an image that `fast` tries, in order, until one explains the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.fast.support import FEWEST_TRANSDUCERS
from dctmc_cli.model.polarizability import NO_WAVE

#: On a grid with less phase across it than this, no body of a likely index adds a whole cycle.
BODY_PHASE = 6 * np.pi


@dataclass(frozen=True)
class Strategy:
    """`margin` widens the support, in decades of the indicator.

    One that may `descend` begins with first-order steps, from the `start` of that name. If it
    is `doubted`, a strong image has to wait for the next strategy.
    The rest is as in `Stage`; `lower` holds during completion only, to keep it from implausible
    images.
    """

    margin: float = 0.0
    assumed: float = 0.0
    share: float = 3e-3
    completion: bool = True
    descend: bool = False
    start: Literal["empty", "rays", "rytov", "body"] = "empty"
    doubted: bool = False
    lower: float = NO_WAVE
    firm: bool = False
    #: Whether it is only for data that the voxel model itself has made.
    exacting: bool = False


def strategies_for(stages: Stages, descent_is_first: Callable[[], bool]) -> list[Strategy]:
    problem, plain = stages.problem, stages.problem.has_matrices
    if problem.images:
        unled = problem.start is None and problem.unknowns.reference is None
        return [
            Strategy(
                descend=True,
                start="rytov" if unled and problem.images[0].backpropagates else "empty",
            )
        ]
    strategies = _completing(stages) if plain else [Strategy()]
    # First-order steps resolve half a wavelength, which is of no use on a grid under one.
    phase = stages.frequencies[-1].kh.real * max(problem.grid.shape)
    if plain and (phase < 2 * np.pi or not problem.limits.descent):
        return strategies
    descent = replace(strategies[-2 if plain and stages.precise(0) else 0], descend=True)
    # The user's own model stands in for the starts that we could guess.
    guessing = problem.unknowns.reference is None and problem.medium.immersed
    timed = guessing and problem.start is None and stages.frequencies[0].travel_times is not None
    descents = [replace(descent, start="rays"), descent] if timed else [descent]
    if guessing and phase > BODY_PHASE and not problem.by_shots:
        descents[-1] = replace(descent, doubted=len(stages.ladder) == 1)
        descents.append(replace(descent, start="body"))
    if not plain:
        return descents
    if descent_is_first():
        return [*descents, *strategies]
    return [strategies[0], *descents, *strategies[1:]]


def _completing(stages: Stages) -> list[Strategy]:
    frequencies = stages.frequencies
    if stages.precise(0):
        exact = [Strategy(lower=-np.inf), Strategy(1.5, firm=True), Strategy(4, exacting=True)]
        # Noise-free data need not come from our voxel model, so some strategies allow for an error.
        return [*exact, Strategy(0, 1e-3), Strategy(0.3, 1e-2)]
    # With no noise to go by, the modes that matter are those above a small error.
    ceilings = [frequency.ceiling for frequency in frequencies if not frequency.noise]
    assumed = float(np.clip(max(ceilings), 1e-6, 1e-3)) if ceilings else 0.0
    if any(frequency.filled is None for frequency in frequencies):
        return [Strategy(0, assumed, completion=False)]
    strategies = [
        Strategy(0, assumed),
        Strategy(0, max(assumed, 3e-3), 1e-3, lower=0),
        Strategy(-0.2, assumed, 3e-2, lower=-np.inf),
    ]
    direct = Strategy(1.0, assumed, completion=False)
    # Few transducers leave most of T free, and completion with little to hold on to.
    few = any(min(frequency.field.shape) < FEWEST_TRANSDUCERS for frequency in frequencies)
    return [direct, *strategies] if few else [*strategies, direct]
