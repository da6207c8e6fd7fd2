"""The data that each linearization sets equal to A·diag(χ)·B."""

from typing import Literal

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from dctmc_cli.physics import Array
from dctmc_cli.physics.survey import Survey

Approximation = Literal["born", "rytov", "mean-field"]


def linearized(
    kind: Approximation, data: Array, mask: Array, survey: Survey, k: complex, center: Array
) -> Array:
    """Born: Φ. Rytov: E·log(1 + Φ/E). Mean field: EΦ/(E + Φ). E is the direct field.

    All are (detectors, sources), and zero where `mask` is False. Where a detector sits on a
    source E is infinite, and each tends to Φ.
    """
    if kind == "born":
        return data
    direct = survey.direct(k)
    usable = mask & np.isfinite(direct)
    direct = np.where(usable, direct, 1)
    ratio = np.where(usable, 1 + data / direct, 1)
    ratio[ratio == 0] = 1e-12
    if kind == "mean-field":
        return data / ratio
    phase = unwrapped_phase(ratio, usable, survey, center)
    return np.where(usable, direct * (np.log(np.abs(ratio)) + 1j * phase), data)


def unwrapped_phase(ratio: Array, usable: Array, survey: Survey, center: Array) -> Array:
    """arg(ratio) (detectors, sources), made continuous along a spanning tree of the detectors.

    Each source's tree starts at the detector whose straight ray passes farthest from `center`,
    where the target can have added the least phase.
    """
    phase = np.angle(ratio)
    distance = cdist(survey.detectors, survey.detectors)
    # A zero would read as a missing edge.
    distance += 1e-9 * distance.max()
    trees = {}
    for column in np.flatnonzero(np.abs(phase).max(axis=0) > np.pi / 2).tolist():
        rows = np.flatnonzero(usable[:, column])
        if rows.tobytes() not in trees:
            trees[rows.tobytes()] = csgraph.minimum_spanning_tree(distance[np.ix_(rows, rows)])
        root = int(np.argmax(_ray_clearance(survey, column, center)[rows]))
        order, parent = csgraph.breadth_first_order(trees[rows.tobytes()], root, directed=False)
        children, parents = rows[order[1:]], rows[parent[order[1:]]]
        jumps = np.angle(ratio[children, column] / ratio[parents, column])
        for child, before, jump in zip(children, parents, jumps, strict=True):
            phase[child, column] = phase[before, column] + jump
    return phase


def _ray_clearance(survey: Survey, source: int, center: Array) -> Array:
    """The distance (detectors,) from `center` to the straight ray that ends at each detector."""
    to_center = center - survey.detectors
    if survey.plane_waves:
        back, reach = -np.broadcast_to(survey.sources[source], to_center.shape), np.inf
    else:
        back, reach = survey.sources[source] - survey.detectors, 1.0
    along = np.sum(to_center * back, axis=1) / np.maximum(np.sum(back**2, axis=1), 1e-300)
    return np.linalg.norm(to_center - np.clip(along, 0, reach)[:, None] * back, axis=1)
