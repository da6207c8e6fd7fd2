"""A conducting polygon by the method of moments on its contour. It uses no dctmc code."""

import numpy as np
from matplotlib.path import Path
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


def conductor_field(k, corners, sources, detectors, step=0.02):
    """Φ (detectors, sources) for line sources iπk² H₀(kr)."""
    points, lengths = contour(corners, step)
    system = special.hankel1(0, k * (cdist(points, points) + np.eye(len(points))))
    np.fill_diagonal(system, 1 + 2j / np.pi * (np.log(k * lengths / 4) + np.euler_gamma - 1))
    seen, lit = (special.hankel1(0, k * cdist(side, points)) for side in (detectors, sources))
    return -1j * np.pi * k**2 * seen @ np.linalg.solve(system, lit.T)


#: The shapes of the Institut Fresnel's conductors, in metres: a bar off the axis, and a U.
BAR = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [0.0127, 0.00635] + [-0.004, 0.038]
CHANNEL = (
    np.array(
        [[-25, -40], [25, -40], [25, -35], [-20, -35], [-20, 35], [25, 35], [25, 40], [-25, 40]]
    )
    / 1e3
)


def rig_scan(corners, hertz, error, kind="rig", views=36):
    """Sources, detectors, wavenumbers and Φ on a rig like theirs, with that relative error.

    The `rig` has a wrong factor at each frequency, receivers off their angle and an axis off its
    place. Otherwise each transducer has a `gain` of its own at each frequency.
    """
    random, k = np.random.default_rng(0), 2 * np.pi * np.asarray(hertz) / 2.998e8
    lit, seen = (2 * np.pi * np.arange(n) / n for n in (views, 2 * views))
    sources, detectors = (r * np.c_[np.cos(a), np.sin(a)] for r, a in ((0.72, lit), (0.76, seen)))
    between = (seen[:, None] - lit) % (2 * np.pi)
    gaps = np.where(np.abs(between - np.pi) <= 2 * np.pi / 3 + 1e-9, 1, np.nan)
    clean = gaps * np.array([conductor_field(own, corners, sources, detectors, 0.001) for own in k])
    draws = [
        random.normal(size=(len(k), *shape, 2)) @ [1, 1j]
        for shape in ((1, 1), (2 * views, 1), (1, views))
    ]
    if kind == "rig":
        turned = 0.76 * np.c_[np.cos(seen + 0.015), np.sin(seen + 0.015)]
        wrong = np.array([conductor_field(own, corners, sources, turned, 0.001) for own in k])
        wrong *= np.exp(0.1 * draws[0] + 1e-3j * k[:, None, None] * np.sin(between))
    else:
        wrong = clean * np.exp(0.1 * (draws[1] + draws[2]))
    sizes = [
        np.sqrt(np.nansum(np.abs(f) ** 2, axis=(1, 2), keepdims=True))
        for f in (clean, wrong - clean)
    ]
    return sources, detectors, k, clean + error * sizes[0] / sizes[1] * (wrong - clean)


def outline_distance(result, corners):
    """The Hausdorff distance between a result's conductor and a polygon, inside and all."""
    middles = contour(corners, 0.0005)[0]
    found = result.grid.points(np.flatnonzero(result.conductor))
    outside = ~Path(corners).contains_points(found)
    distances = cdist(found, middles)
    return max(distances.min(axis=0).max(), distances.min(axis=1)[outside].max(initial=0))
