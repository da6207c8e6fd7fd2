"""Green's tensor between voxels, for a polarisation that is band-limited.

Its transform is 4π(k² − KKᵀ)·ĝ(K), with ĝ that of the scalar wave cut off beyond the grid. These
are filtered coupled dipoles (Piller and Martin, 1998), whose errors grow far less with ε than
those of plain dipoles.
"""

import itertools
import math
from functools import partial

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array, Map
from dctmc_cli.numerics.arrays import transforms
from dctmc_cli.numerics.convolution import filtered, padded_lengths
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.spectral.kernel import truncated_transform


class TensorConvolution:
    """From χ·E (…, 3, *shape) on a box of that `shape` to the field that it radiates there.

    The `self_term` is what a voxel radiates onto itself, and is the same for each component. On the
    host, `tables` gives the kernels at each lag.
    """

    def __init__(
        self, kh: complex, shape: tuple[int, ...], dtype: type, device: Device = HOST
    ) -> None:
        self.shape, self.padded, xp, kh = shape, padded_lengths(shape), device.xp, complex(kh)
        reach = float(np.linalg.norm(shape)) + 1
        # An odd length has no wave at Nyquist's limit, whose sign an odd kernel could not tell.
        lengths = [int(n + reach + 2) | 1 for n in shape]
        waves = [device.put(w) for w in np.ix_(*(2 * np.pi * fft.fftfreq(m) for m in lengths))]
        squares = sum(w**2 for w in waves)
        scalar = 4 * np.pi * truncated_transform(kh, reach, xp.sqrt(squares))
        lags = [
            np.clip(np.rint(fft.fftfreq(m, 1 / m)).astype(int), 1 - n, n - 1) % length
            for n, m, length in zip(shape, self.padded, lengths, strict=True)
        ]
        self.self_term = complex(xp.mean((kh**2 - squares / 3) * scalar))

        def spectrum(pair: tuple[int, int]) -> Array:
            (row, column), own = pair, transforms(scalar)
            table = own.ifftn(((row == column) * kh**2 - waves[row] * waves[column]) * scalar)
            table[0, 0, 0] = self.self_term * (row == column)
            return device.put(own.fftn(table[tuple(map(device.put, np.ix_(*lags)))]), dtype)

        pairs = list(itertools.combinations_with_replacement(range(3), 2))
        if device.host:
            from dctmc_cli.numerics.compiled.convolution import PaddedConvolution

            twin = PaddedConvolution(np.array(threaded_map(spectrum, pairs)), shape, self.padded, 3)
            self._product: Map = twin
            self.tables = twin.tables
        else:
            upper = {pair: spectrum(pair) / math.prod(self.padded) for pair in pairs}
            gains = xp.stack([upper[min(pair), max(pair)] for pair in np.ndindex(3, 3)])
            self._product = partial(filtered, xp.reshape(gains, (3, 3, *self.padded)), shape)

    def __call__(self, box: Array) -> Array:
        return self._product(box)


def tensor_of(setting: Setting, dtype: type, device: Device = HOST) -> TensorConvolution:
    """That of the setting's grid and frequency, which is worked out once."""
    make = partial(TensorConvolution, setting.kh, setting.grid.shape, dtype, device)
    return setting.memo.get((setting.k, setting.grid, dtype, device), make)
