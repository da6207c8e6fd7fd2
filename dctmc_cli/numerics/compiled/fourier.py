"""Padded FFTs of planes, for the solves that consist of little else.

Eight columns at a time are copied into the cache and transformed side by side, one in each SIMD
lane, by Stockham's form of the FFT (Van Loan, 1992, §1.7). SciPy's wheels use only the narrowest
SIMD registers, and cannot be called from compiled code. Lengths have no prime factor above 5.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.simd import LANES, load, store, store_transposed, times_i

FORWARD, BACKWARD = -1, 1
_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _SIN_5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_25, _SIN_25 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)
#: The bytes of a cache line, at which a vector is quickest to load.
_LINE = 64


class Line(NamedTuple):
    """For transforms of length n: the `roots` e^{∓2πij/n} (2, n), and one thread's `work`.

    That is two buffers of n vectors, and a vector of zeros.
    """

    roots: Array
    work: Array


class Plane(NamedTuple):
    """The lines along both axes, and room for what lies `between` their transforms."""

    first: Line
    second: Line
    between: Array


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _LINE, np.uint8)
    start = -room.ctypes.data % _LINE
    return room[start : start + size].view(dtype).reshape(shape)


@cache
def _roots(length: int, dtype: np.dtype) -> Array:
    if 30 ** length.bit_length() % length:
        raise ValueError(f"{length} has a prime factor above 5")
    angles = 2 * np.pi * np.outer([FORWARD, BACKWARD], np.arange(length)) / length
    return np.exp(1j * angles).astype(dtype)


def line(length: int, dtype: Any) -> Line:
    work = aligned((2 * length + 1, LANES), dtype)
    work.fill(0)
    return Line(_roots(length, np.dtype(dtype)), work)


def plane(shape: tuple[int, ...], dtype: Any) -> Plane:
    return Plane(line(shape[0], dtype), line(shape[1], dtype), aligned((math.prod(shape),), dtype))


@compiled
def _butterflies(roots: Array, work: Array, sign: int) -> int:
    """Transform the first n vectors of `work`, and return the flat index at which they end up."""
    n, side = roots.shape[1], int(sign > 0)
    x, y, done = 0, n * LANES, 1
    while done < n:
        left = n // done
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        far, near = n // radix * LANES, done * LANES
        for p in range(left // radix):
            first, shift = x + p * near, y - x + (radix - 1) * p * near
            w1 = roots[side, p * done]
            if radix == 2:
                for i in range(first, first + near, LANES):
                    a, b = load(work, i), load(work, i + far)
                    store(work, i + shift, a + b)
                    store(work, i + shift + near, (a - b) * w1)
                continue
            w2 = roots[side, 2 * p * done]
            if radix == 3:
                for i in range(first, first + near, LANES):
                    a, b, c = load(work, i), load(work, i + far), load(work, i + 2 * far)
                    even, odd = a - (b + c) * 0.5, times_i(b - c, sign * _SIN_3)
                    store(work, i + shift, a + (b + c))
                    store(work, i + shift + near, (even + odd) * w1)
                    store(work, i + shift + 2 * near, (even - odd) * w2)
                continue
            w3 = roots[side, 3 * p * done]
            if radix == 4:
                for i in range(first, first + near, LANES):
                    a, b = load(work, i), load(work, i + far)
                    c, d = load(work, i + 2 * far), load(work, i + 3 * far)
                    odd = times_i(b - d, sign)
                    store(work, i + shift, (a + c) + (b + d))
                    store(work, i + shift + near, (a - c + odd) * w1)
                    store(work, i + shift + 2 * near, ((a + c) - (b + d)) * w2)
                    store(work, i + shift + 3 * near, (a - c - odd) * w3)
                continue
            w4 = roots[side, 4 * p * done]
            for i in range(first, first + near, LANES):
                a, b, c = load(work, i), load(work, i + far), load(work, i + 2 * far)
                d, e = load(work, i + 3 * far), load(work, i + 4 * far)
                outer, inner = b + e, c + d
                even = a + outer * _COS_5 + inner * _COS_25
                odd = times_i(b - e, sign * _SIN_5) + times_i(c - d, sign * _SIN_25)
                store(work, i + shift, a + outer + inner)
                store(work, i + shift + near, (even + odd) * w1)
                store(work, i + shift + 4 * near, (even - odd) * w4)
                even = a + outer * _COS_25 + inner * _COS_5
                odd = times_i(b - e, sign * _SIN_25) - times_i(c - d, sign * _SIN_5)
                store(work, i + shift + 2 * near, (even + odd) * w2)
                store(work, i + shift + 3 * near, (even - odd) * w3)
        x, y, done = y, x, done * radix
    return x


@compiled
def transform_columns(source: Array, target: Array, along: Line, sign: int, turn: bool) -> None:
    """target[k, c] = Σ_j source[j, c]·e^{sign·2πi·jk/n}, or target[c, k] with `turn`.

    Both are contiguous, and apart. With fewer than n rows, one is padded and the other cropped.
    """
    (roots, work), (rows, columns) = along, source.shape
    n, kept = roots.shape[1], target.shape[int(turn)]
    zero = load(work, 2 * n * LANES)
    for start in range(0, columns, LANES):
        # The last strip overlaps the one before it, so as to be whole.
        first, count = max(0, min(start, columns - LANES)), min(LANES, columns)
        if count == LANES:
            for j in range(rows):
                store(work, j * LANES, load(source, j * columns + first))
        else:
            for j in range(rows):
                for lane in range(count):
                    work[j, lane] = source[j, lane]
        for j in range(rows, n):
            store(work, j * LANES, zero)
        result = _butterflies(roots, work, sign)
        if count < LANES or kept < LANES:
            for k in range(kept):
                for lane in range(count):
                    place = (first + lane, k) if turn else (k, first + lane)
                    target[place] = work[result // LANES + k, lane]
        elif turn:
            for block in range(0, kept, LANES):
                k = min(block, kept - LANES)
                store_transposed(target, first * kept + k, kept, work, result + k * LANES)
        else:
            for k in range(kept):
                store(target, k * columns + first, load(work, result + k * LANES))


@compiled
def transform_plane(source: Array, target: Array, on: Plane, sign: int, back: bool) -> None:
    """From values (x, y) to their transposed spectrum (Y, X), or `back`; with no factor 1/n.

    The values may fill only the plane's first corner.
    """
    first, second = (on.second, on.first) if back else (on.first, on.second)
    columns, kept = source.shape[1], target.shape[1]
    between = on.between[: columns * kept].reshape(columns, kept)
    transform_columns(source, between, first, sign, np.bool_(True))
    transform_columns(between, target, second, sign, np.bool_(False))
