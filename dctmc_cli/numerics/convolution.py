"""Symmetric Toeplitz matrices on a lattice, applied by FFT."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from dctmc_cli.numerics import COMPILED_POINTS, Array, Map, namespace
from dctmc_cli.numerics.arrays import Copies, Places, contiguous, like, on_host, transforms


def padded_lengths(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Of the FFT that convolves a box of that shape without wrapping around."""
    return tuple(fft.next_fast_len(2 * n - 1, real=True) for n in shape)


class Convolution:
    """The symmetric Toeplitz matrix kernel(ℓ_ik) among voxels with lattice `indices` (n, ndim).

    Its diagonal is `centre`. Calling it multiplies by FFT on the voxels' bounding box, and
    `matrix_like` is the dense form.
    """

    #: Whether it takes the compiled loops however small its box is.
    compiled = False

    def __init__(self, kernel: Callable[[Array], Array], centre: float, indices: Array) -> None:
        self._kernel = kernel
        self._centre = centre
        self.indices = indices - indices.min(axis=0)
        self.box = tuple(int(n) for n in self.indices.max(axis=0) + 1)
        self.padded = padded_lengths(self.box)
        self._boxes, self._matrices = Copies(), Copies()

    def __len__(self) -> int:
        return len(self.indices)

    def _table(self, offsets: list[Array]) -> Array:
        distance = np.sqrt(sum(axis.astype(float) ** 2 for axis in np.ix_(*offsets)))
        origin = distance == 0
        distance[origin] = 1.0
        return np.where(origin, self._centre, self._kernel(distance))

    def _dense(self, values: Array) -> Array:
        table = self._table([np.arange(1 - n, n) for n in self.box])
        cells = np.ravel_multi_index(tuple(self.indices.T), table.shape).astype(np.int32)
        rows, columns = like(cells + table.size // 2, values), like(cells, values)
        return like(table.ravel(), values)[rows[:, None] - columns]

    def matrix_like(self, values: Array) -> Array:
        """The matrix (n, n), in the precision and on the device of `values`."""
        return self._matrices.get(values, self._dense)

    def _on_box(self, rows: Array) -> Map:
        table = self._table([np.arange(n) for n in self.box])
        product = BoxConvolution(like(table.astype(complex), rows), self.compiled)
        cells, box = np.ravel_multi_index(tuple(self.indices.T), self.box), self.box
        places = Places(cells, math.prod(box), rows)
        return lambda values: places.taken(product(places.spread(values, box)))

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, n), in their precision and on their device."""
        return self._boxes.get(rows, self._on_box)(rows)


class BoxConvolution:
    """The convolution of a whole 2D or 3D box with an even kernel, whose `table` has its shape.

    The table is complex, and the boxes have its precision and its device.
    """

    def __init__(self, table: Array, compiled: bool = False) -> None:
        xp, spectrum, self.shape = namespace(table), table, tuple(table.shape)
        self.padded = padded_lengths(self.shape)
        large = on_host(table) and (compiled or math.prod(self.padded) >= COMPILED_POINTS)
        for axis, (n, m) in enumerate(zip(self.shape, self.padded, strict=True)):
            lags = like(np.minimum(np.arange(m), m - np.arange(m)).clip(0, n - 1), table)
            spectrum = transforms(table).fft(xp.take(spectrum, lags, axis=axis), axis=axis)
            if large and (axis, table.ndim) == (0, 3):
                # The spectrum is even too, so half of its planes are enough.
                spectrum = spectrum[: m // 2 + 1]
        if large:
            from dctmc_cli.numerics.compiled.convolution import PaddedConvolution

            self._product: Map = PaddedConvolution(spectrum[None], self.shape, self.padded)
        else:
            spectrum /= math.prod(self.padded)
            self._product = partial(filtered, spectrum, self.shape)

    def __call__(self, boxes: Array) -> Array:
        """Of one box or several (…, *shape)."""
        return self._product(boxes)


def filtered(gains: Array, shape: tuple[int, ...], boxes: Array) -> Array:
    """Boxes (…, *shape) through a padded FFT, whose `gains` (*padded) include its factor 1/n.

    Gains (c, c, *padded) mix the components of boxes (…, c, *shape). `PaddedConvolution` is this
    function's compiled twin.
    """
    xp, axes = namespace(boxes), range(-len(shape), 0)
    if not on_host(boxes):
        # PyTorch transposes the whole array for a transform along any one axis but the last, which
        # on a GPU costs more than the lines of zeros do.
        boxes = xp.fft.fftn(boxes, s=gains.shape[axes[0] :], axes=tuple(axes))
        boxes = _times(gains, boxes, len(shape))
        boxes = xp.fft.ifftn(boxes, axes=tuple(axes), norm="forward")
        return contiguous(boxes[..., *map(slice, shape)])
    # Padding one axis at a time, and cropping likewise, skips the lines that are all zero.
    for axis in axes:
        boxes = fft.fft(boxes, n=gains.shape[axis], axis=axis)
    boxes = _times(gains, boxes, len(shape))
    for axis in reversed(axes):
        boxes = fft.ifft(boxes, axis=axis, norm="forward", overwrite_x=True)
        kept: tuple[Any, ...] = ..., slice(shape[axis]), *[slice(None)] * (-1 - axis)
        boxes = boxes[kept]
    return boxes


def _times(gains: Array, spectra: Array, ndim: int) -> Array:
    """In place, unless the gains mix components."""
    xp = namespace(spectra)
    if gains.ndim > ndim:
        return xp.sum(gains * xp.expand_dims(spectra, axis=-ndim - 2), axis=-ndim - 1)
    spectra *= gains
    return spectra
