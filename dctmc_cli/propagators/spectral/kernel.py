"""G₀ between the nodes of a mesh, for sources that are band-limited.

Cut off beyond a distance L that no two nodes exceed, e^{ikr}/4πr has the smooth transform

    (1 − e^{ikL}·(cos KL − i(k/K)·sin KL)) / (K² − k²)

so sampling that is exact (Vainikko, 2000; Vico, Greengard and Ferrando, 2016).
"""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.convolution import BoxConvolution


def truncated_transform(k: complex, reach: float, waves: Array) -> Array:
    """In a form with no pole at K = k: the mean of e^{i(k ± K)r} over r from 0 to L."""

    def mean(wave: Array) -> Array:
        half = (wave if k.imag else wave.real) * reach / 2
        return np.exp(1j * half) * np.sinc(half / np.pi)

    waves = np.maximum(waves, 1e-5 / reach)
    return reach * (mean(k + waves) - mean(k - waves)) / (2j * waves)


def green_convolution(kh: complex, shape: tuple[int, ...], dtype: type) -> BoxConvolution:
    """From χ·u on a mesh of that shape to the field that it radiates there."""
    reach = float(np.linalg.norm(shape)) + 1
    halves = [fft.next_fast_len(int((n + reach) / 2) + 2, real=True) for n in shape]
    x, y, z = ((np.pi * np.arange(m + 1) / m) ** 2 for m in halves)
    # The transform is even, so cosine transforms invert it, a plane at a time.
    planes = [
        fft.idctn(truncated_transform(kh, reach, np.sqrt(own + y[:, None] + z)), 1)[
            : shape[1], : shape[2]
        ].copy()
        for own in x
    ]
    return BoxConvolution(4 * np.pi * kh**2 * fft.idct(planes, 1, axis=0)[: shape[0]], dtype)
