"""The outline of a conductor in 2D, on which the field is zero.

On its voxels P, Φ = −A (Γ + s)⁻¹ B. Adding a voxel, or taking one away, changes that by the outer
product of two vectors, so the exact misfit after every single change is known at once. The best
few are made for as long as they pay, from the lowest frequency up.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage

from dctmc_cli.data.consistency import focus
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Image

#: A conductor is given up if its best start, and then its fit, miss the lowest frequency by more.
LIKE_METAL = 0.9, 0.5
#: Gaps of up to twice so many voxels are closed in turn; 0 takes thin parts away.
SHAKES = 3, 0, 6, 2, 0, 4
#: So many discs are tried as starts.
DISCS = 10
#: While no outline fits to within that misfit, so many more of them are followed up.
GOOD_FIT, OTHER_DISCS = 0.1, 2
#: So many transducers of each side are used, and at most so many frequencies.
TRANSDUCERS, FREQUENCIES = 48, 6
#: A set of frequencies gets at most so many rounds, each of at most so many changes, or new wires.
ROUNDS, CHANGES, WIRES = 80, 24, 3
#: A change must lower the squared misfit by this share.
PAYING = 1e-3


class _Scan:
    """A sample of one frequency's pairs that are not held out, with Φ scaled to a norm of 1."""

    def __init__(self, data: FrequencyData) -> None:
        detectors, sources = (evenly(n, TRANSDUCERS) for n in data.mask.shape)
        matrices, voxels = (
            data.operator.subset(sources, None, detectors).matrices(),
            np.arange(data.grid.size),
        )
        self.mask = (data.mask & ~data.held_out)[np.ix_(detectors, sources)]
        field = self.mask * data.field[np.ix_(detectors, sources)]
        self.field, self._matrices = field / np.linalg.norm(field), matrices
        self._seen, self._lit = (
            matrices.detector_rows(voxels),
            matrices.source_rows(voxels) / np.linalg.norm(field),
        )

    @cached_property
    def _kernel(self) -> Array:
        """Γ + s from the first voxel to each, in the grid's shape."""
        grid = self._matrices.grid
        first = np.eye(1, grid.size, dtype=complex)
        kernel = (
            self._matrices.interaction(np.arange(grid.size))(first)
            + self._matrices.self_term * first
        )
        return kernel.reshape(grid.shape)

    def _system(self, voxels: Array, others: Array) -> Array:
        lags = np.abs(
            self._matrices.grid.indices(voxels)[:, None] - self._matrices.grid.indices(others)
        )
        return self._kernel[lags[..., 0], lags[..., 1]]

    def _residual(self, voxels: Array, currents: Array) -> Array:
        return self.field + self.mask * (self._seen[:, voxels] @ currents)

    def misfit(self, voxels: Array) -> float:
        """Its square."""
        currents = np.linalg.solve(self._system(voxels, voxels), self._lit[:, voxels].T)
        return float(np.linalg.norm(self._residual(voxels, currents)) ** 2)

    def gains(self, voxels: Array, others: Array) -> Array:
        """The fall of the squared misfit if each of the `voxels` goes, or each of the `others`
        joins."""
        inverse, coupling = (
            np.linalg.inv(self._system(voxels, voxels)),
            self._system(voxels, others),
        )
        inner = [side[:, voxels] @ inverse for side in (self._seen, self._lit)]
        outer = [
            side[:, others] - solved @ coupling
            for side, solved in zip((self._seen, self._lit), inner, strict=True)
        ]
        pivots = np.append(
            -np.diagonal(inverse),
            self._matrices.self_term - np.sum(coupling * (inverse @ coupling), axis=0),
        )
        left, right = np.hstack([inner[0], outer[0]]) / pivots, np.hstack([inner[1], outer[1]])
        along = np.sum(left * (self._residual(voxels, inner[1].T).conj() @ right), axis=0).real
        return -2 * along - np.sum(np.abs(left) ** 2 * (self.mask @ np.abs(right) ** 2), axis=0)


def _skin(body: Array) -> Array:
    """The voxels of its two outer layers. They shield the rest."""
    return np.flatnonzero(body & ~ndimage.binary_erosion(body, iterations=2))


def _misfit(body: Array, scans: list[_Scan]) -> float:
    return sum(scan.misfit(_skin(body)) for scan in scans) if body.any() else len(scans)


def _improved(body: Array, scans: list[_Scan], anywhere: bool = False) -> Array:
    """Voxels join next to the metal, or else `anywhere`, as wires."""
    most = WIRES if anywhere else CHANGES
    now, count = _misfit(body, scans), most
    for _ in range(ROUNDS):
        skin = _skin(body)
        near = np.flatnonzero((ndimage.binary_dilation(body) | anywhere) & ~body)
        gains = np.zeros(body.shape)
        gains.flat[np.append(skin, near)] = sum(scan.gains(skin, near) for scan in scans)
        # Neighbours stand in for each other, so only the best of them is changed.
        best = np.flatnonzero((gains > PAYING * now) & (gains == ndimage.maximum_filter(gains, 3)))
        best = best[np.argsort(-gains.flat[best])]
        while count and len(best):
            trial = body.copy()
            trial.flat[best[:count]] ^= True
            if (after := _misfit(trial, scans)) < now:
                break
            count = min(count, len(best)) // 2
        else:
            return body
        body, now, count = trial, after, min(2 * count, most)
    return body


def _closed(body: Array, reach: int) -> Array:
    """A row of wires scatters as a wall does, and a wall hides what it encloses."""
    grown = ndimage.distance_transform_edt(~np.pad(body, reach + 1)) <= reach + 0.5
    closed = (
        ndimage.distance_transform_edt(grown)[(slice(reach + 1, -reach - 1),) * 2] > reach + 0.5
    )
    return ndimage.binary_fill_holes(closed | body)


def _shaken(body: Array, scans: list[_Scan]) -> Array:
    """Single changes get stuck at gaps and stray wires. So the body is disturbed, and fitted
    again."""

    def cost(body: Array) -> float:
        outline = np.sum(body & ~ndimage.binary_erosion(body))
        return _misfit(body, scans) * float(
            outline * ndimage.label(body, np.ones((3, 3)))[1] ** 0.25
        )

    best = _closed(_improved(body, scans), 1)
    for reach in SHAKES:
        trial = _closed(best, reach) if reach > 0 else ndimage.binary_opening(best, np.ones((2, 2)))
        if trial.any():
            best = min(best, _closed(_improved(trial, scans), 1), key=cost)
    return best


def _outlines(first: Array, discs: list[Array], scans: list[_Scan]) -> Iterator[Array]:
    """From the `first` body, and then from other starts, since each may end in a local minimum."""

    def from_low_to_high(body: Array) -> Array:
        for count in [*range(2, len(scans) + 1), len(scans)]:
            body = _shaken(body, scans[:count])
        return body

    yield from_low_to_high(first)
    # An outline cannot be drawn through a resonance into a deep hollow. Single wires need not be.
    empty = np.zeros_like(first)
    yield _shaken(_improved(empty, scans, anywhere=True), scans)
    yield from_low_to_high(_improved(empty, scans[:1], anywhere=True))
    yield _shaken(_improved(empty, scans[-1:], anywhere=True), scans)
    for disc in discs[:OTHER_DISCS]:
        yield _shaken(disc, scans)


def conductor(stages: Stages) -> Image | None:
    """The best image that is all metal; None if no disc of metal leads to anything like the
    data."""
    frequencies = stages.frequencies
    lowest, data = _Scan(frequencies[0]), frequencies[0]
    points = data.grid.points()
    centre = np.average(points, axis=0, weights=focus(data.field, data.survey, data.k, points) ** 4)
    away = np.linalg.norm(points - centre, axis=1).reshape(data.grid.shape) / data.grid.spacing
    bodies = [away <= radius for radius in np.linspace(1, min(data.grid.shape) / 2, DISCS)]
    misfits = [lowest.misfit(_skin(body)) for body in bodies]
    if min(misfits) > LIKE_METAL[0] ** 2:
        return None
    body = _improved(bodies[int(np.argmin(misfits))], [lowest])
    if lowest.misfit(_skin(body)) > LIKE_METAL[1] ** 2:
        return None
    scans = [lowest, *(_Scan(frequencies[n]) for n in evenly(len(frequencies), FREQUENCIES)[1:])]
    outlines = []
    for outline in _outlines(body, [bodies[n] for n in np.argsort(misfits)[1:]], scans):
        outlines.append((_misfit(outline, scans) / len(scans), outline))
        least, body = min(outlines, key=lambda found: found[0])
        if len(outlines) > 1 and least < GOOD_FIT**2:
            break
    body = body & stages.problem.unknowns.free[: body.size].reshape(body.shape)
    chi, voxels = np.zeros(body.size), np.flatnonzero(body)
    return Image(
        chi,
        float(np.sqrt(_misfit(body, scans) / len(scans))),
        voxels,
        conductor=body.ravel(),
    )
