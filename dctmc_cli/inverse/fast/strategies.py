"""The ways to an image that `fast` tries, in order, until one explains the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.fast.coarse import has_coarse_model
from dctmc_cli.inverse.fast.support import FEWEST_TRANSDUCERS
from dctmc_cli.model.polarizability import NO_WAVE
from dctmc_cli.problem.plan import Start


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
    start: Start | Literal["body"] = "empty"
    doubted: bool = False
    lower: float = NO_WAVE
    firm: bool = False
    #: Whether it is only for data that the voxel model itself has made.
    exacting: bool = False


def strategies_for(stages: Stages, descent_is_first: Callable[[], bool]) -> list[Strategy]:
    """Those of the problem's plan, in the order that suits the data."""
    plan = stages.problem.plan
    completing = _completing(stages) if plan.uses("completion") else []
    if plan.optimiser == "levenberg-marquardt":
        return completing
    settings = completing[-2 if stages.precise(0) else 0] if completing else Strategy()
    descent = replace(settings, descend=True)
    descents = [replace(descent, start=start) for start in stages.starts]
    if plan.uses("cycle-search"):
        # Between few transducers the phase may unwrap wrongly, so the first start is no witness.
        last = 0 if _has_few(stages) and has_coarse_model(stages.problem) else len(descents) - 1
        descents[last] = replace(descents[last], doubted=len(stages.ladder) == 1)
        descents.insert(last + 1, replace(descent, start="body"))
    if not completing or descent_is_first():
        return [*descents, *completing]
    return [completing[0], *descents, *completing[1:]]


def _has_few(stages: Stages) -> bool:
    return any(min(frequency.field.shape) < FEWEST_TRANSDUCERS for frequency in stages.frequencies)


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
    return [direct, *strategies] if _has_few(stages) else [*strategies, direct]
