"""A first-order step's subproblem, by the alternating direction method of multipliers.

    min over δ of  δᵀHδ − 2gᵀδ + strength·P(χ + δ),  within the bounds

The jumps of χ and its bounded copy become variables of their own, which have closed-form updates.
What is left for δ is nearly a filter, so each round takes one preconditioned step: a few FFTs.
Reweighted least squares would need a sparse factorization, and moves edges far more slowly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from dctmc_cli.inverse.descent.priors import Penalty, Quadratic, Variation
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array, Map

ROUNDS = 80
#: The rounds end once one moves χ by less than this share of the step so far.
SETTLED = 1e-3
#: A round shortens each jump by this share of the largest |χ|.
SHRINKAGE = 0.05
#: The bounds' copy is tied to χ with this share of the mean curvature.
TIE = 0.3


class Filter(Protocol):
    """H for the real unknowns, with `gradient` = g and a `typical` entry of its diagonal."""

    gradient: Array
    typical: float

    def __call__(self, unknowns: Array) -> Array: ...

    def inverse(self, flat: float, stiff: float) -> Map:
        """Roughly (H + flat + stiff·(−Δ))⁻¹."""


@dataclass
class _Copy:
    """u stands for Kχ, at a cost of tie·‖Kχ − u + dual‖². `nearest` takes Kχ + dual to u."""

    matrix: sparse.csr_array
    tie: float
    nearest: Callable[[Array], Array]
    dual: Array

    def update(self, unknowns: Array) -> Array:
        """Update u and the dual, and return minus half the gradient of the cost."""
        values = self.matrix @ unknowns
        copy = self.nearest(values + self.dual)
        self.dual += values - copy
        return self.tie * (self.matrix.T @ (copy - values - self.dual))


def _jumps(penalty: Variation, strength: float, start: Array, parts: int) -> _Copy:
    matrix = sparse.block_diag([penalty.jumps] * parts, "csr") if parts > 1 else penalty.jumps
    shrinkage, groups = SHRINKAGE * np.abs(start).max(), np.tile(penalty.groups, parts)

    def lengths(jumps: Array) -> Array:
        return np.sqrt(np.bincount(groups, jumps**2))

    def nearest(jumps: Array) -> Array:
        wanted = lengths(jumps).astype(np.float32) / np.float32(shrinkage)
        corner, length = np.float32(penalty.corner / shrinkage) ** 2, np.maximum(wanted - 1, 0)
        for _ in range(2):
            # Newton's method, from below, on ℓ + ℓ/√(ℓ² + corner²) = wanted.
            slope = 1 / np.sqrt(length**2 + corner)
            length += (wanted - length * (1 + slope)) / (1 + corner * slope * slope**2)
        return jumps * (length / np.maximum(wanted, 1e-30))[groups]

    jumps = matrix @ start
    dual = shrinkage * jumps / np.hypot(lengths(jumps), penalty.corner)[groups]
    return _Copy(matrix, strength / (2 * shrinkage), nearest, dual)


def split_step(
    normal: Filter, layout: Unknowns, start: Array, penalty: Penalty | None, strength: float
) -> Array:
    """x + δ, for the unknowns x at the `start`."""
    lower, upper = layout.limits()
    copies, ridge, flat, stiff = [], 0.0, 0.0, 0.0
    if isinstance(penalty, Quadratic):
        ridge = strength
    elif isinstance(penalty, Variation):
        copies.append(_jumps(penalty, strength, start, layout.parts))
        stiff = copies[0].tie
    if layout.bounded:
        flat, identity = TIE * normal.typical, sparse.eye_array(len(start), format="csr")
        copies.append(_Copy(identity, flat, lambda x: np.clip(x, lower, upper), 0 * start))
    precondition = normal.inverse(flat + ridge, stiff)
    unknowns, downhill = start.copy(), normal.gradient - ridge * start
    for _ in range(ROUNDS):
        residual = downhill + sum(copy.update(unknowns) for copy in copies)
        direction = layout.free * precondition(layout.free * residual)
        effect = normal(direction) + ridge * direction
        ties = sum(copy.tie * np.linalg.norm(copy.matrix @ direction) ** 2 for copy in copies)
        length = (residual @ direction) / (direction @ effect + ties or 1)
        unknowns += length * direction
        downhill -= length * effect
        if abs(length) * np.linalg.norm(direction) <= SETTLED * np.linalg.norm(unknowns - start):
            break
    return np.clip(unknowns, lower, upper)
