"""The ways to an image that `fast` tries, in order, until one explains the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dctmc_cli.physics.polarizability import NO_WAVE
from dctmc_cli.solvers.descent.stages import Stages
from dctmc_cli.solvers.fast.support import FEWEST_TRANSDUCERS

#: On a grid with less phase across it than this, no body of a likely index adds a whole cycle.
BODY_PHASE = 6 * np.pi


@dataclass(frozen=True)
class Route:
    """`margin` widens the support, in decades of the indicator.

    One that may `descend` begins with first-order steps, from the `start` of that name. If it
    is `doubted`, a strong image has to wait for the next route.
    The rest is as in `Stage`; `lower` holds during completion only, to keep it from wild images.
    """

    margin: float = 0.0
    assumed: float = 0.0
    share: float = 3e-3
    completion: bool = True
    descend: bool = False
    start: Literal["empty", "rays", "body"] = "empty"
    doubted: bool = False
    lower: float = NO_WAVE
    firm: bool = False


def routes_for(stages: Stages, descent_is_first: Callable[[], bool]) -> list[Route]:
    problem, plain = stages.problem, stages.problem.medium.plain
    routes = _completing(stages) if plain else [Route()]
    # First-order steps resolve half a wavelength, which is of no use on a grid under one.
    phase = stages.channels[-1].kh.real * max(problem.grid.shape)
    if plain and (phase < 2 * np.pi or not problem.descent_fits):
        return routes
    foreign = plain and stages.precise(0) and problem.model_error != 0
    descent = replace(routes[1 if foreign else 0], descend=True)
    # The user's own model stands in for the starts that we could guess.
    guessing = problem.origin is None and problem.medium.immersed
    timed = guessing and problem.initial is None and stages.channels[0].travel_times is not None
    descents = [replace(descent, start="rays"), descent] if timed else [descent]
    if guessing and phase > BODY_PHASE:
        descents[-1] = replace(descent, doubted=len(stages.ladder) == 1)
        descents.append(replace(descent, start="body"))
    if not plain:
        return descents
    if descent_is_first():
        return [*descents, *routes]
    return [routes[0], *descents, *routes[1:]]


def _completing(stages: Stages) -> list[Route]:
    channels = stages.channels
    if stages.precise(0):
        exact = [Route(lower=-np.inf), Route(1.5, firm=True)]
        if stages.problem.model_error == 0:
            return [*exact, Route(4.0), Route(lower=0, firm=True)]
        # Noise-free data need not come from our voxel model, so some routes allow for an error.
        return [exact[0], Route(0, 1e-3), Route(0.3, 1e-2), exact[1]]
    # With no noise to go by, the modes that matter are those above a small error.
    ceilings = [channel.ceiling for channel in channels if not channel.noise]
    assumed = float(np.clip(max(ceilings), 1e-6, 1e-3)) if ceilings else 0.0
    if any(channel.filled is None for channel in channels):
        return [Route(0, assumed, completion=False)]
    routes = [
        Route(0, assumed),
        Route(0, max(assumed, 3e-3), 1e-3, lower=0),
        Route(-0.2, assumed, 3e-2, lower=-np.inf),
    ]
    direct = Route(1.0, assumed, completion=False)
    # Few transducers leave most of T free, and completion with little to hold on to.
    few = any(min(channel.data.shape) < FEWEST_TRANSDUCERS for channel in channels)
    return [direct, *routes] if few else [*routes, direct]
