"""Green's tensor between voxels, for a polarisation that is band-limited.

Its transform is 4π(k² − KKᵀ)·ĝ(K), with ĝ that of the scalar wave cut off beyond the grid. These
are filtered coupled dipoles (Piller and Martin, 1998), whose errors grow far less with ε than
those of plain dipoles.
"""

import itertools

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.spectral.kernel import truncated_transform


class TensorConvolution:
    """From χ·E (…, 3, *shape) on a box of that `shape` to the field that it radiates there.

    The `self_term` is what a voxel radiates onto itself, and is the same for each component.
    """

    def __init__(self, kh: complex, shape: tuple[int, ...], dtype: type) -> None:
        from dctmc_cli.numerics.compiled.convolution import PaddedConvolution

        self.shape = shape
        self.padded = tuple(fft.next_fast_len(2 * n - 1, real=True) for n in shape)
        reach = float(np.linalg.norm(shape)) + 1
        # An odd length has no wave at Nyquist's limit, whose sign an odd kernel could not tell.
        waves = np.ix_(*(2 * np.pi * fft.fftfreq(int(n + reach + 2) | 1) for n in shape))
        scalar = 4 * np.pi * truncated_transform(kh, reach, np.sqrt(sum(w**2 for w in waves)))
        lags = [
            np.clip(np.rint(fft.fftfreq(m, 1 / m)).astype(int), 1 - n, n - 1)
            for n, m in zip(shape, self.padded, strict=True)
        ]
        spectra = []
        self.self_term = complex(np.mean((kh**2 - sum(w**2 for w in waves) / 3) * scalar))
        for row, column in itertools.combinations_with_replacement(range(3), 2):
            table = fft.ifftn(((row == column) * kh**2 - waves[row] * waves[column]) * scalar)
            table[0, 0, 0] = self.self_term * (row == column)
            spectra.append(fft.fftn(table[np.ix_(*lags)]).astype(dtype))
        self._convolution = PaddedConvolution(np.array(spectra), shape, self.padded, 3)
        self.tables = self._convolution.tables

    def __call__(self, box: Array) -> Array:
        return self._convolution(box)


def tensor_of(setting: Setting, dtype: type) -> TensorConvolution:
    """That of the setting's grid and frequency, which is worked out once."""
    key = setting.k, setting.grid, dtype
    return setting.memo.get(key, lambda: TensorConvolution(setting.kh, setting.grid.shape, dtype))
