"""Where an array lives: on the host as NumPy's, or on a device as a tensor.

Code that serves both takes its functions from `namespace(array)`, and keeps to the array API
standard. What that standard lacks, or a GPU does badly, is here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from dctmc_cli.numerics import Array, is_tensor, namespace
from dctmc_cli.numerics.threads import thread_count, threaded_map

#: A pass over fewer than THREADED_ENTRIES, or an FFT of fewer than THREADED_FFT, is too short to
#: gain from threads.
THREADED_ENTRIES, THREADED_FFT = 2**20, 30_000


def on_host(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def fetched(array: Any) -> Array:
    """As a NumPy array. The host waits for the device to finish it."""
    if on_host(array):
        return array
    return array.numpy(force=True) if is_tensor(array) else np.from_dlpack(array)


def in_double(array: Array) -> Array:
    """On the host, in double precision."""
    array = fetched(array)
    return array.astype(np.result_type(array, float), copy=False)


def is_complex(array: Array) -> bool:
    return bool(namespace(array).isdtype(array.dtype, "complex floating"))


def is_single(array: Array) -> bool:
    return bool(namespace(array).finfo(array.dtype).bits == 32)


def sent(array: Array, xp: Any, place: Any, dtype: Any = None) -> Array:
    """On the device `place` of the namespace `xp`, and in the NumPy `dtype` if one is given."""
    if xp is np:
        return np.asarray(fetched(array), dtype)
    if on_host(array):
        # PyTorch takes no negative strides, and on the processor it would share NumPy's memory.
        return xp.asarray(np.require(array, dtype, ["C", "W"]), device=place, copy=True)
    own = None if dtype is None else getattr(xp, np.dtype(dtype).name)
    return xp.asarray(array, dtype=own, device=place)


def beside(values: Array, other: Array) -> Array:
    """The `values` on the device of the `other` array."""
    return sent(values, namespace(other), other.device)


def like(values: Array, other: Array) -> Array:
    """The same, where floating `values` take its precision too."""
    xp, dtype = namespace(values), None
    if xp.isdtype(values.dtype, ("real floating", "complex floating")):
        kinds = (np.float32, np.complex64) if is_single(other) else (float, complex)
        dtype = kinds[is_complex(values)]
    return sent(values, namespace(other), other.device, dtype)


class Copies:
    """A constant, which is made once for each device and type of the arrays that it is to meet."""

    def __init__(self) -> None:
        self._made = dict[str, Any]()

    def get(self, other: Array, make: Callable[[Array], Any]) -> Any:
        if (key := f"{other.device} {other.dtype}") not in self._made:
            self._made[key] = make(other)
        return self._made[key]


class Places:
    """Numbered `places` (n,) in rows of that `size`, which are on the device of the `sample`."""

    def __init__(self, places: Array, size: int, sample: Array) -> None:
        self._all = np.array_equal(places, np.arange(size))
        sources = np.full(0 if self._all else size, len(places))
        if not self._all:
            sources[places] = np.arange(len(places))
        self._places, self._sources = beside(places, sample), beside(sources, sample)

    def taken(self, rows: Array) -> Array:
        """The values (r, n) there, of rows (r, …)."""
        xp = namespace(rows)
        rows = xp.reshape(rows, (rows.shape[0], -1))
        return rows if self._all else xp.take(rows, self._places, axis=1)

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Rows (r, *shape) with the `values` (r, n) there, and zeros elsewhere."""
        xp = namespace(values)
        if not self._all:
            padded = xp.concat([values, xp.zeros_like(values[:, :1])], axis=1)
            values = xp.take(padded, self._sources, axis=1)
        return xp.reshape(values, (values.shape[0], *shape))


def transforms(array: Array) -> Any:
    """The FFTs for this array. On the host those are SciPy's, which are quicker than NumPy's."""
    return scipy.fft if on_host(array) else namespace(array).fft


def fft_workers(array: Array) -> dict[str, int]:
    """The keyword with which SciPy's FFT of a large array uses all the threads."""
    return {"workers": thread_count()} if on_host(array) and array.size >= THREADED_FFT else {}


def real_spectrum(images: Array, padded: tuple[int, ...] | None = None) -> Array:
    """The real FFT of each of the `images` (parts, …), `padded` to that shape."""
    axes = tuple(range(1, images.ndim))
    return transforms(images).rfftn(images, s=padded, axes=axes, **fft_workers(images))


def real_image(spectra: Array, shape: tuple[int, ...]) -> Array:
    """Its inverse, for images (parts, *shape)."""
    axes = tuple(range(1, spectra.ndim))
    return transforms(spectra).irfftn(spectra, s=shape, axes=axes, **fft_workers(spectra))


def flat(array: Array) -> Array:
    return namespace(array).reshape(array, (-1,))


def contiguous(array: Array) -> Array:
    """In C order. The host's threads share the copy, which for a transposed volume is slow."""
    xp = namespace(array)
    if not on_host(array) or array.flags.c_contiguous or array.size < THREADED_ENTRIES:
        return np.ascontiguousarray(array) if xp is np else xp.reshape(flat(array), array.shape)
    copy, axis = np.empty(array.shape, array.dtype), array.ndim // 2
    slabs = list(zip(np.moveaxis(copy, axis, 0), np.moveaxis(array, axis, 0), strict=True))
    threaded_map(lambda pair: np.copyto(*pair), slabs)
    return copy


def dots(rows: Array, other: Array) -> Array:
    """Σ rows·other (shots, r) over the last axis of `rows` (shots, r, n) and `other` (shots, n).

    A GPU's batched matrix product does not split so long a sum between its cores.
    """
    if on_host(rows):
        return (rows @ other[:, :, None])[:, :, 0]
    return namespace(rows).sum(rows * other[:, None, :], axis=-1)


def column_dots(first: Array, second: Array) -> Array:
    """Σ first·second (n,) down the columns of two matrices (r, n)."""
    if on_host(first):
        return np.einsum("rn,rn->n", first, second)
    return namespace(first).sum(first * second, axis=0)


def inner(first: Array, second: Array) -> float:
    """Σ first·second of two real arrays of one shape."""
    return float(flat(first) @ flat(second))


def norm(array: Array) -> float:
    """Of a real array."""
    return inner(array, array) ** 0.5


def add_at(total: Array, cells: Array, values: Array) -> None:
    """total[cells] += values, for flat arrays in which a cell may come several times.

    On a GPU `index_add_` would add in a different order each time, and `index_put_` does not.
    """
    own: Any = total
    if is_tensor(total):
        own.index_put_((cells,), values, accumulate=True)
    else:
        # A pretend device shares its memory with the host.
        np.add.at(fetched(total), fetched(cells), fetched(values))


def weighted_rows(rows: Array, cells: Array, weights: Array) -> Array:
    """Σ_t weights[m, t]·rows[cells[m, t]] (m, width), for `rows` (n, width) and real `weights`.

    PyTorch has one kernel for this, which does not hold the rows that it gathers.
    """
    xp = namespace(rows)
    if not is_tensor(rows):
        gathered = xp.reshape(xp.take(rows, flat(cells), axis=0), (*cells.shape, -1))
        return xp.sum(gathered * weights[:, :, None], axis=1)
    parts = xp.view_as_real(rows).flatten(1) if is_complex(rows) else rows
    sums = xp.nn.functional.embedding_bag(cells, parts, mode="sum", per_sample_weights=weights)
    return xp.view_as_complex(sums.unflatten(1, (-1, 2))) if is_complex(rows) else sums
