"""JᴴJ as one filter for the whole grid, which can be applied and inverted by FFTs."""

import math
from functools import partial

import numpy as np
from scipy import fft

from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import COMPILED_POINTS, Array, Map, namespace
from dctmc_cli.numerics.arrays import flat, real_image, real_spectrum
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.differences import laplacian_symbol
from dctmc_cli.numerics.linalg import divisor
from dctmc_cli.numerics.waves import whole_spectrum

#: The filter is cyclic; this much padding keeps opposite sides of the grid apart.
PADDING = 1.5
#: A wavevector with less gain than this, where the mean is 1, is not measured.
SEEN = 0.1


def padded_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(fft.next_fast_len(int(PADDING * n), real=True) for n in grid.shape)


class Filter:
    """√I·F·√I on the grid, for the `diagonal` I and the `density` F on all the FFT's wavevectors.

    Where the parts of the unknowns differ, I has an entry for each unknown, and F is a matrix
    (…, parts, parts) at each wavevector. The band ends at twice `kh`.
    """

    def __init__(self, grid: Grid, diagonal: Array, density: Array, kh: float) -> None:
        self.shape, self.padded, self.diagonal = grid.shape, padded_shape(grid), diagonal
        half = (slice(None),) * (grid.ndim - 1) + (slice(self.padded[-1] // 2 + 1),)
        self.gain, self.coupled = density[half].astype(np.float32), density.ndim > grid.ndim
        self.laplacian = laplacian_symbol(self.padded)
        first = self.gain[..., 0, 0] if self.coupled else self.gain
        edge = 2 - 2 * np.cos(min(2 * kh, np.pi))
        typical = np.sum(first) / np.sum(first > SEEN)
        #: The share of the grid's wavevectors that are measured.
        self.measured = float(np.mean(first > SEEN))
        #: A gain that is slight for long waves, and typical of the band at the band's edge.
        self.high_pass = typical * (0.1 + np.minimum(self.laplacian / edge, 3) ** 4)

    def plus(self, symbol: Array) -> Array:
        """F + symbol, for a symbol that acts on each part alike."""
        if self.coupled:
            symbol = symbol[..., None, None] * np.eye(self.gain.shape[-1])
        return (self.gain + symbol).astype(np.float32)

    def inverse(self, symbol: Array) -> Array:
        return np.linalg.inv(self.plus(symbol)) if self.coupled else 1 / self.plus(symbol)

    def share(self, symbol: Array) -> float:
        """The mean of F/(F + symbol)."""
        if not self.coupled:
            return float(np.mean(self.gain * self.inverse(symbol)))
        return float(np.mean(np.sum(self.gain * self.inverse(symbol), axis=-1)))

    def applying(self, gain: Array, device: Device = HOST) -> Map:
        """Takes images (N,), or several end to end, through that `gain`, in single precision.

        They are on the `device`.
        """
        xp, matrices = device.xp, np.moveaxis(gain, (-2, -1), (0, 1)) if self.coupled else gain
        product: Map = partial(self._filtered, device.put(matrices))
        if device.host and math.prod(self.padded) >= COMPILED_POINTS and not self.coupled:
            from dctmc_cli.numerics.compiled.convolution import PaddedConvolution

            spectrum = whole_spectrum(gain, self.padded).astype(np.complex64)
            product = PaddedConvolution(spectrum[None], self.shape, self.padded)

        def apply(images: Array) -> Array:
            size = divisor(xp.max(xp.abs(flat(images)), keepdims=True))
            work = xp.reshape(device.put(images / size, np.float32), (-1, *self.shape))
            return flat(xp.real(product(work)) * device.put(size, float))

        return apply

    def _filtered(self, gain: Array, images: Array) -> Array:
        work = gain * real_spectrum(images, self.padded)
        work = namespace(work).sum(work, axis=1) if self.coupled else work
        return real_image(work, self.padded)[(slice(None), *map(slice, self.shape))]
