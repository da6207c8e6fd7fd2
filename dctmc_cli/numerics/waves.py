"""Complex exponentials and half spectra."""

import numpy as np

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import is_complex, on_host


def phasor(phase: Array, size: Array | float = 1.0) -> Array:
    """size·e^{i·phase}. On the host a real phase gives size·(1 + it)²/(1 + t²), t = tan(phase/2).

    In double precision NumPy's tangent takes a tenth of the time of a sine, or at worst as long.
    """
    if not on_host(phase) or is_complex(phase):
        return size * namespace(phase).exp(1j * phase)
    tangent = np.tan(phase / 2)
    twice = 2 * size / (1 + tangent * tangent)
    found = np.empty(twice.shape, np.result_type(twice, np.complex64))
    np.subtract(twice, size, out=found.real)
    np.multiply(twice, tangent, out=found.imag)
    return found


def whole_spectrum(half: Array, shape: tuple[int, ...]) -> Array:
    """On all wavevectors, from values on the real FFT's that are even in K."""
    mirrored = np.roll(np.flip(half, tuple(range(len(shape) - 1))), 1, range(len(shape) - 1))
    return np.concatenate([half, mirrored[..., (shape[-1] - 1) // 2 : 0 : -1]], axis=-1)
