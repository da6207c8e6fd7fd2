"""Mie's series for a layered sphere, by Bohren and Huffman's formulas. It uses no dctmc code."""

import numpy as np
from scipy import special
from series import spherical_hankel


def riccati(function, orders, x):
    """x·f(x) and its derivative."""
    value = function(orders, x)
    return np.array([x * value, value + x * function(orders, x, True)])


def amplitudes(orders, k, layers, electric):
    """Outgoing over regular, for `layers` of (radius, ε) from the innermost."""
    ratio = 0
    for (radius, inner), (_, outer) in zip(layers, [*layers[1:], (0, 1)], strict=True):

        def waves(permittivity, function, radius=radius):
            index = np.sqrt(permittivity + 0j)
            weights = np.array([1, 1 / index] if electric else [1 / index, 1])[:, None]
            return weights * riccati(function, orders, k * index * radius)

        value, slope = waves(inner, special.spherical_jn) + ratio * waves(inner, spherical_hankel)
        (j, dj), (h, dh) = (waves(outer, f) for f in (special.spherical_jn, spherical_hankel))
        ratio = (slope * j - value * dj) / (value * dh - slope * h)
    return ratio


def scattered_wave(k, layers, points):
    """E (n, 3) outside the sphere, for the incident wave x̂·e^{ikz}."""
    n = np.arange(1, int(k * layers[-1][0]) + 12)
    a, b = (amplitudes(n, k, layers, electric)[:, None] for electric in (True, False))
    r, phi = np.linalg.norm(points, axis=1), np.arctan2(points[:, 1], points[:, 0])
    cosine, n = points[:, 2] / r, n[:, None]
    sine = np.sqrt(1 - cosine**2)
    pi = -special.lpmv(1, n, cosine) / sine
    tau = n * cosine * pi + (n + 1) * special.lpmv(1, n - 1, cosine) / sine
    h, slope = riccati(spherical_hankel, n, k * r) / (k * r)
    size = 1j**n * (2 * n + 1) / (n * (n + 1))
    radial = np.cos(phi) * np.sum(-1j * size * a * n * (n + 1) * sine * pi * h / (k * r), 0)
    polar = np.cos(phi) * np.sum(size * (b * pi * h - 1j * a * tau * slope), 0)
    around = -np.sin(phi) * np.sum(size * (b * tau * h - 1j * a * pi * slope), 0)
    flat = radial * sine + polar * cosine
    return np.column_stack(
        [
            flat * np.cos(phi) - around * np.sin(phi),
            flat * np.sin(phi) + around * np.cos(phi),
            radial * cosine - polar * sine,
        ]
    )


def spiral(count, radius):
    """Points spread over a sphere, and the unit vectors along its meridians."""
    heights, turns = (2 * np.arange(count) + 1) / count - 1, 2.4 * np.arange(count)
    across, widths = np.array([np.cos(turns), np.sin(turns)]), np.sqrt(1 - heights**2)
    places, along = np.vstack([widths * across, heights]), np.vstack([heights * across, -widths])
    return radius * places.T, along.T
