"""G₀ between the nodes of a mesh, for sources that are band-limited.

Cut off beyond a distance L that no two nodes exceed, e^{ikr}/4πr has the smooth transform

    (1 − e^{ikL}·(cos KL − i(k/K)·sin KL)) / (K² − k²)

so sampling that is exact (Vainikko, 2000; Vico, Greengard and Ferrando, 2016).
"""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.convolution import BoxConvolution
from dctmc_cli.numerics.device import HOST, Device
from dctmc_cli.numerics.waves import phasor


def truncated_transform(k: complex, reach: float, waves: Array) -> Array:
    """In a form with no pole at K = k: the mean of e^{i(k ± K)r} over r from 0 to L."""
    xp, k = namespace(waves), complex(k) if k.imag else float(k.real)

    def mean(wave: Array) -> Array:
        half = xp.where(wave == 0, 1e-30, wave * (reach / 2))
        return phasor(half, xp.sin(half) / half)

    waves = xp.clip(waves, 1e-5 / reach, None)
    return reach * (mean(k + waves) - mean(k - waves)) / (2j * waves)


def green_convolution(
    kh: complex, shape: tuple[int, ...], dtype: type, device: Device = HOST
) -> BoxConvolution:
    """From χ·u on a mesh of that shape to the field that it radiates there."""
    xp, reach = device.xp, float(np.linalg.norm(shape)) + 1
    halves = [fft.next_fast_len(int((n + reach) / 2) + 2, real=True) for n in shape]
    x, y, z = (device.put((np.pi * np.arange(m + 1) / m) ** 2) for m in halves)
    # The transform is even, so cosine transforms invert it, a few planes at a time.
    along_x, along_y, along_z = (
        device.put(fft.idct(np.eye(m + 1), 1, axis=0)[:n], complex)
        for n, m in zip(shape, halves, strict=True)
    )

    def planes(some: slice) -> Array:
        waves = xp.sqrt(x[some][:, None, None] + y[:, None] + z)
        return along_y @ truncated_transform(kh, reach, waves) @ along_z.mT

    # A plane's transform takes about eight arrays in double precision.
    points = y.shape[0] * z.shape[0]
    table = xp.concat(device.map(planes, x.shape[0], device.batch_size(points, 8 * 16 * points)))
    table = xp.tensordot(complex(4 * np.pi * kh**2) * along_x, table, axes=1)
    return BoxConvolution(device.put(table, dtype))
