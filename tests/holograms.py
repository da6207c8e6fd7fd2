"""Holograms of uniform balls from the sphere and cylinder series. They use no dctmc code.

Lengths are in the background's wavelengths.
"""

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation
from series import coefficients, spherical_hankel

K = 2 * np.pi


def _amplitude(radius, index, cosine, ndim):
    """The weight of the plane wave that leaves at that angle, times its k_z."""
    top, chi = int(K * radius * abs(index)) + 15, (index**2 - 1) / (4 * np.pi)
    if ndim == 2:
        orders = np.arange(top)
        terms = coefficients(orders, K, radius, chi, special.jvp, special.h1vp)
        return 2 * np.polynomial.chebyshev.chebval(cosine, terms * np.where(orders, 2, 1))
    orders = np.arange(top)
    terms = coefficients(orders, K, radius, chi, special.spherical_jn, spherical_hankel)
    return 2 * np.pi / K * np.polynomial.legendre.legval(cosine, (2 * orders + 1) * terms)


def hologram(radius, index, center, light, pixels, pitch, sine=0.9, focus=0.0):
    """total/incident (y, x), or (x,) in 2D, through a lens that passes sines up to `sine`."""
    ndim, size = len(light), 4 * pixels
    waves = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(size, pitch)] * (ndim - 1))
    across = np.stack(waves, -1) + K * light[:-1]
    passed = np.linalg.norm(across, axis=-1) < sine * K
    outgoing = np.column_stack([across[passed], np.sqrt(K**2 - np.sum(across[passed] ** 2, 1))])
    first_pixel = np.array([*[-pitch * (pixels - 1) / 2] * (ndim - 1), focus])
    spectrum = np.zeros(passed.shape, complex)
    spectrum[passed] = _amplitude(radius, index, outgoing @ light / K, ndim) / outgoing[:, -1]
    spectrum[passed] *= np.exp(1j * (outgoing - K * light) @ (first_pixel - center))
    return 1 + np.fft.ifftn(spectrum)[(slice(pixels),) * (ndim - 1)] / pitch ** (ndim - 1)


def turning(radius, index, center, angles, pixels, pitch, axis=(0, 1, 0), lights=None, **lens):
    """A hologram for each angle, of a ball that is off the axis. A 2D `center` is (x, z)."""
    flat, images = len(center) == 2, []
    for view, angle in enumerate(angles):
        turn = Rotation.from_rotvec(angle * np.divide(axis, np.linalg.norm(axis))).as_matrix()
        turn = turn[::2, ::2] if flat else turn
        light = np.eye(len(center))[-1] if lights is None else lights[view]
        images.append(hologram(radius, index, turn @ center, light, pixels, pitch, **lens))
    return np.array(images)


def ball(shape, spacing, radius, index, center):
    """The index, less 1, as the mean over each voxel."""
    fine = [(np.arange(3 * n) - (3 * n - 1) / 2) * spacing / 3 for n in shape]
    first, *others = ((x - c) ** 2 for x, c in zip(fine, center, strict=True))
    rest, thirds = sum(np.ix_(*others)), [m for n in shape[1:] for m in (n, 3)]
    # A layer at a time, since the fine lattice of a large volume would not fit in memory.
    layers = (np.add.outer(own, rest) < radius**2 for own in first.reshape(-1, 3))
    means = [
        own.reshape(3, *thirds).mean(axis=tuple(range(0, 2 * len(shape), 2))) for own in layers
    ]
    return (index - 1) * np.array(means)
