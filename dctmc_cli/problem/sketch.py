"""The Jacobian of all the frequencies as about a thousand real rows, from the fibres' fields.

Neighbouring fibres see nearly the same. So each side's are put in compact groups, and the pairs
between two groups are one *bin*, whose datum is their weighted mean. Its row of J is exact, and
takes little more than one product of fields. A scan of few pairs has a bin for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.model.fields import Model
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.products import PairProducts
from dctmc_cli.problem.problem import Problem

#: A sketch has at most SKETCH_ENTRIES/voxels rows, clipped to the range SKETCH_ROWS.
SKETCH_ENTRIES, SKETCH_ROWS = 9e6, (500, 1500)
#: The groups grow by this factor until the bins are few enough.
COARSER = 1.05


def sketch_size(voxels: int) -> int:
    return int(np.clip(SKETCH_ENTRIES / voxels, *SKETCH_ROWS))


def _groups(points: Array, count: int) -> Array:
    """Each point's number among `count` compact groups, from cuts across their longest extent."""
    numbers = np.zeros(len(points), int)
    if count > 1:
        order = np.argsort(points[:, np.argmax(np.ptp(points, axis=0))], kind="stable")
        low, high = np.split(order, [len(points) * (count // 2) // count])
        numbers[low] = _groups(points[low], count // 2)
        numbers[high] = count // 2 + _groups(points[high], count - count // 2)
    return numbers


@dataclass(frozen=True, eq=False)
class Pairs:
    """Those of one frequency's `data` that have any `weights` (detectors, sources).

    Their bins have at `most` that many real numbers. With `free_gains`, whatever the couplings and
    the bulk could account for is ignored.
    """

    data: FrequencyData
    weights: Array
    most: int
    free_gains: bool

    @classmethod
    def of(cls, problem: Problem, weights: list[Array]) -> list["Pairs"]:
        """For as many of the lowest frequencies as there are `weights`."""
        most, free = sketch_size(problem.grid.size) // len(weights), problem.loss.gains_fitted
        return [cls(*own, most, free) for own in zip(problem.frequencies, weights, strict=False)]

    @property
    def parts(self) -> int:
        """The real numbers of each pair: one for steady light."""
        return 2 if self.data.k.real else 1

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.weights))

    @cached_property
    def _total(self) -> Array:
        return self.weights * (self.data.direct + self.data.field)

    def _binned(self, pattern: Array, detectors: Array, sources: Array) -> "Bins":
        numbers = detectors[:, None] * (sources.max() + 1) + sources
        sizes = np.sqrt(np.bincount(numbers.ravel(), np.abs(pattern.ravel()) ** 2))
        pattern, filled = pattern / np.where(sizes, sizes, 1)[numbers], np.flatnonzero(sizes)
        columns = sparse.csc_array((pattern.ravel(), (np.arange(pattern.size), numbers.ravel())))
        return Bins(self.weights * pattern.conj(), detectors, sources, filled, columns[:, filled])

    @cached_property
    def bins(self) -> "Bins":
        survey, where = self.data.survey, np.nonzero(self.weights)
        most = max(self.most // self.parts, 1)
        size = max(1.0, np.sqrt(self.count / most))
        while True:
            groups = [
                _groups(own, int(np.ceil(len(own) / size)))
                for own in (survey.detectors, survey.sources)
            ]
            if len(np.unique(groups[0][where[0]] * len(groups[1]) + groups[1][where[1]])) <= most:
                return self._binned(self._total, *groups)
            size *= COARSER

    @cached_property
    def instrument(self) -> tuple[list["Bins"], sparse.csc_array, Array]:
        """What each coupling and the bulk add to the data; the same as columns N; and (NᴴN)⁺."""
        (rows, columns), data = map(np.arange, self.weights.shape), self.data
        bins = [
            self._binned(self._total, *own) for own in ((rows, 0 * columns), (0 * rows, columns))
        ]
        for slope in data.survey.bulk_slopes(data.k):
            bins.append(self._binned(slope * self._total, 0 * rows, 0 * columns))
        changes = sparse.hstack([own.columns for own in bins], format="csc")
        return bins, changes, linalg.pinvh((changes.conj().T @ changes).toarray(), rtol=1e-10)

    def residual(self, value: Array) -> Array:
        """The weighted data less a predicted Φ (detectors, sources)."""
        left = self.weights * (self.data.field - value)
        if not self.free_gains:
            return left
        _, changes, inverse = self.instrument
        return left - (changes @ (inverse @ (changes.conj().T @ left.ravel()))).reshape(left.shape)

    def rows(self, at: PairProducts) -> Array:
        """The weighted J in the bins (bins, parts, N)."""
        rows = self.bins.rows(at)
        if self.free_gains:
            free, changes, inverse = self.instrument
            mixing = (self.bins.columns.conj().T @ changes) @ inverse
            mixing = (mixing if self.parts == 2 else mixing.real).astype(rows.dtype)
            rows -= np.tensordot(mixing, np.concatenate([own.rows(at) for own in free]), 1)
        return rows


@dataclass(frozen=True, eq=False)
class Bins:
    """Orthonormal `columns` (pairs, bins) of weighted data, for the `filled` ones among all pairs
    of a group of `detectors` and one of `sources`. The `mixing` takes Φ itself to the bins."""

    mixing: Array
    detectors: Array
    sources: Array
    filled: Array
    columns: sparse.csc_array

    def rows(self, at: PairProducts) -> Array:
        return at.summed_rows(self.mixing, self.detectors, self.sources, self.filled)


@dataclass(frozen=True, eq=False)
class Sketch:
    """The real `rows` (r, parts, N) by the unknowns, and the `residual` (r,).

    The weighted residual has `spare` more real numbers, which hold the energy `within` the bins.
    """

    rows: Array
    residual: Array
    spare: int
    within: float


def sketched(
    sets: Sequence[Pairs], fields: Sequence[PairProducts], unknowns: Unknowns, model: Model
) -> Sketch:
    """At the `model`, whose `fields` these are."""
    rows, residuals, energy = [], [], 0.0
    for pairs, at in zip(sets, fields, strict=True):
        left, own = pairs.residual(at.value), pairs.rows(at)[:, : unknowns.parts]
        means = pairs.bins.columns.conj().T @ left.ravel()
        rows += [own.real, own.imag][: pairs.parts]
        residuals += [means.real, means.imag][: pairs.parts]
        energy += float(np.linalg.norm(left) ** 2)
    slopes = [unknowns.slope(model, name) * np.ones(unknowns.size) for name in unknowns.names]
    stacked, residual = np.concatenate(rows, dtype=np.float32), np.concatenate(residuals)
    stacked *= unknowns.free.reshape(len(slopes), -1) * np.array(slopes, np.float32)
    spare = sum(pairs.parts * pairs.count for pairs in sets) - len(residual)
    return Sketch(stacked, residual, spare, max(energy - residual @ residual, 0))
