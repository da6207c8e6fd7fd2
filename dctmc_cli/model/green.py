"""Free-space Green's functions of (∇² + k²)G₀ = −4πk²δ, for time dependence exp(−iωt)."""

import numpy as np
from scipy import special

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.waves import phasor

#: ∫ d³r/r over the unit cube.
XI = float(np.log(26 + 15 * np.sqrt(3)) - np.pi / 2)


def green(k: complex, distance: Array, ndim: int) -> Array:
    """G₀(r): k² e^{ikr}/r in 3D and iπk² H₀⁽¹⁾(kr) in 2D, for distances r > 0 of any shape."""
    if k.imag != 0:
        if ndim == 3:
            return np.exp(1j * k * distance) * (k**2 / distance)
        return 1j * np.pi * k**2 * special.hankel1(0, k * distance)
    # The real functions are several times quicker than the complex ones.
    phase = k.real * distance
    if ndim == 3:
        return phasor(phase, k.real**2 / distance)
    field = np.empty(distance.shape, complex)
    field.real, field.imag = -special.y0(phase), special.j0(phase)
    field *= np.pi * k.real**2
    return field


def quick_green(k: complex, distance: Array, ndim: int) -> Array:
    """G₀(r)/k² in single precision, for `distance` in that precision, at a tenth of the cost.

    In 2D it is H₀ for large arguments, with one more term in the phase: good to 1.5% from kr = 2
    on. Nearer points are taken to be that far away.
    """
    phase = np.maximum(np.float32(k.real) * distance, 2)
    if ndim == 3:
        size = np.float32(k.real) / phase
    else:
        inverse = 1 / phase
        size = np.sqrt(2 * np.pi * inverse)
        phase -= inverse / 8 - np.pi / 4
    if k.imag:
        size *= np.exp(-np.float32(k.imag) * distance)
    field = np.empty(distance.shape, np.complex64)
    np.multiply(size, np.cos(phase), out=field.real)
    np.multiply(size, np.sin(phase, out=phase), out=field.imag)
    return field


def green_power(k: complex, distance: Array, ndim: int) -> Array:
    """|G₀(r)|², at a fraction of its cost. In 2D it is the far field's, cut off near the source."""
    if ndim == 3:
        spread = abs(k) ** 4 / distance**2
    else:
        spread = 2 * np.pi * abs(k) ** 4 / (abs(k) * distance + 0.1)
    return spread * np.exp(-2 * k.imag * distance) if k.imag else spread


def self_term(kh: complex, ndim: int) -> complex:
    """s, the integral of G₀ over a voxel from its own centre.

    3D: (kh)²(ξ + ikh). 2D, over the disc of equal area: 2π²i·ka·H₁⁽¹⁾(ka) − 4π, a = h/√π.
    """
    if ndim == 3:
        return complex(kh**2 * (XI + 1j * kh))
    ka = kh / np.sqrt(np.pi)
    return complex(2j * np.pi**2 * ka * special.hankel1(1, ka) - 4 * np.pi)
