"""Linear interpolation between traces and voxels, for pairs of transducers.

A pair of the transducers d and s meets a voxel at the sample delay[d] + delay[s] of its trace, with
the factor turn[d]·turn[s]. `waves` (transducers, 4, voxels) holds the delay, the turn's real and
imaginary parts, and a size. `rows` (pairs, 3) holds each pair's d, its s and its trace's number.
A pair's work is split into simple loops, so that all but the one that adds to the samples are
vectorised.
"""

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.simd import LANES, interpolate


def lines_through(traces: Array) -> Array:
    """Each sample of the `traces` (pairs, samples) with its slope: (pairs, samples, 2)."""
    lines = np.zeros((*traces.shape, 2), np.complex64)
    lines[..., 0] = traces
    np.subtract(traces[:, 1:], traces[:, :-1], out=lines[:, :-1, 1])
    return lines


def gathered(lines: Array, rows: Array, waves: Array, turned: bool) -> Array:
    """Σ trace(delays) (voxels,) over the pairs, each times conj(turns) if it is `turned`.

    A delay beyond a trace reads its first or its last sample.
    """
    total = np.zeros((2, waves.shape[2]), np.float32)
    # A sample and its slope are 16 bytes, which one move fetches.
    _gather(
        lines.view(np.complex128)[..., 0], np.ascontiguousarray(rows, np.intp), waves, turned, total
    )
    return total[0] + 1j * total[1]


def spread(image: Array, rows: Array, waves: Array, moments: Array) -> None:
    """Add image·sizes·turns to the sample before each delay, and that times the fraction of a
    sample that is left over, in `moments` (pairs, samples, 2)."""
    parts = np.array([image.real, image.imag], np.float32)
    flat = moments.view(np.float32).reshape(len(moments), -1)
    _spread(parts, np.ascontiguousarray(rows, np.intp), waves, flat)


def traces_of(moments: Array) -> Array:
    """The transpose of `lines_through`."""
    traces = moments[..., 0] - moments[..., 1]
    traces[:, 1:] += moments[:, :-1, 1]
    return traces


@compiled
def _locate(one: Array, other: Array, samples: int, index: Array, fraction: Array) -> None:
    first, last = np.float32(0), np.float32(samples - 1)
    for v in range(len(index)):
        delay = one[v] + other[v]
        delay = delay if delay > first else first
        delay = delay if delay < last else last
        index[v] = np.int32(delay)
        fraction[v] = delay - np.float32(np.int32(delay))


@compiled
def _gather(lines: Array, rows: Array, waves: Array, turned: bool, total: Array) -> None:
    count, real, imaginary = waves.shape[2], total[0], total[1]
    # The last vector may reach beyond the voxels, and reads the first sample there.
    index, fraction = np.zeros(count + LANES, np.uint32), np.zeros(count + LANES, np.float32)
    xs, ys = np.empty_like(fraction), np.empty_like(fraction)
    for pair in range(len(rows)):
        line, d, s = lines[rows[pair, 2]], waves[rows[pair, 0]], waves[rows[pair, 1]]
        _locate(d[0], s[0], len(line), index[:count], fraction)
        for v in range(0, count, LANES):
            interpolate(line, index, fraction, xs, ys, v)
        dx, dy, sx, sy = d[1], d[2], s[1], s[2]
        for v in range(count):
            x, y = xs[v], ys[v]
            cos = dx[v] * sx[v] - dy[v] * sy[v] if turned else np.float32(1)
            sin = dx[v] * sy[v] + dy[v] * sx[v] if turned else np.float32(0)
            real[v] += x * cos + y * sin
            imaginary[v] += y * cos - x * sin


@compiled
def _spread(image: Array, rows: Array, waves: Array, moments: Array) -> None:
    count, real, imaginary = waves.shape[2], image[0], image[1]
    index, fraction = np.empty(count, np.uint32), np.empty(count, np.float32)
    parts = np.empty(4 * count, np.float32)
    # Unsigned indices cannot count from the end, and so the four sums become one vector's.
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for pair in range(len(rows)):
        line, d, s = moments[rows[pair, 2]], waves[rows[pair, 0]], waves[rows[pair, 1]]
        _locate(d[0], s[0], len(line) // 4, index, fraction)
        dx, dy, dsize, sx, sy, ssize = d[1], d[2], d[3], s[1], s[2], s[3]
        for v in range(count):
            size = dsize[v] * ssize[v]
            cos, sin = dx[v] * sx[v] - dy[v] * sy[v], dx[v] * sy[v] + dy[v] * sx[v]
            x = size * (real[v] * cos - imaginary[v] * sin)
            y = size * (real[v] * sin + imaginary[v] * cos)
            parts[4 * v], parts[4 * v + 1] = x, y
            parts[4 * v + 2], parts[4 * v + 3] = fraction[v] * x, fraction[v] * y
        for v in range(count):
            at = four * index[v]
            line[at], line[at + one], line[at + two], line[at + three] = (
                line[at] + parts[4 * v],
                line[at + one] + parts[4 * v + 1],
                line[at + two] + parts[4 * v + 2],
                line[at + three] + parts[4 * v + 3],
            )
