"""The twins of the kernels in `propagators/marching/sweeps.py`, which says what each does."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.fourier import Plane, transform_plane

#: e^z − 1 is a Taylor series at z/2⁴, squared four times. Unlike a call of exp, that vectorises.
HALVINGS = 4
#: The series' coefficients 1/j!, highest first, by the bytes of a real number.
SERIES = {
    size: tuple(real(1 / math.factorial(j)) for j in range(terms, 0, -1))
    for size, real, terms in ((4, np.float32, 5), (8, np.float64, 11))
}


def stand_in(twin: Callable[..., None], kernel: Callable[..., None]) -> None:
    """Compiled code that calls the plain `kernel` gets its `twin`."""
    overload(kernel, strict=False)(lambda *_: lambda *arguments: twin(*arguments))


@compiled
def transform(source: Array, target: Array, plane: Plane, sign: int, back: bool) -> None:
    for shot in range(len(source)):
        transform_plane(source[shot], target[shot], plane, np.int64(sign), np.bool_(back))


@compiled
def prepare(chi: Array, ray: Any, kept: Array, first: int) -> None:
    """Nothing: this `scatter` works out a layer's screen while the layer is in the cache."""


@compiled
def scatter(layer: Array, ray: Any, screens: Array, fields: Array, sources: Array) -> None:
    real, number = screens.real.dtype.type, screens.dtype.type
    one, half, turn = real(1), real(0.5), real(2 * math.pi)
    for shot in range(len(layer)):
        chi, screen, field = layer[shot].ravel(), screens[shot].ravel(), fields[shot].ravel()
        own, strength, induced = ray.own[shot, 0, 0], ray.strength[0], sources[shot].ravel()
        least, opaque, series = real(ray.least) * own.real * own.real, real(ray.opaque), ray.series
        for j in range(len(chi)):
            square = own * own + strength * chi[j]
            a, b = max(square.real, least), square.imag
            size = a if b == 0 else math.sqrt(a * a + b * b)
            root, inverse = math.sqrt(half * (size + a)), one / size
            decay = b if b == 0 else half * b / root
            phase = root - own.real
            phase -= turn * np.rint(phase / turn)
            z = number(complex(max(own.imag - decay, -opaque), phase)) * real(0.5**HALVINGS)
            t = z * series[0]
            for term in series[1:]:
                t = z * (t + term)
            for _ in range(HALVINGS):
                t = t * t + (t + t)
            total = induced[j] + one
            screen[j], induced[j] = t, t * total
            field[j] = (total + t * total) * number(complex(root * inverse, -decay * inverse))


@compiled
def combine(gain: Array, target: Array, other_gain: Array, other: Array) -> None:
    a, x, b, y = gain.ravel(), target.ravel(), other_gain.ravel(), other.ravel()
    for j in range(len(x)):
        x[j] = a[j] * x[j] + b[j] * y[j]


@compiled
def correlate(screens: Array, adjoints: Array, slopes: Array, gradient: Array) -> None:
    screen, adjoint, slope = screens.ravel(), adjoints.ravel(), slopes.ravel()
    layer = gradient.ravel().view(screen.real.dtype)
    if len(layer) == len(adjoint):
        for j in range(len(adjoint)):
            layer[j] = (adjoint[j] * slope[j]).real
    else:
        for j in range(len(adjoint)):
            product = adjoint[j] * slope[j]
            layer[2 * j], layer[2 * j + 1] = product.real, -product.imag
    for j in range(len(adjoint)):
        adjoint[j] *= screen[j]
