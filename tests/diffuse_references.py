"""Diffuse light by two means that share no code with the package. Lengths are in mm.

Each solves −∇·(D∇u) + (μa − iωn/c)u = δ, and gives u over its value with no inclusion, less 1.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

#: Haskell's A for an index of 1.4.
REFLECTION = 2.95


def coefficients(absorption, scattering, hertz):
    """D, and μa − iωn/c."""
    return 1 / (
        3 * (absorption + scattering)
    ), absorption - 2j * np.pi * hertz * 1.4 / 2.99792458e11


def sphere_series(bulk, inside, radius, hertz, sources, detectors):
    """(detectors, sources) for a sphere at the origin of an infinite medium."""
    (d0, m0), (d1, m1) = (coefficients(*own, hertz) for own in (bulk, inside))
    k0, k1, n = 1j * np.sqrt(m0 / d0), 1j * np.sqrt(m1 / d1), np.arange(18)[:, None, None]

    def outgoing(x, slope=False):
        return special.spherical_jn(n, x, slope) + 1j * special.spherical_yn(n, x, slope)

    flux = (
        d1 * k1 * special.spherical_jn(n, k1 * radius, True) / special.spherical_jn(n, k1 * radius)
    )
    x = k0 * radius
    ratio = flux * special.spherical_jn(n, x) - d0 * k0 * special.spherical_jn(n, x, True)
    ratio /= d0 * k0 * outgoing(x, True) - flux * outgoing(x)
    far, near = np.linalg.norm(detectors, axis=1)[:, None], np.linalg.norm(sources, axis=1)
    legendre = special.eval_legendre(n, detectors @ sources.T / far / near)
    scattered = (
        1j
        * k0
        * np.sum((2 * n + 1) * ratio * outgoing(k0 * far) * outgoing(k0 * near) * legendre, 0)
    )
    apart = np.linalg.norm(detectors[:, None] - sources, axis=2)
    return scattered * apart * np.exp(-1j * k0 * apart)


def slab_volumes(bulk, inside, radius, depths, thickness, hertz, distances, margin=0.0, step=0.5):
    """Finite volumes in r and z, for a cylinder between two `depths` on the axis of one source.

    The faces have Robin's condition u + 2AD·∂u/∂n = 0. With a `margin` of nearly 2AD, the medium
    goes on that far, and u vanishes at 2AD. It returns (near or far face, distances).
    """
    r, z = (
        np.arange(step / 2, max(distances) + 30, step),
        np.arange(step / 2 - margin, thickness + margin, step),
    )

    def fluence(within):
        d, m = (
            np.where(within, b, a)
            for a, b in zip(*(coefficients(*own, hertz) for own in (bulk, inside)), strict=True)
        )
        matrix = sparse.diags_array((m * r[:, None] * step**2).ravel())
        for axis, areas in enumerate(((r[:-1] + step / 2)[:, None], r[:, None])):
            sides = [sparse.eye_array(n) for n in d.shape]
            sides[axis] = sparse.eye_array(
                d.shape[axis] - 1, d.shape[axis], k=1
            ) - sparse.eye_array(d.shape[axis] - 1, d.shape[axis])
            jumps = sparse.kron(*sides)
            links = 2 / (1 / np.delete(d, 0, axis) + 1 / np.delete(d, -1, axis))
            matrix += jumps.T @ sparse.diags_array((areas * links).ravel()) @ jumps
        leak = np.zeros(d.shape)
        leak[:, [0, -1]] = (
            r[:, None] * step / (2 * REFLECTION + (step / 2 - margin) / d[:, [0, -1]])
        )
        source = np.zeros(d.shape, complex)
        source[0] = np.maximum(1 - np.abs(z - 1 / bulk[1]) / step, 0)
        u = splu((matrix + sparse.diags_array(leak.ravel())).tocsc()).solve(source.ravel())
        faces = (
            u.reshape(d.shape) @ np.maximum(1 - np.abs(z - face) / step, 0)
            for face in (0, thickness)
        )
        return np.array([np.interp(distances, r, face) for face in faces])

    within = (r[:, None] < radius) & (z > depths[0]) & (z < depths[1])
    return fluence(within) / fluence(within & False) - 1
