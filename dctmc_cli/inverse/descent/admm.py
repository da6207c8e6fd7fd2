"""The subproblem of every first-order step, by the alternating direction method of multipliers.

    min over x of  (x − x₀)ᵀH(x − x₀) − 2gᵀ(x − x₀) + strength·f(Kx),  within the bounds

Kx and a bounded copy of x become variables of their own, which are updated by the prior's proximal
map and by clipping. What is left for x is a linear system with H, which is nearly a filter. The
dual variables carry over from step to step, so that a few rounds are enough.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol

import numpy as np

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import like, on_host
from dctmc_cli.numerics.slabs import pointwise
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
    """The least and the largest x (parts, …). Its bounded copy is held to x with the `tie`,
    which is on the host; bounds with no tie are only applied at the end."""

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


def _bounded(x: Array, excess: Array, lower: Array, upper: Array, tie: Array) -> Array:
    """The bounds' part in a round: tie·(copy − excess), with the dual `excess` updated in place."""
    excess += x
    copy = namespace(x).clip(excess, lower, upper)
    excess -= copy
    copy -= excess
    return tie * copy


def minimise(
    model: QuadraticModel, term: WeightedPrior | None, bounds: Bounds, duals: Duals, rounds: int
) -> tuple[Array, Duals]:
    """x (parts, …) after at most `rounds` rounds, in the precision and on the device of x₀."""
    x, flat, stiff, xp = model.start, bounds.tie, 0.0, namespace(model.start)
    lower, upper = like(bounds.lower, x), like(bounds.upper, x)
    tie, tied = like(np.asarray(bounds.tie, float), x), bool(np.any(bounds.tie))
    subgradient = like(duals.prior, x) if term and duals.prior is not None else None
    excess = None
    if tied:
        earlier = duals.bounds
        excess = xp.zeros_like(x) if earlier is None else xp.asarray(like(earlier, x), copy=True)

    def by_prior(term: WeightedPrior) -> Array:
        nonlocal subgradient
        right, subgradient = term.prior.reflected(x, subgradient, term.step)
        return pointwise(operator.imul, right, float(term.tie))

    def by_bounds() -> Array:
        return pointwise(_bounded, x, excess, lower, upper, tie)

    updates: list[Callable[[], Array]] = [by_bounds] if tied else []
    if term:
        updates, rounds = [partial(by_prior, term), *updates], min(rounds, term.prior.most_rounds)
        flat, stiff = (flat, term.tie) if term.prior.on_gradient else (flat + term.tie, 0.0)
    solve = model.solver(flat, stiff)
    each = threaded_map if on_host(x) and math.prod(x.shape) >= THREADED_UNKNOWNS else map
    for _ in range(rounds):
        parts = [*each(operator.call, updates)] or [xp.zeros_like(x)]
        x, settled = solve(reduce(partial(pointwise, operator.iadd), parts))
        if settled:
            break
    return pointwise(xp.clip, x, lower, upper), Duals(subgradient, excess)
