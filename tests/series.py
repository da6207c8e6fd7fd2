"""Separation-of-variables solutions for a uniform sphere and cylinder. They use no dctmc code."""

import numpy as np
from scipy import special


def coefficients(orders, k, radius, chi, regular, outgoing, density=1):
    """The scattered over the incident amplitude, from continuity of u and of (du/dr)/ρ."""
    index = np.sqrt(1 + 4 * np.pi * chi + 0j)
    x = k * radius
    inner, inner_slope = (
        regular(orders, index * x, 0),
        index / density * regular(orders, index * x, 1),
    )
    numerator = inner_slope * regular(orders, x, 0) - inner * regular(orders, x, 1)
    return numerator / (inner * outgoing(orders, x, 1) - inner_slope * outgoing(orders, x, 0))


def spherical_hankel(n, x, derivative=0):
    return special.spherical_jn(n, x, derivative) + 1j * special.spherical_yn(n, x, derivative)


def sphere_field(k, radius, chi, center, sources, detectors):
    """Φ (detectors, sources) for point sources k² e^{ikr}/r."""
    orders = np.arange(int(abs(k) * radius) + 25)
    amplitudes = coefficients(orders, k, radius, chi, special.spherical_jn, spherical_hankel)
    return _multipoles(k, amplitudes, center, sources, detectors)


def _multipoles(k, amplitudes, center, sources, detectors):
    to_source, to_detector = sources - center, detectors - center
    rs, rd = np.linalg.norm(to_source, axis=1), np.linalg.norm(to_detector, axis=1)
    cosine = np.clip(to_detector @ to_source.T / np.outer(rd, rs), -1, 1)
    return sum(
        1j
        * k**3
        * (2 * n + 1)
        * amplitude
        * special.eval_legendre(n, cosine)
        * np.outer(spherical_hankel(n, k * rd), spherical_hankel(n, k * rs))
        for n, amplitude in enumerate(amplitudes)
    )


def layered_field(k, layers, center, sources, detectors):
    """The same for concentric `layers` of (radius, index, density), from the innermost."""
    orders, amplitudes = np.arange(int(abs(k) * layers[-1][0] * 1.1) + 20), 0
    for (radius, *inner), (_, *outer) in zip(layers, [*layers[1:], (0, 1, 1)], strict=True):

        def waves(index, density, function, radius=radius):
            x = k * index * radius
            return np.array([function(orders, x), index / density * function(orders, x, True)])

        with np.errstate(all="ignore"):
            outgoing = np.nan_to_num(amplitudes * waves(*inner, spherical_hankel))
            value, slope = waves(*inner, special.spherical_jn) + outgoing
            (j, dj), (h, dh) = (waves(*outer, f) for f in (special.spherical_jn, spherical_hankel))
            amplitudes = np.nan_to_num((slope * j - value * dj) / (value * dh - slope * h))
    return _multipoles(k, amplitudes, center, sources, detectors)


def cylinder_field(k, radius, chi, center, sources, detectors, plane_waves=False, density=1):
    """Φ (detectors, sources) for line sources iπk² H₀(kr), or for plane waves along `sources`.

    With the density 1 + 4πχ, this is the magnetic field of a TE wave.
    """
    top = int(abs(k) * radius) + 20
    orders = np.arange(-top, top + 1)
    amplitudes = coefficients(orders, k, radius, chi, special.jvp, special.h1vp, density)

    def waves(points, sign):
        z = (points - center) @ [1, 1j]
        turn = np.exp(sign * 1j * np.outer(np.angle(z), orders))
        return special.hankel1(orders, k * np.abs(z)[:, None]) * turn

    if plane_waves:
        turn = np.exp(1j * np.outer(np.pi / 2 - np.angle(sources @ [1, 1j]), orders))
        incident = np.exp(1j * k * sources @ center)[:, None] * turn
    else:
        incident = 1j * np.pi * k**2 * waves(sources, -1)
    return waves(detectors, 1) * amplitudes @ incident.T


def ring(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def bowl(count, radius, top=1.0):
    """A golden spiral over a sphere, up to the height top·radius."""
    height, turn = np.linspace(-1, top, 2 * count + 1)[1::2], 2.39996323 * np.arange(count)
    across = np.sqrt(1 - height**2) * np.exp(1j * turn)
    return radius * np.column_stack([across.real, across.imag, height])


def plane(count, z):
    x, y = np.meshgrid(*[np.arange(count) - (count - 1) / 2] * 2, indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), np.full(count**2, z)])
