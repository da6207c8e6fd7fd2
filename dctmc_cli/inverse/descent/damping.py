"""Levenberg and Marquardt's rule: damp a Gauss-Newton step until it lowers the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from dctmc_cli.errors import ForwardSolveError

Point = TypeVar("Point")

#: The nth step in a row that fails multiplies the damping by GROWTH^((n + 1)/2).
GROWTH = 4.0
#: Pairs (a, b): a step that gains over a times its prediction multiplies the damping by b.
EASING = (0.6, 0.1), (0.25, 0.3)
LEAST_DAMPING = 1e-15
#: A damping far below a step's `braking` would only repeat it.
REPEATING = 0.02


@dataclass(frozen=True, eq=False)
class Trial(Generic[Point]):
    """A step to a `point`: the objective's `value` there, and the gain that was `predicted`.

    At a damping of `braking`, the step's length would have cost all of that gain.
    """

    point: Point
    value: float
    predicted: float
    braking: float


def damped_step(
    step: Callable[[float], Trial[Point]],
    before: float,
    damping: float,
    attempts: int,
    negligible: float = 0.0,
) -> tuple[Trial[Point] | None, float]:
    """The first `step(damping)` with a value under `before`, if any, and the next step's damping.

    A step may be too bold to evaluate. None is tried after one that promised a `negligible` gain.
    """
    for attempt in range(attempts):
        try:
            with np.errstate(all="ignore"):
                trial = step(damping)
        except (ForwardSolveError, ValueError):
            damping *= GROWTH ** (1 + attempt / 2)
            continue
        if (gain := before - trial.value) > 0:
            factor = next((f for share, f in EASING if gain > share * trial.predicted), 2)
            return trial, max(factor * damping, LEAST_DAMPING)
        if abs(trial.predicted) < negligible:
            break
        damping = max(damping * GROWTH ** (1 + attempt / 2), REPEATING * trial.braking)
    return None, damping
