"""Where the loudest echoes come from, wherever that is, with no grid.

The reflector of a trace's loudest sample lies on that pair's isochron. The pairs nearest to that
one tell its direction roughly. Each doubling of their number sharpens it, so the cost grows only
with the logarithm of the aperture.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from dctmc_cli.acquisition.outlook import Outlook
from dctmc_cli.acquisition.pairs import Pairs, Window
from dctmc_cli.data.echoes import REACH, EchoTraces
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.waves import phasor

Kind = Literal["point", "corner", "wall"]

#: The search begins on FIRST_PAIRS pairs, and never sums more than MOST_PAIRS but at its end.
FIRST_PAIRS, MOST_PAIRS = 16, 48
#: It begins in at most MOST_DIRECTIONS. Then each of the best KEPT places is moved at random, in
#: MOVES to the power of ndim ways.
MOST_DIRECTIONS, KEPT, MOVES = 4096, 4, 4
#: A trace has FINE samples to a pulse length, so that the nearest is good enough.
FINE = 4
#: The loudest of n samples of noise has about ln n times their mean power. An echo is sought only
#: for one that has OVER_NOISE times that.
OVER_NOISE = 2
#: The search ends with the best of about 10⁴ sums, which chance raises to ln 10⁴ times its mean.
CHANCE = 9


def _units(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _paths(kind: Kind, pairs: Pairs, origin: Array, places: Array) -> Array:
    """(pairs, n) by way of reflectors at the `places` (n, ndim). Each wall faces the `origin`."""
    if kind == "wall":
        return pairs.by_mirrors(normals := _units(places - origin), np.vecdot(normals, places))
    return pairs.by_points(places) if kind == "point" else pairs.by_corners(places)


@dataclass(frozen=True, eq=False)
class Reflector:
    """It is at the `place`, as seen from the `origin` on the array. The traces add up along its
    echo to `total`, and their powers to `power`."""

    kind: Kind
    origin: Array
    place: Array
    total: float
    power: float

    def paths(self, pairs: Pairs) -> Array:
        return _paths(self.kind, pairs, self.origin, self.place[None])[:, 0]

    def spots(self, pairs: Pairs, lag: float) -> Array:
        """About where (·, ndim) the pairs' waves would turn, if their paths were `lag` longer."""
        away = _units(self.place - self.origin)
        starts = pairs.ends[1] if self.kind == "wall" else self.origin[None]
        return starts + np.outer((self.place - starts) @ away + lag / 2, away)


class Search:
    """Among the paths within `span`, each by its weight in the `window`, on the pairs that stand
    for all."""

    def __init__(self, traces: EchoTraces, span: tuple[float, float], window: Window) -> None:
        self._pairs, self._k = traces.pairs[traces.some], float(traces.k.real.mean())
        self._length, self._random = traces.pulse_length, np.random.default_rng(0)
        self._paths = np.arange(span[0], span[1] + self._length, self._length / FINE)
        self._weights = window(traces.some, self._paths)
        # The ends stand for every path beyond them.
        self._weights[:, [0, -1]] = 0
        self._to_traces = traces.demodulation(self._paths)
        self._traces = (traces.field[traces.some] @ self._to_traces) * self._weights
        self._sizes = np.abs(self._traces)

    def goes_on_in(self, field: Array, reflector: Reflector) -> bool:
        """Search that field (pairs, frequencies) from now on, if it has lost the `reflector`'s
        echo. A whole echo has about FINE times the energy of its middle samples."""
        sizes = np.abs(traces := (field @ self._to_traces) * self._weights)
        if lost := np.sum(self._sizes**2 - sizes**2) > FINE / 2 * reflector.power:
            self._traces, self._sizes = traces, sizes
        return bool(lost)

    @property
    def loudest(self) -> float:
        """The size of the loudest sample that is left, or 0 if that may be noise."""
        if not (heard := self._sizes[self._weights > 0.5]).size:
            return 0.0
        # A quarter of the powers of Gaussian noise are under ln(4/3) times their mean.
        noise, size = np.percentile(heard, 25) ** 2 / np.log(4 / 3), float(self._sizes.max())
        return size if size**2 > OVER_NOISE * np.log(heard.size) * noise else 0.0

    def _samples(self, rows: Array, paths: Array) -> Array:
        """Of the numbered traces (n,) at their own `paths` (n, m), in phase along an echo."""
        nearest = np.rint((paths - self._paths[0]) * (FINE / self._length))
        columns = nearest.clip(0, len(self._paths) - 1).astype(np.intp)
        return self._traces[rows[:, None], columns] * phasor((-self._k * paths).astype(np.float32))

    def _on_isochron(
        self, kind: Kind, pair: Pairs, origin: Array, ways: Array, path: float
    ) -> Array:
        """The places in those unit directions (n, ndim) by way of which one `pair` has that `path`.

        Beyond the direct wave's, a path grows as the first to the second power of the range. So
        with the power 2/3, each round leaves at most a third of the logarithm's error.
        """
        wanted = max(path - pair.direct[0], self._length)
        ranges = np.full((len(ways), 1), wanted / 2)
        for _ in range(7):
            found = _paths(kind, pair, origin, origin + ranges * ways).T - pair.direct
            ranges *= (wanted / np.maximum(found, wanted / 10)) ** (2 / 3)
        return origin + ranges * ways

    def _best(self, kind: Kind, row: int, path: float, outlook: Outlook | None) -> Reflector:
        """Of one `kind`, for the sample of that `row` at that `path`."""
        ends, random = np.hstack(self._pairs.ends), self._random
        if self._pairs.survey.plane_waves:
            ends = np.tile(self._pairs.ends[1], 2)
        ndim, origin = ends.shape[1] // 2, ends[row].reshape(2, -1).mean(axis=0)
        distances = np.linalg.norm(ends - ends[row], axis=1)
        order, count = np.argsort(distances, kind="stable"), FIRST_PAIRS

        def angle(count: int) -> float:
            """The turn that changes the phase by about a radian, across the nearest pairs."""
            return 1 / max(self._k * distances[order[:count][-1]], 2)

        def best(places: Array, rows: Array, kept: int) -> Array:
            if outlook:
                behind = np.minimum((places - origin) @ outlook.ahead, 0)
                places = places - 2 * np.outer(behind, outlook.ahead)
            sums = self._samples(rows, _paths(kind, self._pairs[rows], origin, places)).sum(axis=0)
            return places[np.argsort(-np.abs(sums), kind="stable")[:kept]]

        directions = min(int(4 * np.pi / angle(count) ** (ndim - 1)), MOST_DIRECTIONS)
        ways = _units(random.normal(size=(directions, ndim)))
        places = self._on_isochron(kind, self._pairs[np.array([row])], origin, ways, path)
        places = best(places, order[:count], KEPT)
        # The last two rounds have all the pairs already, and only take smaller steps.
        while count < 4 * len(order):
            count *= 2
            step = angle(count) * min(2 * len(order) / count, 1)
            offsets = np.repeat(places - origin, MOVES**ndim, axis=0)
            ranges = np.linalg.norm(offsets, axis=1, keepdims=True)
            ways = _units(_units(offsets) + step * random.normal(size=offsets.shape))
            ranges += self._length / (2 * FINE) * random.normal(size=ranges.shape)
            rows = order[evenly(min(count, len(order)), MOST_PAIRS)]
            places = best(np.vstack([places, origin + ranges * ways]), rows, KEPT)
        (place,) = best(places, everyone := np.arange(len(order)), 1)
        samples = self._samples(everyone, _paths(kind, self._pairs, origin, place[None]))
        total, power = abs(samples.sum()), np.sum(np.abs(samples) ** 2)
        return Reflector(kind, origin, place, float(total), float(power))

    def reflector(self, outlook: Outlook | None) -> Reflector:
        """The one that best explains the loudest sample, in front of the `outlook` if given."""
        row, column = np.unravel_index(np.argmax(self._sizes), self._sizes.shape)
        found = (
            self._best(kind, int(row), self._paths[column], outlook) for kind in get_args(Kind)
        )
        return max(found, key=lambda reflector: reflector.total)

    def is_real(self, reflector: Reflector) -> bool:
        """Whether its traces add up better than by chance. P pairs reach at most P times that."""
        return reflector.total**2 > min(CHANCE, len(self._pairs) / 2) * reflector.power

    def mute(self, reflector: Reflector) -> None:
        """Forget its echo, and the loudest sample's even if that was no part of it."""
        paths = reflector.paths(self._pairs)
        row, column = np.unravel_index(np.argmax(self._sizes), self._sizes.shape)
        paths[row] = self._paths[column]
        echo = np.abs(self._paths - paths[:, None]) < REACH * self._length
        self._weights[echo] = self._traces[echo] = self._sizes[echo] = 0
