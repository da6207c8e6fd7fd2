"""A small U-Net (Ronneberger, Fischer and Brox, 2015), for any device and for 2D and 3D.

Features are (batch, x, y, …, channels) in single precision. Each level folds 2 voxels along every
axis into the channels, so no layer works on the full grid. The weights are plain matrices by name.
"""

import itertools
import math
from collections.abc import Mapping

from dctmc_cli.numerics import Array, is_tensor, namespace

Weights = Mapping[str, Array]

#: The channels of each level over those of the first. A level's side is half of the last one's.
GROWTH = 1, 2, 3
#: The residual blocks of a level on the way down, and again on the way up.
BLOCKS = 2
#: The input is padded to sides that are multiples of STRIDE.
STRIDE = 2 ** len(GROWTH)

Layout = dict[str, tuple[int, int]]


def layout(ndim: int, width: int, inputs: int, outputs: int, conditions: int) -> Layout:
    """The shape of each weight, with `width` channels on the first level. A last row is a bias."""
    cell, taps = 2**ndim, 3**ndim
    shapes = {"in": (cell * inputs + 1, width), "out": (width + 1, cell * outputs)}
    for level, growth in enumerate(GROWTH):
        own = growth * width
        shapes[f"condition{level}"] = conditions + 1, own
        if level:
            finer = cell * GROWTH[level - 1] * width
            shapes |= {f"down{level}": (finer + 1, own), f"up{level}": (own + 1, finer)}
        for block in range(BLOCKS * (1 if level == len(GROWTH) - 1 else 2)):
            shapes[f"filter{level}.{block}"] = taps * own + 1, own
            shapes[f"mix{level}.{block}"] = own + 1, own
    return shapes


def _dense(x: Array, weight: Array) -> Array:
    xp = namespace(x)
    rows = xp.reshape(x, (-1, x.shape[-1])) @ weight[:-1, :] + weight[-1, :]
    return xp.reshape(rows, (*x.shape[:-1], -1))


def _rectified_convolution(x: Array, weight: Array) -> Array:
    """max(0, ·) of a convolution over 3 cells along each axis, with zeros beyond the edges."""
    xp, ndim, width = namespace(x), x.ndim - 2, x.shape[-1]
    if is_tensor(x):
        # The derivative of the sum below would fill a whole array of zeros for each of its terms.
        kernel = xp.moveaxis(xp.reshape(weight[:-1], (*[3] * ndim, width, -1)), (-1, -2), (0, 1))
        convolve = getattr(xp.nn.functional, f"conv{ndim}d")
        found = convolve(xp.moveaxis(x, -1, 1), kernel, weight[-1], padding=1)
        return xp.moveaxis(found.relu_(), 1, -1)
    sides = x.shape[1:-1]
    padded, total = _padded(x, [n + 2 for n in sides], 1), weight[-1, :]
    for tap, corner in enumerate(itertools.product(range(3), repeat=ndim)):
        window = (slice(first, first + n) for first, n in zip(corner, sides, strict=True))
        rows = xp.reshape(padded[:, *window, :], (-1, width))
        total = total + rows @ weight[tap * width : (tap + 1) * width, :]
    return xp.reshape(xp.maximum(total, 0.0), x.shape)


def _padded(x: Array, sides: list[int], first: int = 0) -> Array:
    """Among zeros, from the index `first` on."""
    if list(x.shape[1:-1]) == sides:
        return x
    shape = x.shape[0], *sides, x.shape[-1]
    padded = namespace(x).zeros(shape, dtype=x.dtype, device=x.device)
    padded[:, *(slice(first, first + n) for n in x.shape[1:-1]), :] = x
    return padded


def _folded(x: Array) -> Array:
    """With half the sides, and 2^ndim times the channels."""
    xp, (batch, *sides, _) = namespace(x), x.shape
    split = xp.reshape(x, (batch, *(part for n in sides for part in (n // 2, 2)), -1))
    last = split.ndim - 1
    order = 0, *range(1, last, 2), *range(2, last, 2), last
    return xp.reshape(xp.permute_dims(split, order), (batch, *(n // 2 for n in sides), -1))


def _unfolded(x: Array) -> Array:
    xp, (batch, *sides, _), ndim = namespace(x), x.shape, x.ndim - 2
    split = xp.reshape(x, (batch, *sides, *[2] * ndim, -1))
    order = 0, *(axis + half for axis in range(1, ndim + 1) for half in (0, ndim)), 2 * ndim + 1
    return xp.reshape(xp.permute_dims(split, order), (batch, *(2 * n for n in sides), -1))


def forward(weights: Weights, x: Array, conditions: Array) -> Array:
    """The output for the features `x`, and for `conditions` (batch, ·) that hold everywhere."""
    xp, sides = namespace(x), x.shape[1:-1]
    conditions = xp.reshape(conditions, (x.shape[0], *[1] * len(sides), -1))

    def blocks(x: Array, level: int, first: int) -> Array:
        for block in range(first, first + BLOCKS):
            hidden = _rectified_convolution(x, weights[f"filter{level}.{block}"])
            x = x + _dense(hidden, weights[f"mix{level}.{block}"])
        return x

    x, levels = _padded(x, [STRIDE * math.ceil(n / STRIDE) for n in sides]), []
    for level in range(len(GROWTH)):
        x = _dense(_folded(x), weights[f"down{level}" if level else "in"])
        levels.append(x := blocks(x + _dense(conditions, weights[f"condition{level}"]), level, 0))
    for level in reversed(range(len(GROWTH) - 1)):
        x = blocks(levels[level] + _unfolded(_dense(x, weights[f"up{level + 1}"])), level, BLOCKS)
    return _unfolded(_dense(x, weights["out"]))[:, *map(slice, sides), :]
