"""The convolution of whole boxes by padded FFTs, with the kernel's spectrum worked out once."""

import math

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array
from dctmc_cli.numerics.compiled import compiled
from dctmc_cli.numerics.compiled.fourier import (
    BACKWARD,
    FORWARD,
    Line,
    Plane,
    aligned,
    line,
    plane,
    transform_columns,
    transform_plane,
)
from dctmc_cli.numerics.threads import threaded_map

#: From SHARED_POINTS padded points on, a product takes over 10 ms, and its planes are dealt out in
#: PARTS to any threads that have no shot of their own.
SHARED_POINTS, PARTS = 2**21, 8


class PaddedConvolution:
    """By a symmetric matrix of kernels, on fields of c components in a box of that `shape`.

    The `spectra` (kernels, *padded) are its upper triangle, row by row. For 3D kernels that are
    even, they need only hold the planes up to the middle of the first axis.

    Only that axis is padded as a whole. The other two are padded and cropped a plane at a time,
    which stays in the cache, so the work takes twice the box's memory and not eight times.
    """

    def __init__(
        self, spectra: Array, shape: tuple[int, ...], padded: tuple[int, ...], components: int = 1
    ) -> None:
        self._shape, self._padded = (1, *shape)[-3:], (1, *padded)[-3:]
        planes = spectra.reshape(len(spectra), -1, *padded[-2:]).swapaxes(-1, -2)
        self._spectra = aligned(planes.shape, spectra.dtype)
        np.multiply(planes, 1 / np.prod(padded).item(), out=self._spectra)
        upper = np.zeros((components, components), int)
        upper[np.triu_indices(components)] = np.arange(len(spectra))
        self._kernels = np.maximum(upper, upper.T)

    def tables(self) -> Array:
        """The kernels (c, c, *padded) at each lag, in the order of an FFT, from whole spectra."""
        spectra = self._spectra.swapaxes(-1, -2)
        return fft.ifftn(spectra, axes=(1, 2, 3), norm="forward")[self._kernels]

    def __call__(self, boxes: Array) -> Array:
        """Of any number of fields (…, c, *shape), in the shape in which they come."""
        (mx, *planar), (nx, *sides) = self._padded, self._shape
        count, dtype = len(self._kernels), self._spectra.dtype
        given = np.ascontiguousarray(boxes, dtype).reshape(-1, count, nx, sides[0] * sides[1])
        found, work = aligned(given.shape, dtype), aligned((count, mx, *sides), dtype)
        lines, along = work.reshape(count, mx, -1), line(mx, dtype)
        parts = min(PARTS, mx) if math.prod(self._padded) >= SHARED_POINTS else 1

        def filter_planes(part: int) -> None:
            room, on = aligned((count + 1, *planar[::-1]), dtype), plane(tuple(planar), dtype)
            _filter_planes(work, part, parts, self._spectra, self._kernels, on, room)

        for field, result in zip(given, found, strict=True):
            _along_x(field, lines, along, FORWARD)
            threaded_map(filter_planes, range(parts))
            _along_x(lines, result, along, BACKWARD)
        return found.reshape(boxes.shape)


@compiled
def _along_x(source: Array, target: Array, along: Line, sign: int) -> None:
    for c in range(len(source)):
        if along.roots.shape[1] > 1:
            transform_columns(source[c], target[c], along, sign, np.bool_(False))
        else:
            for j in range(source.shape[2]):
                target[c, 0, j] = source[c, 0, j]


@compiled
def _filter_planes(
    work: Array, part: int, parts: int, spectra: Array, kernels: Array, on: Plane, room: Array
) -> None:
    """In place, for that one of the equal `parts` of the planes of `work` (c, planes, y, z)."""
    count, planes = work.shape[:2]
    total, forward, backward = room[count].ravel(), np.int64(FORWARD), np.int64(BACKWARD)
    for x in range(part * planes // parts, (part + 1) * planes // parts):
        stored = x if x < spectra.shape[1] else planes - x
        for c in range(count):
            transform_plane(work[c, x], room[c], on, forward, np.bool_(False))
        for row in range(count):
            gain, own = spectra[kernels[row, 0], stored].ravel(), room[0].ravel()
            for j in range(len(total)):
                total[j] = gain[j] * own[j]
            for c in range(1, count):
                gain, own = spectra[kernels[row, c], stored].ravel(), room[c].ravel()
                for j in range(len(total)):
                    total[j] += gain[j] * own[j]
            transform_plane(room[count], work[row, x], on, backward, np.bool_(True))
