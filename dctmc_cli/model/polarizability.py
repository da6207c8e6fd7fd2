"""Susceptibility χ and voxel polarizability α (in units of hᵐ), related by the self term s."""

import numpy as np

from dctmc_cli.numerics import Array

#: χ at ε = 0, below which no wave travels.
NO_WAVE = -1 / (4 * np.pi)
#: χ of a conductor. Its α is −1/s, with which the field in the voxel vanishes.
METAL = 1e9j


def polarizability(chi: Array, s: complex) -> Array:
    """α = χ/(1 − sχ)."""
    return chi / (1 - s * chi)


def susceptibility(alpha: Array, s: complex) -> Array:
    """χ = α/(1 + sα)."""
    return alpha / (1 + s * alpha)


def polarizability_slope(chi: Array, s: complex) -> Array:
    """dα/dχ = 1/(1 − sχ)²."""
    return 1 / (1 - s * chi) ** 2
