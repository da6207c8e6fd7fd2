"""A look at the data before any fit: what was not really measured becomes NaN, with a sentence."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.consistency import likeness, neighbours
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise import noise_edge
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly, leading_svd

#: A transducer is compared with its NEIGHBOURS nearest, if its side has over 2·NEIGHBOURS.
NEIGHBOURS = 6
#: Below or above these multiples of its neighbours' RMS, a channel is dead or wildly loud.
FAINT, LOUD = 0.08, 8.0
#: An entry over SPIKE·the median around it is no sample of a wave, nor of Gaussian noise.
SPIKE = 7.0
#: A fit is repeated without its outliers if their energy > STEERING·the whole residual's.
STEERING = 0.15
#: Outliers that number MOST_OUTLIERS·entries or more are no accidents, but the model's failure.
MOST_OUTLIERS = 0.1
#: The first outliers must have |residual| > ASTRAY·|prediction|.
ASTRAY = 0.25
#: Of many close frequencies, POOLED across the band stand for all.
POOLED = 16
MOST_NAMED = 12


def numbered(noun: str, numbers: Array) -> str:
    more = f" and {len(numbers) - MOST_NAMED} more" * (len(numbers) > MOST_NAMED)
    listed = ", ".join(map(str, numbers[:MOST_NAMED])) + more
    return f"{noun}{'s' * (len(numbers) > 1)} {listed} (counting from 0)"


def _nearest(positions: Array) -> Array:
    """The numbers (count, neighbours) of the transducers nearest to each."""
    ranks = list(range(2, min(NEIGHBOURS + 1, len(positions)) + 1)) or [1]
    return KDTree(positions).query(positions, ranks)[1]


def _median(values: Array) -> Array:
    """The upper median over the first axis, of what is not NaN."""
    middle = np.sum(~np.isnan(values), axis=0, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]


def without_zeros(field: Array) -> tuple[Array, list[str]]:
    """No instrument measures exactly 0 + 0i. `field` is (frequencies, detectors, sources)."""
    zero = field == 0
    if not zero.any() or not np.nan_to_num(field).any():
        return field, []
    notes, empty, rest = [], zero | np.isnan(field), zero.copy()
    for axis, noun in enumerate(("frequency bin", "detector", "source")):
        others = tuple({0, 1, 2} - {axis})
        whole = empty.all(axis=others, keepdims=True) & zero.any(axis=others, keepdims=True)
        if whole.any():
            notes.append(f"{numbered(noun, np.flatnonzero(whole))}: dead, with only exact zeros")
            rest &= ~whole
    if rest.any():
        detector, source = np.nonzero(rest.any(axis=0))
        places = {
            " on the diagonal": detector == source,
            " in a triangle": np.sign(detector - source) * np.sign(np.sum(detector - source)) >= 0,
        }
        where = next((name for name, inside in places.items() if inside.all()), "")
        notes.append(f"{rest.sum():,} exact zeros{where}: taken as not measured")
    return np.where(zero, np.nan, field), notes


def _bad_channels(rows: Array, positions: Array) -> Iterator[tuple[str, Array]]:
    """Each fault of `rows` (frequencies, transducers, partners), and where (f, t) it occurs."""
    count = np.sum(~np.isnan(rows), axis=2)
    # The median is not moved by a bad partner, nor by the strong echo of the transducer itself.
    size = _median(np.moveaxis(np.abs(rows), 2, 0))
    mean = np.nansum(rows, axis=2, keepdims=True) / np.maximum(count, 1)[..., None]
    stuck = np.nansum(np.abs(rows - mean), axis=2) <= 1e-6 * count * size
    # Around a round target, the field can be the same at every partner. Then none is singled out.
    if np.sum(stuck & (count >= 4)) < 0.5 * np.sum(count >= 4):
        yield "stuck at one value", stuck & (count >= 4)
    if len(positions) > 2 * NEIGHBOURS:
        around = size[:, _nearest(positions)]
        usual = _median(np.moveaxis(around, 2, 0))
        yield "dead, far fainter than the channels nearby", (size < FAINT * usual) & (count >= 4)
        yield "wildly loud beside the channels nearby", (size > LOUD * usual) & (count >= 4)


def _reciprocity(data: Array, survey: Survey) -> float:
    """The correlation of Φ with its transpose, among the transducers that both send and receive.

    Those need not be all of them, as when one shot is missing.
    """
    if survey.plane_waves or survey.moving:
        return 0.0
    distance, detector = KDTree(survey.detectors).query(survey.sources)
    both = np.flatnonzero(distance <= 1e-6 * np.ptp(survey.detectors, axis=0).max())
    square = data[np.ix_(detector[both], both)]
    upper, lower = np.triu(square, 1), np.triu(square.T, 1)
    return float(2 * np.vdot(upper, lower).real / (np.vdot(data, data).real or 1))


def _is_noise(field: Array, survey: Survey) -> bool:
    """Whether one frequency's Φ has none of the structure that any wave's has."""
    mask, data = ~np.isnan(field), np.nan_to_num(field)
    if min(mask.any(axis=0).sum(), mask.any(axis=1).sum()) < 6:
        return False
    power = np.abs(data[mask]) ** 2
    edge = noise_edge(data.shape) * np.sqrt(power.sum() / data.size)
    rows, columns = neighbours(survey.detectors), neighbours(survey.sources)
    alike = [likeness(data, mask, rows), likeness(data.T, mask.T, columns)]
    alike.append(_reciprocity(data, survey))
    # The fourth moment of complex noise is twice the square of the second; of real noise, thrice.
    even = 1.6 < np.mean(power**2) / np.mean(power) ** 2 < 3.5
    # A wave that is sampled too coarsely has a random phase, but its size still varies smoothly.
    sizes = mask * (np.abs(data) - np.sqrt(power).mean())
    alike += [likeness(sizes, mask, rows), likeness(sizes.T, mask.T, columns)]
    scatter = 0.05 + 3 / np.sqrt(mask.sum())
    return bool(even and max(np.abs(alike)) < scatter and leading_svd(data, 1)[1][0] < 1.25 * edge)


def spikes(field: Array, survey: Survey) -> Array:
    """The entries of `field` (detectors, sources) that tower over their row and their column."""
    size = np.abs(field)
    usual = np.fmax(
        _median(size[_nearest(survey.detectors).T]), _median(size.T[_nearest(survey.sources).T]).T
    )
    return size > SPIKE * np.fmax(usual, _median(size.ravel()))


def outliers(field: Array, predicted: Array, survey: Survey, first: bool = True) -> Array:
    """The entries of Φ (frequencies, detectors, sources) that steered the fit which `predicted`."""
    residual = field - predicted
    found = np.array([spikes(part, survey) for part in residual])
    if first:
        # A narrow forward peak towers over its neighbours too, and so does a small error in it.
        found &= np.abs(residual) > ASTRAY * np.abs(predicted)
    for part, mask in zip(np.abs(residual) ** 2, found, strict=True):
        mask &= part[mask].sum() > STEERING * np.nansum(part)
        mask &= mask.sum() < MOST_OUTLIERS * np.sum(~np.isnan(part))
    return found


def screened(data: Measurements, pooled: bool = False) -> tuple[Measurements, list[str]]:
    """The data with NaN in place of what cannot be right, and what that was.

    With `pooled`, a channel is judged by all its frequencies together, and no frequency by itself:
    of many close ones, some fall where echoes cancel.
    """
    survey, (field, notes) = data.survey, without_zeros(data.scattered.copy())
    sides = ("detector", field, survey.detectors), ("source", field.mT, survey.sources)
    for noun, rows, positions in sides:
        judged = np.hstack(list(rows[evenly(len(rows), POOLED)]))[None] if pooled else rows
        for fault, where in _bad_channels(judged, positions):
            if (where := where & ~np.isnan(rows).all(axis=2)).any():
                rows[where] = np.nan
                notes.append(f"{numbered(noun, np.flatnonzero(where.any(axis=0)))}: {fault}")
    live = [] if pooled else replace(data, scattered=field).with_signal
    noise = np.sort([index for index in live if len(live) > 1 and _is_noise(field[index], survey)])
    if 0 < len(noise) < len(live):
        field[noise] = np.nan
        notes.append(f"{numbered('frequency bin', noise)}: pure noise")
    return replace(data, scattered=field), notes
