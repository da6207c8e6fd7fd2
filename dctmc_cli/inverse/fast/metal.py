"""The outline of a conductor in 2D, on which the field is zero.

On its voxels P, Φ = −A (Γ + s)⁻¹ B. Adding a voxel, or taking one away, changes that by the outer
product of two vectors, so the exact misfit after every single change is known at once. The best
few are made for as long as they pay, from the lowest frequency up.
"""

import copy
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg, ndimage

from dctmc_cli.data.consistency import focus
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.gains import best_gains
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.problem import Image

#: A conductor is given up if its best disc, and then its first outline, have larger misfits than
#: LIKE_METAL at the lowest frequency.
LIKE_METAL = 0.9, 0.5
#: For each n in turn, gaps of up to 2n voxels are closed; n = 0 takes thin parts away.
SHAKES = 3, 0, 6, 2, 0, 4
#: The number of radii that are tried for the first disc.
DISCS = 10
#: While no outline has a misfit under GOOD_FIT, OTHER_DISCS more discs are followed up.
GOOD_FIT, OTHER_DISCS = 0.1, 2
#: The search uses TRANSDUCERS sources and as many detectors, and at most FREQUENCIES frequencies.
TRANSDUCERS, FREQUENCIES = 48, 6
#: An outline gets at most ROUNDS rounds. Each changes at most CHANGES voxels, or adds WIRES wires.
ROUNDS, CHANGES, WIRES = 80, 24, 3
#: Spurs are taken off the last outline if its squared misfit grows by a factor under 1 + SPURS.
SPURS = 0.05
#: Gains are divided out of a frequency if they leave under CALIBRATED times its misfit.
CALIBRATED = 0.7
#: A change must lower the squared misfit by PAYING·misfit².
PAYING = 1e-3


class _Scan:
    """A sample of one frequency's pairs that are not held out, with Φ scaled to a norm of 1."""

    def __init__(self, data: FrequencyData) -> None:
        detectors, sources = (evenly(n, TRANSDUCERS) for n in data.mask.shape)
        matrices = data.operator.subset(sources, None, detectors).matrices()
        voxels = np.arange(data.grid.size)
        self.mask = (data.mask & ~data.held_out)[np.ix_(detectors, sources)]
        field = self.mask * data.field[np.ix_(detectors, sources)]
        self._matrices, size = matrices, np.linalg.norm(field)
        seen, lit = matrices.detector_rows(voxels), matrices.source_rows(voxels) / size
        # Single precision halves the time, and is far finer than one voxel's effect.
        self.field, self._seen, self._lit = (
            a.astype(np.complex64) for a in (field / size, seen, lit)
        )

    @cached_property
    def _kernel(self) -> Array:
        """Γ + s from the first voxel to each (N,)."""
        grid = self._matrices.grid
        first = np.eye(1, grid.size, dtype=complex)
        kernel = self._matrices.interaction(np.arange(grid.size))(first)
        return (kernel + self._matrices.self_term * first).ravel().astype(np.complex64)

    def lags(self, voxels: Array, others: Array) -> Array:
        """The places (voxels, others) in the kernel. All frequencies share them."""
        grid = self._matrices.grid
        rows, columns = (
            np.abs(np.subtract.outer(a, b))
            for a, b in zip(grid.indices(voxels).T, grid.indices(others).T, strict=True)
        )
        return rows * grid.shape[1] + columns

    def _residual(self, voxels: Array, currents: Array) -> Array:
        return self.field + self.mask * (self._seen[:, voxels] @ currents)

    def misfit(self, voxels: Array, lags: Array) -> float:
        """Its square, for the voxels' `lags` among themselves."""
        currents = linalg.lu_solve(
            linalg.lu_factor(self._kernel[lags], check_finite=False), self._lit[:, voxels].T
        )
        return float(np.linalg.norm(self._residual(voxels, currents)) ** 2)

    def calibrated(self, body: Array) -> "_Scan":
        """With its Φ divided by a gain for each transducer, if those explain much that the `body`
        does not."""
        if not len(skin := _skin(body)):
            return self
        currents = np.linalg.solve(self._kernel[self.lags(skin, skin)], self._lit[:, skin].T)
        model = self.field - (residual := self._residual(skin, currents))
        gains = np.outer(*best_gains(self.field, model))
        if np.linalg.norm(self.field - gains * model) > CALIBRATED * np.linalg.norm(residual):
            return self
        other = copy.copy(self)
        other.field = (self.field / gains).astype(np.complex64)
        return other

    def gains(self, voxels: Array, others: Array, lags: Array) -> Array:
        """The fall of the squared misfit if each of the `voxels` goes, or each of the `others`
        joins. The `lags` are from the voxels to themselves and then to the others."""
        system, coupling = np.hsplit(self._kernel[lags], [len(voxels)])
        inverse = linalg.inv(system, check_finite=False) if len(voxels) else system
        inner = [side[:, voxels] @ inverse for side in (self._seen, self._lit)]
        outer = [
            side[:, others] - solved @ coupling
            for side, solved in zip((self._seen, self._lit), inner, strict=True)
        ]
        pivots = np.append(
            -np.diagonal(inverse), self._kernel[0] - np.sum(coupling * (inverse @ coupling), axis=0)
        )
        left, right = np.hstack([inner[0], outer[0]]) / pivots, np.hstack([inner[1], outer[1]])
        along = np.sum(left * (self._residual(voxels, inner[1].T).conj() @ right), axis=0).real
        return -2 * along - np.sum(np.abs(left) ** 2 * (self.mask @ np.abs(right) ** 2), axis=0)


def _skin(body: Array) -> Array:
    """The voxels of its two outer layers. They shield the rest."""
    return np.flatnonzero(body & ~ndimage.binary_erosion(body, iterations=2))


def _misfit(body: Array, scans: list[_Scan]) -> float:
    if not body.any():
        return len(scans)
    lags = scans[0].lags(skin := _skin(body), skin)
    return sum(scan.misfit(skin, lags) for scan in scans)


def _gains(skin: Array, near: Array, scans: list[_Scan]) -> Array:
    lags = scans[0].lags(skin, np.append(skin, near))
    return np.sum([scan.gains(skin, near, lags) for scan in scans], axis=0)


def _improved(body: Array, scans: list[_Scan], anywhere: bool = False) -> Array:
    """Voxels join next to the metal, or else `anywhere`, as wires."""
    most = WIRES if anywhere else CHANGES
    now, count = _misfit(body, scans), most
    for _ in range(ROUNDS):
        skin = _skin(body)
        near = np.flatnonzero((ndimage.binary_dilation(body) | anywhere) & ~body)
        gains = np.zeros(body.shape)
        gains.flat[np.append(skin, near)] = _gains(skin, near, scans)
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


def _searches(first: Array, discs: list[Array], scans: list[_Scan]) -> list[Callable[[], Array]]:
    """From the `first` body, and then from other starts, since each may end in a local minimum."""

    def from_low_to_high(body: Array) -> Array:
        for count in [*range(2, len(scans) + 1), len(scans)]:
            body = _shaken(body, scans[:count])
        return body

    # An outline cannot be drawn through a resonance into a deep hollow. Single wires need not be.
    def wires(own: list[_Scan]) -> Array:
        return _improved(np.zeros_like(first), own, anywhere=True)

    return [
        partial(from_low_to_high, first),
        lambda: _shaken(wires(scans), scans),
        lambda: from_low_to_high(wires(scans[:1])),
        lambda: _shaken(wires(scans[-1:]), scans),
        *(partial(_shaken, disc, scans) for disc in discs[:OTHER_DISCS]),
    ]


def _without_spurs(body: Array, scans: list[_Scan]) -> Array:
    """An instrument's error is partly fitted by single voxels that stick out of the outline."""
    trials = (ndimage.binary_opening(body, np.ones((n, n))) for n in (3, 2))
    most = (1 + SPURS) * _misfit(body, scans)
    return next((trial for trial in trials if _misfit(trial, scans) < most), body)


def conductor(stages: Stages, insist: bool = False) -> Image | None:
    """The best image that is all metal. Unless it is to `insist`, None if no disc of metal leads to
    anything like the data."""
    frequencies = stages.frequencies
    lowest, data = _Scan(frequencies[0]), frequencies[0]
    points = data.grid.points()
    brightness = focus(data.field, data.survey, data.k, points, far=True)
    centre = np.average(points, axis=0, weights=brightness**4)
    away = np.linalg.norm(points - centre, axis=1).reshape(data.grid.shape) / data.grid.spacing
    bodies = [away <= radius for radius in np.linspace(1, min(data.grid.shape) / 2, DISCS)]
    misfits = [_misfit(body, [lowest]) for body in bodies]
    if min(misfits) > LIKE_METAL[0] ** 2 and not insist:
        return None
    body = _improved(bodies[int(np.argmin(misfits))], [lowest])
    if _misfit(body, [lowest]) > LIKE_METAL[1] ** 2 and not insist:
        return None
    scans = [lowest, *(_Scan(frequencies[n]) for n in evenly(len(frequencies), FREQUENCIES)[1:])]
    searches = _searches(body, [bodies[n] for n in np.argsort(misfits)[1:]], scans)
    outlines: list[Array] = []
    for some in (searches[:2], searches[2:]):
        outlines += threaded_map(lambda search: search(), some)
        body = min(outlines, key=partial(_misfit, scans=scans))
        if _misfit(body, scans) / len(scans) < GOOD_FIT**2:
            break
    # With an outline in hand the instrument's gains can be told, and then the outline again.
    if (calibrated := [scan.calibrated(body) for scan in scans]) != scans:
        body = _shaken(body, calibrated)
    body = _without_spurs(body, calibrated)
    body = body & stages.problem.unknowns.free[: body.size].reshape(body.shape)
    model = Model.of(np.zeros(body.size), conductor=body.ravel())
    return Image(model, float(np.sqrt(_misfit(body, scans) / len(scans))), np.flatnonzero(body))
