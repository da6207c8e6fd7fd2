"""Putting points in order, and dealing them into groups that are each spread like the whole."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.numerics import Array

#: `even_partition` makes at most PASSES passes over the points.
PASSES = 6
#: An exchange must gain LEAST_GAIN times the typical distance, so that round-off decides none.
LEAST_GAIN = 0.01


def tour(points: Array, ties: Array | None = None) -> Array:
    """The numbers of the `points` (n, ndim) along a short path that depends on their places alone.

    It is the shortest of a few: by the coordinates, with each axis first in turn, and by the angle
    about the middle in each plane of two axes. So a line, a lattice or a ring that is listed in its
    natural order keeps it. Points that coincide are ordered by their rows of `ties` (n, …).
    """

    def rounded(values: Array) -> Array:
        """From the middle of their box, and to six digits, so that round-off decides nothing."""
        low, high = values.min(axis=0), values.max(axis=0)
        return np.rint(1e6 * (values - (low + high) / 2) / (np.max(high - low) or 1)).T + 0.0

    axes = rounded(points)
    last = [] if ties is None else list(rounded(ties.reshape(len(ties), -1)))
    firsts = [axes[[axis]] for axis in range(len(axes))]
    firsts += [np.arctan2(y, x)[None] % (2 * np.pi) for x, y in itertools.combinations(axes, 2)]
    orders = [np.lexsort([*first, *axes, *last][::-1]) for first in firsts]
    return min(orders, key=lambda order: np.linalg.norm(np.diff(axes[:, order]), axis=0).sum())


def even_partition(points: Array, count: int) -> list[Array]:
    """The numbers of the `points` (n, ndim) in each of `count` groups, of equal size within one.

    Group g starts as the points g, g + count, g + 2·count, … That is even for points along a curve,
    but on a spiral, a lattice or a stack of rings it can be a single line. So points are exchanged
    while that raises the sum of the distances within the groups, which lowers each group's energy
    distance from the whole (Székely and Rizzo).
    """
    labels = np.arange(len(points)) % count
    #: Each point's summed distance from the members of each group.
    sums = np.column_stack([cdist(points, points[labels == g]).sum(axis=1) for g in range(count)])
    every, least = np.arange(len(points)), LEAST_GAIN * sums.sum() / len(points) ** 2
    for _ in range(PASSES):
        before = labels.copy()
        for i in every:
            own, from_i = labels[i], cdist(points[[i]], points)[0]
            gains = sums[i, labels] + sums[:, own] - sums[i, own] - sums[every, labels] - 2 * from_i
            if gains[j := int(np.argmax(gains))] > least:
                change = cdist(points[[j]], points)[0] - from_i
                sums[:, own] += change
                sums[:, labels[j]] -= change
                labels[i], labels[j] = labels[j], own
        if np.array_equal(labels, before):
            break
    return [np.flatnonzero(labels == g) for g in range(count)]
