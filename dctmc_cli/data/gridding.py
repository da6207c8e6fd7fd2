"""A camera's data in the Born limit, where each mode of each view is one sample of χ's spectrum."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.lens import Ewald
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import thread_count, threaded_map
from dctmc_cli.numerics.waves import phasor

#: Along an axis of n voxels, the spectrum has at least OVERSAMPLING·n samples.
OVERSAMPLING = 1.5
#: A wavevector's sum is divided by weight + FADING, in views, which fades out those hardly seen.
FADING = 0.03


def corners(places: Array, shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """The cells (m,) of a periodic lattice around `places` (m, ndim), with linear weights."""
    below = np.floor(places)
    shares, strides = (places - below).astype(np.float32), np.cumprod([1, *shape[:0:-1]])[::-1]
    sides = [
        [((n + step) % size * stride, own if step else 1 - own) for step in (0, 1)]
        for n, own, size, stride in zip(below.astype(int).T, shares.T, shape, strides, strict=True)
    ]
    for corner in itertools.product(*sides):
        yield (
            np.asarray(sum(cell for cell, _ in corner)),
            np.asarray(math.prod(w for _, w in corner)),
        )


def _gridded(
    shape: tuple[int, ...], views: Sequence[int], of: Callable[[int], Sequence[Array]], *kinds: type
) -> list[Array]:
    """Flat lattices of those `kinds`. A view gives its places (m, ndim), and values (m,) for each.

    The threads take a view each, and the views are added in their order.
    """

    def shared(view: int) -> list[tuple[Array, list[Array]]]:
        places, *values = of(view)
        return [(cells, [own * v for v in values]) for cells, own in corners(places, shape)]

    count = thread_count()
    totals: list[Array] = [np.zeros(math.prod(shape), kind) for kind in kinds]
    for first in range(0, len(views), count):
        for cells, parts in itertools.chain(*threaded_map(shared, views[first:][:count])):
            for total, part in zip(totals, parts, strict=True):
                np.add.at(total, cells, part)
    return totals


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
        turns = waves * self._steps / (2 * np.pi)
        kept = np.all([*(np.abs(turns.T) < band / 2), (resolved * mask > 0)[mask]], axis=0)
        values = gains = gains[kept]
        if image is not None:
            field = self._camera.columns(image.conj()[None].astype(np.complex64))
            (spectrum,) = pupil.spectra(field, slice(view, view + 1))
            values = spectrum[mask][kept].conj() / self._pixels / gains
        return turns[kept] * self.shape, (self._pixels * np.abs(gains) ** 2), values


def backpropagated(
    survey: CameraSurvey, k: complex, grid: Grid, views: Array, image_of: Callable[[int], Array]
) -> Array:
    """χ (N,) from those views' linearized Φ: filtered backpropagation, done by gridding.

    Each wavevector gets the weighted mean of the samples around it, so any set of views will do.
    """
    shape = tuple(fft.next_fast_len(int(OVERSAMPLING * n)) for n in grid.shape)
    samples, middle = Samples(survey, k, grid, shape), (np.array(grid.shape) - 1) / 2 % 1

    def weighted(view: int) -> tuple[Array, Array, Array]:
        places, weights, values = samples.of(view, image_of(view))
        weights = (weights / (np.median(weights) if len(weights) else 1)).astype(np.float32)
        values = weights * values * phasor(-2 * np.pi * (places / shape) @ middle)
        return places, values.astype(np.complex64), weights

    total, density = _gridded(shape, views.tolist(), weighted, np.complex64, np.float32)
    total /= density + FADING
    image = fft.ifftn(total.reshape(shape), overwrite_x=True, workers=thread_count())
    offsets = [np.arange(n) - (n - 1) // 2 for n in grid.shape]
    # Linear weights in the spectrum dim the image towards its edge.
    dimming = math.prod(np.ix_(*(np.sinc(x / n) ** 2 for x, n in zip(offsets, shape, strict=True))))
    return (image[np.ix_(*offsets)] / dimming).ravel()


def transfer_power(survey: CameraSurvey, k: complex, grid: Grid, shape: tuple[int, ...]) -> Array:
    """JᴴJ for a real χ as a periodic filter: its gains on an FFT of that shape."""
    samples, views = Samples(survey, k, grid, shape), range(len(survey.sources))
    (power,) = _gridded(shape, views, lambda view: samples.of(view)[:2], float)
    gain = power.size * power.reshape(shape)
    return (gain + np.roll(np.flip(gain), 1, range(grid.ndim))) / 2


def view_gain(survey: CameraSurvey, k: complex, grid: Grid) -> float:
    """The eigenvalue of one view's JᴴJ for long waves: (2πkh/cos θ)² a voxel along each ray."""
    cosines = survey.illumination[:, -1]
    pixels = (grid.spacing / survey.camera.pitch) ** (grid.ndim - 1)
    with np.errstate(divide="ignore"):
        rays = np.min(grid.sides / np.abs(survey.sources), axis=1) / grid.steps[-1]
    return float(np.mean((2 * np.pi * abs(k) * grid.steps[-1]) ** 2 * pixels * rays / cosines))
