"""Single scattering in time, at a cost that does not grow with the number of frequencies.

    b[p, f] = Σ_v a_d(v)·a_s(v)·χ_v·exp(i·k_f·L_p(v))

L_p(v) is the path of pair p by way of voxel v, and a is the size of each transducer's wave at the
middle wavenumber. The voxels are spread onto each pair's trace, which is demodulated and sampled
evenly in L, and one product with a matrix then gives all its frequencies. So the wavenumbers may be
uneven or complex. Each frequency's constant factor is left to the pulse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dctmc_cli.acquisition.outlook import Outlook
from dctmc_cli.acquisition.pairs import Pairs, Window
from dctmc_cli.acquisition.transducers import Transducers
from dctmc_cli.errors import InputError
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.numerics.threads import threaded_map

#: A trace has OVERSAMPLING times the samples that its band needs. Linear interpolation then errs by
#: at most 5% at the band's ends, where the pulse is weak, and by nothing in its middle.
OVERSAMPLING = 4
#: A trace has at most MOST_SAMPLES samples.
MOST_SAMPLES = 2**16
#: The work is done on BLOCK voxels and TILE² pairs at a time, which stay in the cache.
BLOCK, TILE = 4096, 16
#: The tiles are summed in a fixed number of groups, so that no sum depends on the threads.
GROUPS = 8
#: The waves are kept between products if they number at most HELD_WAVES. Each takes 16 bytes.
HELD_WAVES = 2**25
#: The echoes of voxels under NEGLIGIBLE·the brightest may be left out. Ten thousand of them add up
#: to the error of the interpolation.
NEGLIGIBLE = 1e-4


def _transducers(pairs: Pairs) -> tuple[list[Transducers], Array]:
    """The receivers and the sources, and each pair's two numbers (pairs, 2) among them. Where both
    are of one kind they are one side, on which each place comes once."""
    survey = pairs.survey
    ends = np.column_stack([pairs.receivers, pairs.sources + len(survey.receivers)])
    if type(survey.receivers) is not type(survey.emitters):
        return [survey.receivers, survey.emitters], ends
    places, numbers = distinct(np.vstack([survey.receivers.coordinates, survey.sources]))
    return [survey.still(places, places).receivers], numbers[ends]


class Block(NamedTuple):
    """Some `voxels`, the mask of the pairs whose records are `reached` by their echoes, and the
    numbered `transducers` of those pairs, with their `waves` if those are kept."""

    voxels: Array
    reached: Array
    transducers: Array
    waves: Array | None = None


class Delays:
    """Only the paths within `span` count, each by its weight in the `window`.

    Its products take the numbers `among` (n,) of some of the `pairs`, and fields (n, frequencies).
    """

    def __init__(
        self, grid: Grid, pairs: Pairs, k: Array, span: tuple[float, float], window: Window
    ) -> None:
        self._points = grid.points()
        self._middle = float(k.real.min() + k.real.max()) / 2
        # A single frequency is given a narrow band, so that a window still has samples to act on.
        half_band = max(np.abs(k - self._middle).max(), self._middle / 50)
        self._step = np.pi / (OVERSAMPLING * half_band)
        if (count := int((span[1] - span[0]) / self._step) + 5) > MOST_SAMPLES:
            raise InputError(
                f"grid: spans {(span[1] - span[0]) * self._middle / (4 * np.pi):,.0f} wavelengths, "
                "which is too many to migrate; check the unit of grid.spacing"
            )
        paths = span[0] + self._step * (np.arange(count) - 2)
        self._first, self._window = paths[0], window(np.arange(len(pairs)), paths)
        # The ends stand for every path beyond them.
        self._window[:, [0, -1]] = 0
        # Interpolation dims the band's ends by sinc², which is made up for here.
        droop = np.sinc((k.real - self._middle) * self._step / (2 * np.pi)) ** 2
        turns = np.exp(1j * np.outer(paths, k.real - self._middle)) / droop
        loss = np.exp(-np.outer(paths - paths[0], k.imag))
        self._to_traces = np.ascontiguousarray(turns.conj().T, np.complex64)
        self._to_field = (turns * loss).astype(np.complex64)
        self._pairs, self._last = pairs, span[1]
        self._sides, self._ends = _transducers(pairs)
        outlook = Outlook.of(pairs.survey)
        heard = outlook.towards(grid).heard(grid) if outlook else np.arange(grid.size)
        self._blocks = self._blocks_of(heard)

    def _block(self, voxels: Array) -> Block:
        points = self._points[voxels]
        reached = self._pairs.by_box(points.min(axis=0), points.max(axis=0))[0] < self._last
        return Block(voxels, reached, np.unique(self._ends[reached]))

    def _blocks_of(self, voxels: Array) -> list[Block]:
        blocks = [self._block(voxels[n : n + BLOCK]) for n in range(0, len(voxels), BLOCK)]
        blocks = [block for block in blocks if block.reached.any()]
        if sum(len(block.voxels) * len(block.transducers) for block in blocks) > HELD_WAVES:
            return blocks
        return threaded_map(
            lambda block: block._replace(waves=self._waves(block.transducers, block.voxels)), blocks
        )

    def _waves_of(self, transducers: Transducers, voxels: Array) -> Array:
        points = self._points[voxels]
        wave = transducers.quick_field(self._middle, points)
        waves = np.empty((len(wave), 4, len(points)), np.float32)
        waves[:, 0] = (transducers.paths(points) - self._first / 2) / self._step
        size = np.maximum(np.abs(wave), np.float32(1e-30))
        waves[:, 1], waves[:, 2] = wave.real / size, wave.imag / size
        # In units of the wavenumber, which single precision can hold in any unit of length.
        waves[:, 3] = size / np.float32(self._middle ** (points.shape[1] - 2))
        return waves

    def _waves(self, numbers: Array, voxels: Array) -> Array:
        """(n, 4, voxels) for rising `numbers`, which count through both sides."""
        first = len(self._sides[0])
        own = numbers[numbers < first], numbers[numbers >= first] - first
        chosen = zip(self._sides, own, strict=False)
        parts = [self._waves_of(side[n], voxels) for side, n in chosen if len(n)]
        return np.concatenate(parts) if parts[1:] else parts[0]

    def _each(self, blocks: list[Block], pairs: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each block's voxels; for those of the numbered `pairs` that they reach, two rows of the
        waves and the place in `pairs` (n, 3); and the waves."""
        for voxels, reached, transducers, waves in blocks:
            if not len(places := np.flatnonzero(reached[pairs])):
                continue
            ends = self._ends[pairs[places]]
            if waves is None:
                waves = self._waves(transducers := np.unique(ends), voxels)
            yield voxels, np.column_stack([np.searchsorted(transducers, ends), places]), waves

    def _groups(self, among: Array) -> list[list[Array]]:
        """Places in `among`, as tiles of pairs that share their transducers."""
        order = np.lexsort((self._ends[among] // TILE).T)
        tiles = np.array_split(order, max(-(-len(order) // TILE**2), min(len(order) // TILE, 2), 1))
        return [tiles[first::GROUPS] for first in range(min(GROUPS, len(tiles)))]

    def __call__(self, chi: Array, among: Array) -> Array:
        """b of χ (N,)."""
        from dctmc_cli.numerics.compiled.delays import spread, traces_of

        field = np.empty((len(among), self._to_field.shape[1]), np.complex64)
        bright = np.flatnonzero(np.abs(chi) > NEGLIGIBLE * np.abs(chi).max())
        blocks = self._blocks_of(bright) if 2 * len(bright) < len(chi) else self._blocks

        def fill(tiles: list[Array]) -> None:
            for tile in tiles:
                moments = np.zeros((len(tile), len(self._to_field), 2), np.complex64)
                for voxels, rows, waves in self._each(blocks, among[tile]):
                    spread(chi[voxels], rows, waves, moments)
                field[tile] = (traces_of(moments) * self._window[among[tile]]) @ self._to_field

        threaded_map(fill, self._groups(among))
        return field

    def _summed(self, field: Array, among: Array, coherent: bool) -> Array:
        from dctmc_cli.numerics.compiled.delays import gathered, lines_through

        def group(tiles: list[Array]) -> Array:
            total = np.zeros(len(self._points), np.complex64)
            for tile in tiles:
                traces = field[tile].astype(np.complex64, copy=False) @ self._to_traces
                traces *= self._window[among[tile]]
                lines = lines_through(traces if coherent else np.abs(traces) ** 2)
                for voxels, rows, waves in self._each(self._blocks, among[tile]):
                    total[voxels] += gathered(lines, rows, waves, coherent)
            return total

        return np.sum(threaded_map(group, self._groups(among)), axis=0, dtype=complex)

    def delay_and_sum(self, field: Array, among: Array) -> Array:
        """Σ_p Σ_f field·exp(−i·k_f·L_p(v)) (N,): the adjoint, but for the sizes and the loss."""
        return self._summed(field, among, True)

    def incoherent_sum(self, field: Array, among: Array) -> Array:
        """Σ_p |Σ_f field·exp(−i·k_f·L_p(v))|² (N,), which is the mean power of delay-and-sum if
        each pair is given a random sign."""
        return self._summed(field, among, False).real.clip(0)
