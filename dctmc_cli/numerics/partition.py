"""Dealing points into groups, each of which is spread like the whole."""

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.numerics import Array

#: The points are gone through at most so many times.
PASSES = 6
#: An exchange must gain this fraction of the typical distance, so that round-off decides none.
LEAST_GAIN = 0.01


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
