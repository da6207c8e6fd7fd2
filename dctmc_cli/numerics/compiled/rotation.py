"""The twin of `interpolated` in `propagators/marching/rotation.py`."""

import math

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.simd import LANES, load, store

#: The real numbers in a vector.
WIDTH = 2 * LANES


def interpolated(given: Array, sizes: tuple[int, int], angle: float, transposed: bool) -> Array:
    given, found = np.ascontiguousarray(given), np.zeros((*sizes, given.shape[2]), given.dtype)
    parts = [part.view(given.real.dtype) for part in (given, found)]
    _interpolate(*(parts[::-1] if transposed else parts), angle, transposed)
    return found


@compiled
def _cubic(place: float, size: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The four nodes around that place, and their weights by Keys's cubic kernel.

    One that is not among the `size` nodes has no weight, and the nearest stands in for it.
    """
    n = math.floor(place)
    t = place - n
    s, last = 1 - t, size - 1
    nodes = (
        min(max(n - 1, 0), last),
        min(max(n, 0), last),
        min(max(n + 1, 0), last),
        min(max(n + 2, 0), last),
    )
    return nodes, (
        (nodes[0] == n - 1) * -0.5 * t * s * s,
        (nodes[1] == n) * (1 + t * t * (1.5 * t - 2.5)),
        (nodes[2] == n + 1) * (1 + s * s * (1.5 * s - 2.5)),
        (nodes[3] == n + 2) * -0.5 * s * t * t,
    )


@compiled
def _interpolate(old: Array, new: Array, angle: float, transposed: bool) -> None:
    """Fill `new` (A, B, ·) with `old` (a, b, ·) turned from a towards b; or add the transpose of
    that to `old`. What is written to starts as zeros."""
    (rows, columns, depth), cosine, sine = old.shape, math.cos(angle), math.sin(angle)
    last, real = depth - WIDTH, old.dtype.type
    for i in range(new.shape[0]):
        for j in range(new.shape[1]):
            u, v = i - (new.shape[0] - 1) / 2, j - (new.shape[1] - 1) / 2
            x = cosine * u + sine * v + (rows - 1) / 2
            y = cosine * v - sine * u + (columns - 1) / 2
            if not (-2 < x < rows + 1 and -2 < y < columns + 1):
                continue
            (tops, down), (lefts, across) = _cubic(x, rows), _cubic(y, columns)
            own = (i * new.shape[1] + j) * depth
            if last < 0:
                for k in range(depth):
                    value = new[i, j, k]
                    for a in range(4):
                        for b in range(4):
                            weight = real(down[a] * across[b])
                            if transposed:
                                old[tops[a], lefts[b], k] += weight * value
                            else:
                                value += weight * old[tops[a], lefts[b], k]
                    if not transposed:
                        new[i, j, k] = value
            elif transposed:
                for a in range(4):
                    for b in range(4):
                        start = (tops[a] * columns + lefts[b]) * depth
                        weight = real(down[a] * across[b])
                        # The last vector overlaps the one before it, so it is read first.
                        end = load(old, start + last) + load(new, own + last) * weight
                        for k in range(start, start + last, WIDTH):
                            store(old, k, load(old, k) + load(new, own + k - start) * weight)
                        store(old, start + last, end)
            else:
                for first in range(0, depth, WIDTH):
                    k = min(first, last)
                    total = load(old, 0) * 0.0
                    for a in range(4):
                        for b in range(4):
                            start = (tops[a] * columns + lefts[b]) * depth
                            total = total + load(old, start + k) * real(down[a] * across[b])
                    store(new, own + k, total)
