"""Symmetric Toeplitz matrices on a lattice, applied by FFT."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array

#: So many points of a padded box fit in a core's cache.
SLAB_POINTS = 2**16


class Convolution:
    """The symmetric Toeplitz matrix kernel(ℓ_ik) among voxels with lattice `indices` (n, ndim).

    Its diagonal is `centre`. Calling it multiplies by FFT on the voxels' bounding box; `matrix`
    is the dense form.
    """

    def __init__(self, kernel: Callable[[Array], Array], centre: float, indices: Array) -> None:
        self._kernel = kernel
        self._centre = centre
        self.indices = indices - indices.min(axis=0)
        self.box = tuple(int(n) for n in self.indices.max(axis=0) + 1)
        self.padded = tuple(fft.next_fast_len(2 * n - 1, real=True) for n in self.box)
        self._places = np.ravel_multi_index(tuple(self.indices.T), self.box)
        self._fills_box = np.array_equal(self._places, np.arange(np.prod(self.box)))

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

    @cached_property
    def _spectra(self) -> dict[np.dtype, Array]:
        offsets = [np.minimum(np.arange(n), n - np.arange(n)) for n in self.padded]
        spectrum = fft.fftn(self._table(offsets))
        return {spectrum.dtype: spectrum, np.dtype(np.complex64): spectrum.astype(np.complex64)}

    def __call__(self, rows: Array) -> Array:
        """The product with complex `rows` (r, n), in their precision."""
        if self._fills_box:
            work = rows
        else:
            work = np.zeros((len(rows), np.prod(self.box)), rows.dtype)
            work[:, self._places] = rows
        work = work.reshape(len(rows), *self.box)
        # Padding one axis at a time, and cropping likewise, skips the lines that are all zero.
        for axis, length in enumerate(self.padded, start=1):
            work = fft.fft(work, length, axis=axis)
        work *= self._spectra[rows.dtype]
        for axis in range(len(self.box), 0, -1):
            work = fft.ifft(work, axis=axis, overwrite_x=True)
            work = work[(slice(None),) * axis + (slice(self.box[axis - 1]),)]
        work = work.reshape(len(rows), -1)
        return work if self._fills_box else work[:, self._places]


class BoxConvolution:
    """The convolution of a whole 3D box with an even kernel, whose `table` has the box's shape.

    Only the first axis is padded as a whole. The other two are padded and cropped a few planes at a
    time, which stay in the cache, so the work takes twice the box's memory and not eight times.
    """

    def __init__(self, table: Array, dtype: type) -> None:
        self.shape = table.shape
        self.padded = tuple(fft.next_fast_len(2 * n - 1, real=True) for n in table.shape)
        spectrum: Array = table.astype(dtype)
        for axis, (n, m) in enumerate(zip(self.shape, self.padded, strict=True)):
            lags = np.minimum(np.arange(m), m - np.arange(m))
            spectrum = fft.fft(spectrum.take(np.minimum(lags, n - 1), axis), axis=axis)
            # The spectrum is even too, so half of its planes are enough.
            spectrum = spectrum if axis else spectrum[: m // 2 + 1]
        self._spectrum = spectrum

    def __call__(self, box: Array) -> Array:
        (nx, ny, nz), (mx, my, mz) = self.shape, self.padded
        work, planes = fft.fft(box, mx, axis=0), max(1, SLAB_POINTS // (my * mz))
        for first in range(0, mx, planes):
            slab = work[first : first + planes]
            wide = fft.fft(fft.fft(slab, mz, axis=2), my, axis=1, overwrite_x=True)
            for x, plane in enumerate(wide, first):
                plane *= self._spectrum[min(x, mx - x)]
            wide = fft.ifft(wide, axis=1, overwrite_x=True)[:, :ny]
            slab[...] = fft.ifft(wide, axis=2, overwrite_x=True)[..., :nz]
        return fft.ifft(work, axis=0, overwrite_x=True)[:nx]
