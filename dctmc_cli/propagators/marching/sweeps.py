"""The compiled loops over one view's layers; `layers.py` has the equations.

Layers are (z, x, y), and spectra (K_y, K_x). A 2D scan has one x.
"""

import math
from typing import NamedTuple

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.fourier import BACKWARD, FORWARD, Plane, transform_plane

#: e^z − 1 is a Taylor series at z/2⁴, squared four times. Unlike a call of exp, that vectorises.
HALVINGS = 4
#: Its terms, by the bytes of a real number.
TERMS = {4: 5, 8: 11}
#: A layer that takes more nepers than this is opaque.
OPAQUE = 40


class Step(NamedTuple):
    """From one layer to the next: P as `advance`, P·W/n as `radiate`, and room for the FFTs."""

    advance: Array
    radiate: Array
    plane: Plane
    induced: Array
    radiated: Array


class Ray(NamedTuple):
    """h·k_z(0) as `own` and 4π(hk)² as `strength`, in the type of χ; and the `series`' 1/j!."""

    own: complex
    strength: complex
    series: tuple[float, ...]


def ray(own: complex, strength: complex, chi: Array) -> Ray:
    real = chi.real.dtype
    series = tuple(real.type(1 / math.factorial(j)) for j in range(TERMS[real.itemsize], 0, -1))
    kind = chi.dtype.type
    if np.isrealobj(chi):
        own, strength = own.real, strength.real
    return Ray(kind(own), kind(strength), series)


@compiled
def _scatter(chi: Array, along: Ray, screen: Array, field: Array, induced: Array) -> None:
    """For one flat layer: t as `screen`, t·u as `induced`, and u·(1 + t)/(h·k_z) in `field`, which
    holds u − 1 until then."""
    own, strength, series = along
    real, number = screen.real.dtype.type, screen.dtype.type
    one, half, turn = real(1), real(0.5), real(2 * math.pi)
    # Where a ray would turn back the march means nothing, but it must stay finite.
    least = real(1e-4) * own.real * own.real
    for j in range(len(chi)):
        square = own * own + strength * chi[j]
        a, b = max(square.real, least), square.imag
        size = a if b == 0 else math.sqrt(a * a + b * b)
        root, inverse = math.sqrt(half * (size + a)), one / size
        decay = b if b == 0 else half * b / root
        phase = root - own.real
        phase -= turn * np.rint(phase / turn)
        z = number(complex(max(own.imag - decay, real(-OPAQUE)), phase)) * real(0.5**HALVINGS)
        t = z * series[0]
        for term in series[1:]:
            t = z * (t + term)
        for _ in range(HALVINGS):
            t = t * t + (t + t)
        total = field[j] + one
        screen[j], induced[j] = t, t * total
        field[j] = (total + t * total) * number(complex(root * inverse, -decay * inverse))


@compiled
def _advance(spectrum: Array, step: Step) -> None:
    """U ← P·(U + W·FFT(induced)), with U over n."""
    transform_plane(step.induced, step.radiated, step.plane, np.int64(FORWARD), np.bool_(False))
    own, new = spectrum.ravel(), step.radiated.ravel()
    advance, radiate = step.advance.ravel(), step.radiate.ravel()
    for j in range(len(own)):
        own[j] = advance[j] * own[j] + radiate[j] * new[j]


@compiled
def sweep(chi: Array, along: Ray, step: Step, spectrum: Array, kept: Array) -> None:
    """Take the `spectrum` through all layers. `kept` (z or 1, 2, x, y) gets each one's t, and its
    u·dt/dχ over a constant."""
    for z in range(len(chi)):
        screen, field = kept[z % len(kept), 0], kept[z % len(kept), 1]
        transform_plane(spectrum, field, step.plane, np.int64(BACKWARD), np.bool_(True))
        _scatter(chi[z].ravel(), along, screen.ravel(), field.ravel(), step.induced.ravel())
        _advance(spectrum, step)


@compiled
def sweep_change(change: Array, step: Step, spectrum: Array, kept: Array) -> None:
    """The same for the derivative of the spectrum by a complex `change` of χ."""
    induced = step.induced.ravel()
    for z in range(len(change)):
        transform_plane(spectrum, step.induced, step.plane, np.int64(BACKWARD), np.bool_(True))
        screen, slope, own = kept[z, 0].ravel(), kept[z, 1].ravel(), change[z].ravel()
        for j in range(len(induced)):
            induced[j] = screen[j] * induced[j] + slope[j] * own[j]
        _advance(spectrum, step)


@compiled
def sweep_back(gradient: Array, step: Step, spectrum: Array, kept: Array) -> None:
    """The adjoint of `sweep_change`, from the conjugate of a `spectrum` behind the last layer.

    Each row of the `gradient` is real numbers: a layer's real parts, or both parts in turn.
    """
    own, new, adjoint = spectrum.ravel(), step.radiated.ravel(), step.induced.ravel()
    advance, radiate = step.advance.ravel(), step.radiate.ravel()
    for j in range(len(own)):
        new[j] = 0
    for z in range(len(kept) - 1, -1, -1):
        for j in range(len(own)):
            total = own[j] + new[j]
            own[j], new[j] = advance[j] * total, radiate[j] * total
        transform_plane(step.radiated, step.induced, step.plane, np.int64(FORWARD), np.bool_(True))
        screen, slope, layer = kept[z, 0].ravel(), kept[z, 1].ravel(), gradient[z]
        if len(layer) == len(adjoint):
            for j in range(len(adjoint)):
                layer[j] = (adjoint[j] * slope[j]).real
        else:
            for j in range(len(adjoint)):
                product = adjoint[j] * slope[j]
                layer[2 * j], layer[2 * j + 1] = product.real, -product.imag
        for j in range(len(adjoint)):
            adjoint[j] *= screen[j]
        transform_plane(
            step.induced, step.radiated, step.plane, np.int64(BACKWARD), np.bool_(False)
        )
