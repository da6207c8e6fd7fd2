"""A camera's data in the Born limit, where each mode of each view is one sample of χ's spectrum."""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.lens import Ewald
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import (
    add_at,
    fetched,
    fft_workers,
    flat,
    in_double,
    like,
    transforms,
)
from dctmc_cli.numerics.device import Device
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.numerics.threads import thread_count, threaded_map
from dctmc_cli.numerics.waves import phasor

#: Along an axis of n voxels, the spectrum has at least OVERSAMPLING·n samples.
OVERSAMPLING = 1.5
#: A wavevector's sum is divided by weight + FADING, in views, which fades out those hardly seen.
FADING = 0.03


def corners(places: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The cells (2ⁿ, m) of a periodic lattice around `places` (m, n), and their linear weights."""
    xp, count = namespace(places), places.shape[0]
    cells = xp.zeros((1, count), dtype=xp.int64, device=places.device)
    weights = xp.ones((1, count), dtype=xp.float32, device=places.device)
    for axis, size in enumerate(shape):
        below = xp.floor(places[:, axis])
        cell, share = xp.astype(below, xp.int64), xp.astype(places[:, axis] - below, xp.float32)
        sides, shares = xp.stack([cell, cell + 1]) % size, xp.stack([1 - share, share])
        cells = xp.reshape(size * cells[:, None, :] + sides, (2 * cells.shape[0], count))
        weights = xp.reshape(weights[:, None, :] * shares, cells.shape)
    return cells, weights


def _gridded(
    shape: tuple[int, ...],
    views: Sequence[int],
    of: Callable[[int], Sequence[Array]],
    device: Device,
    *kinds: type,
) -> list[Array]:
    """Lattices of those `kinds` on the `device`. A view gives its places (m, ndim), and values (m,)
    for each.

    The host's threads take a view each, and the views are added in their order.
    """

    def spread(some: slice) -> tuple[Array, list[Array]]:
        places, *values = map(device.put, samples[some.start])
        cells, weights = corners(places, shape)
        return flat(cells), [flat(weights * own) for own in values]

    count, totals = thread_count(), [device.zeros((math.prod(shape),), kind) for kind in kinds]
    for first in range(0, len(views), count):
        samples = threaded_map(of, views[first:][:count])
        for cells, parts in device.map(spread, len(samples), 1):
            for total, part in zip(totals, parts, strict=True):
                add_at(total, cells, part)
    return [device.xp.reshape(total, shape) for total in totals]


class Samples:
    """Those of a survey, for modes as close as the cells of a lattice of that `shape`."""

    def __init__(
        self, survey: CameraSurvey, k: complex, grid: Grid, shape: tuple[int, ...]
    ) -> None:
        sides = np.maximum(grid.spacing * np.array(shape[:-1]), survey.shadow(grid))
        self._ewald, self.shape = Ewald(survey, k, grid, sides), shape
        self._camera, self._steps = survey.camera, grid.steps
        self._pixels = np.prod(self._ewald.pupil.sides / survey.camera.pitch)

    def of(
        self, view: int, image: Array | None = None, band: float = 1.0
    ) -> tuple[Array, Array, Array]:
        """The places (m, ndim) in the lattice, the weights, and Σχe^{−iQ·r} from Φ's `image`.

        They go up to `band` times the grid's highest wavenumber.
        """
        (mask, waves, gains), pupil = self._ewald.cap(view), self._ewald.pupil
        resolved = math.prod(np.abs(w) <= np.pi / self._camera.pitch for w in pupil.waves)
        turns = waves.real * self._steps / (2 * np.pi)
        kept = np.all([*(np.abs(turns.T) < band / 2), (resolved * mask > 0)[mask]], axis=0)
        values = gains = gains[kept]
        if image is not None:
            field = self._camera.columns(image.conj()[None].astype(np.complex64))
            (spectrum,) = pupil.spectra(field, slice(view, view + 1))
            values = spectrum[mask][kept].conj() / self._pixels / gains
        return turns[kept] * self.shape, (self._pixels * np.abs(gains) ** 2), values


def backpropagated(
    survey: CameraSurvey,
    k: complex,
    grid: Grid,
    views: Array,
    image_of: Callable[[int], Array],
    device: Device,
) -> Array:
    """χ (N,) from those views' linearized Φ: filtered backpropagation, done by gridding.

    Each wavevector gets the weighted mean of the samples around it, so any set of views will do.
    The spectrum is on the `device`, and χ on the host.
    """
    shape = tuple(fft.next_fast_len(int(OVERSAMPLING * n)) for n in grid.shape)
    samples, middle = Samples(survey, k, grid, shape), (np.array(grid.shape) - 1) / 2 % 1

    def weighted(view: int) -> tuple[Array, Array, Array]:
        places, weights, values = samples.of(view, image_of(view))
        weights = (weights / (np.median(weights) if len(weights) else 1)).astype(np.float32)
        values = weights * values * phasor(-2 * np.pi * (places / shape) @ middle)
        return places, values.astype(np.complex64), weights

    image, density = _gridded(shape, views.tolist(), weighted, device, np.complex64, np.float32)
    image = pointwise(lambda total, own: operator.itruediv(total, own + FADING), image, density)
    for axis, (count, size) in enumerate(zip(grid.shape, shape, strict=True)):
        offsets = np.arange(count) - (count - 1) // 2
        image = transforms(image).ifft(image, axis=axis, **fft_workers(image))
        image = device.xp.take(image, device.put(offsets % size), axis=axis)
        # Linear weights in the spectrum dim the image towards its edge.
        dimming = np.sinc(offsets / size).reshape(-1, *[1] * (grid.ndim - 1 - axis)) ** 2
        image = pointwise(operator.imul, image, like(1 / dimming, image))
    return in_double(flat(image))


def transfer_power(
    survey: CameraSurvey, k: complex, grid: Grid, shape: tuple[int, ...], device: Device
) -> Array:
    """JᴴJ for a real χ as a periodic filter: its gains on an FFT of that shape.

    They are added up on the `device`, and returned on the host.
    """
    samples, views = Samples(survey, k, grid, shape), range(len(survey.sources))
    (power,) = _gridded(shape, views, lambda view: samples.of(view)[:2], device, float)
    xp, scale = device.xp, math.prod(shape) / 2
    mirrored = xp.roll(xp.flip(power), (1,) * grid.ndim, axis=tuple(range(grid.ndim)))
    return fetched(pointwise(lambda own, other: scale * (own + other), power, mirrored))


def view_gain(survey: CameraSurvey, k: complex, grid: Grid) -> float:
    """The eigenvalue of one view's JᴴJ for long waves: (2πkh/cos θ)² a voxel along each ray."""
    cosines = survey.illumination[:, -1]
    pixels = (grid.spacing / survey.camera.pitch) ** (grid.ndim - 1)
    with np.errstate(divide="ignore"):
        rays = np.min(grid.sides / np.abs(survey.sources), axis=1) / grid.steps[-1]
    return float(np.mean((2 * np.pi * abs(k) * grid.steps[-1]) ** 2 * pixels * rays / cosines))
