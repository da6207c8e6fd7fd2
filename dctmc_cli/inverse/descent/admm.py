"""The subproblem of every first-order step, by the alternating direction method of multipliers.

    min over x of  (x − x₀)ᵀH(x − x₀) − 2gᵀ(x − x₀) + strength·f(Kx),  within the bounds

Kx and a bounded copy of x become variables of their own, which are updated by the prior's proximal
map and by clipping. What is left for x is a linear system with H, which is nearly a filter. The
dual variables carry over from step to step, so that a few rounds are enough.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.priors.base import Prior

#: On fewer unknowns than this, the two updates are too short to gain from a thread each.
THREADED_UNKNOWNS = 200_000

#: Takes the right side Σ tie·Kᵀ(copy − dual) to the next x, and says whether x has settled.
Solve = Callable[[Array], tuple[Array, bool]]


class QuadraticModel(Protocol):
    """H and g around x₀."""

    @property
    def start(self) -> Array:
        """x₀ (parts, …)."""

    def solver(self, flat: Array | float, stiff: float) -> Solve:
        """For (H + flat + stiff·∇ᵀ∇)x = Hx₀ + g + the right side."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least and the largest x (parts, …). Its bounded copy is held to x with the `tie`."""

    lower: Array
    upper: Array
    tie: Array | float


@dataclass(frozen=True, eq=False)
class Duals:
    """The `prior`'s is a subgradient of f in the shape of Kx; that of the `bounds` is scaled."""

    prior: Array | None = None
    bounds: Array | None = None


@dataclass(frozen=True, eq=False)
class WeightedPrior:
    """The term strength·P(x), of about that `value`, with the `step` of its proximal map."""

    prior: Prior
    strength: float
    step: float
    value: float

    @classmethod
    def at(
        cls, prior: Prior, image: Array, weight: float, degrees: float
    ) -> "WeightedPrior | None":
        """So that it counts 2·weight at the `image`; None if it has nothing to act on there."""
        size, value = prior.size(image, degrees), 2 * float(weight)
        return cls(prior, value / size, prior.step(image), value) if size else None

    @property
    def tie(self) -> float:
        return self.strength / (2 * self.step)

    def uniform(self, image: Array) -> tuple[float, float]:
        """The flat and the stiff for which flat + stiff·∇ᵀ∇ acts about as it does there."""
        curvature = self.strength * self.prior.stiffness(image)
        return (0.0, curvature) if self.prior.on_gradient else (curvature, 0.0)


class _PriorUpdate:
    def __init__(self, term: WeightedPrior, dual: Array | None) -> None:
        self.term, self.dual = term, dual

    def __call__(self, x: Array) -> Array:
        right, self.dual = self.term.prior.reflected(x, self.dual, self.term.step)
        right *= self.term.tie
        return right


class _BoundsUpdate:
    def __init__(self, bounds: Bounds, dual: Array | None) -> None:
        self.bounds, self.dual = bounds, dual

    def __call__(self, x: Array) -> Array:
        values = x if self.dual is None else x + self.dual
        copy = np.clip(values, self.bounds.lower, self.bounds.upper)
        self.dual = values - copy
        copy -= self.dual
        return self.bounds.tie * copy


def _right_side(updates: Sequence[Callable[[Array], Array]], x: Array) -> Array:
    each = threaded_map if x.size >= THREADED_UNKNOWNS else map
    total, *others = [*each(lambda update: update(x), updates)] or [np.zeros_like(x)]
    for other in others:
        total += other
    return total


def minimise(
    model: QuadraticModel, term: WeightedPrior | None, bounds: Bounds, duals: Duals, rounds: int
) -> tuple[Array, Duals]:
    """x (parts, …) after at most so many rounds. Bounds with no tie are only applied at the end."""
    x, flat, stiff = model.start, bounds.tie, 0.0
    by_prior = term and _PriorUpdate(term, duals.prior)
    by_bounds = _BoundsUpdate(bounds, duals.bounds) if np.any(bounds.tie) else None
    if term:
        rounds = min(rounds, term.prior.most_rounds)
        flat, stiff = (flat, term.tie) if term.prior.on_gradient else (flat + term.tie, 0.0)
    solve, updates = model.solver(flat, stiff), [u for u in (by_prior, by_bounds) if u]
    for _ in range(rounds):
        x, settled = solve(_right_side(updates, x))
        if settled:
            break
    found = Duals(by_prior.dual if by_prior else None, by_bounds.dual if by_bounds else None)
    return np.clip(x, bounds.lower, bounds.upper), found
