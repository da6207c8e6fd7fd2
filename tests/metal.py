"""A conducting polygon by the method of moments on its contour. It uses no dctmc code."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

#: A U that is two wavelengths wide at k = 2π, and open towards +x.
U = np.array(
    [[-0.7, -1], [0.7, -1], [0.7, -0.7], [-0.4, -0.7], [-0.4, 0.7], [0.7, 0.7], [0.7, 1], [-0.7, 1]]
)


def contour(corners, step=0.02):
    """The middles (n, 2) and the lengths (n,) of its segments."""
    middles, lengths = [], []
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        count = int(np.ceil(np.linalg.norm(end - start) / step))
        middles.append(start + np.outer((np.arange(count) + 0.5) / count, end - start))
        lengths += [np.linalg.norm(end - start) / count] * count
    return np.vstack(middles), np.array(lengths)


def conductor_field(k, corners, sources, detectors):
    """Φ (detectors, sources) for line sources iπk² H₀(kr)."""
    points, lengths = contour(corners)
    system = special.hankel1(0, k * (cdist(points, points) + np.eye(len(points))))
    np.fill_diagonal(system, 1 + 2j / np.pi * (np.log(k * lengths / 4) + np.euler_gamma - 1))
    seen, lit = (special.hankel1(0, k * cdist(side, points)) for side in (detectors, sources))
    return -1j * np.pi * k**2 * seen @ np.linalg.solve(system, lit.T)
