"""Symmetric Toeplitz matrices on a lattice, applied by FFT."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import fft

from dctmc_cli.numerics import COMPILED_POINTS, Array, Map


class Convolution:
    """The symmetric Toeplitz matrix kernel(ℓ_ik) among voxels with lattice `indices` (n, ndim).

    Its diagonal is `centre`. Calling it multiplies by FFT on the voxels' bounding box; `matrix`
    is the dense form.
    """

    #: Whether it takes the compiled loops however small its box is.
    compiled = False

    def __init__(self, kernel: Callable[[Array], Array], centre: float, indices: Array) -> None:
        self._kernel = kernel
        self._centre = centre
        self.indices = indices - indices.min(axis=0)
        self.box = tuple(int(n) for n in self.indices.max(axis=0) + 1)
        self.padded = tuple(fft.next_fast_len(2 * n - 1, real=True) for n in self.box)
        self._places = np.ravel_multi_index(tuple(self.indices.T), self.box)
        self._fills_box = np.array_equal(self._places, np.arange(np.prod(self.box)))
        self._boxes: dict[np.dtype, BoxConvolution] = {}

    def __len__(self) -> int:
        return len(self.indices)

    def _table(self, offsets: list[Array]) -> Array:
        distance = np.sqrt(sum(axis.astype(float) ** 2 for axis in np.ix_(*offsets)))
        origin = distance == 0
        distance[origin] = 1.0
        return np.where(origin, self._centre, self._kernel(distance))

    @cached_property
    def matrix(self) -> Array:
        """The matrix (n, n), looked up in a table of offsets."""
        offsets = [np.arange(1 - n, n) for n in self.box]
        table = self._table(offsets)
        flat = np.ravel_multi_index(tuple(self.indices.T), table.shape).astype(np.int32)
        return table.ravel()[flat[:, None] - flat + table.size // 2]

    @cached_property
    def _single(self) -> Array:
        return self.matrix.astype(np.complex64 if np.iscomplexobj(self.matrix) else np.float32)

    def matrix_like(self, values: Array) -> Array:
        """The matrix in the precision of `values`."""
        return self._single if values.dtype == np.complex64 else self.matrix

    def _on_box(self, dtype: np.dtype) -> Map:
        if dtype not in self._boxes:
            table = self._table([np.arange(n) for n in self.box])
            self._boxes[dtype] = BoxConvolution(table, dtype.type, self.compiled)
        return self._boxes[dtype]

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, n), in their precision."""
        if self._fills_box:
            work = rows
        else:
            work = np.zeros((len(rows), np.prod(self.box)), rows.dtype)
            work[:, self._places] = rows
        work = self._on_box(rows.dtype)(work.reshape(-1, *self.box)).reshape(len(rows), -1)
        return work if self._fills_box else work[:, self._places]


class BoxConvolution:
    """The convolution of a whole 2D or 3D box with an even kernel, whose `table` has its shape."""

    def __init__(self, table: Array, dtype: type, compiled: bool = False) -> None:
        self.shape = table.shape
        self.padded = tuple(fft.next_fast_len(2 * n - 1, real=True) for n in table.shape)
        large = compiled or math.prod(self.padded) >= COMPILED_POINTS
        spectrum: Array = table.astype(dtype)
        for axis, (n, m) in enumerate(zip(self.shape, self.padded, strict=True)):
            lags = np.minimum(np.arange(m), m - np.arange(m))
            spectrum = fft.fft(spectrum.take(np.minimum(lags, n - 1), axis), axis=axis)
            if large and (axis, table.ndim) == (0, 3):
                # The spectrum is even too, so half of its planes are enough.
                spectrum = spectrum[: m // 2 + 1]
        self._product: Map = partial(_filtered, spectrum, self.shape)
        if large:
            from dctmc_cli.numerics.compiled.convolution import PaddedConvolution

            self._product = PaddedConvolution(spectrum[None], self.shape, self.padded)

    def __call__(self, boxes: Array) -> Array:
        """Of one box or several (…, *shape)."""
        return self._product(boxes)


def _filtered(spectrum: Array, shape: tuple[int, ...], boxes: Array) -> Array:
    axes = range(-len(shape), 0)
    # Padding one axis at a time, and cropping likewise, skips the lines that are all zero.
    for axis in axes:
        boxes = fft.fft(boxes, spectrum.shape[axis], axis)
    boxes *= spectrum
    for axis in reversed(axes):
        boxes = fft.ifft(boxes, axis=axis, overwrite_x=True)
        boxes = boxes[(slice(None),) * (boxes.ndim + axis) + (slice(shape[axis]),)]
    return boxes
