"""A model of the lowest frequency that is cheap enough for hundreds of descents.

It has a few hundred voxels, and a body whose contrast ε − 1 = c·x has one sign and one loss angle:
x ≥ 0 and c = ±cos θ + i·sin θ. So most voxels are exactly empty, and a solve is one small LU.

A descent begins with T-matrix completion. The currents J may break the equation J = c·x·u by w,
and the least ‖w/(1 + βx)‖² that fits the data is minimised. With the detectors' total fields ã and
the residual r, that is rᴴ(ã·diag(1 + βx)²·ãᴴ + floor)⁻¹r. The weight frees the currents where the
body is strong. It is that of the contraction integral equation (Zhong, Lambert, Lesselier and
Chen, 2016).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.resampling import resampled
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

#: A wave inside the body needs INNER_SAMPLING voxels to its wavelength. Two would be Nyquist's.
INNER_SAMPLING = 3
#: At most TRANSDUCERS sources and as many detectors are used. The model's fields have fewer modes.
TRANSDUCERS = 40
#: β, and the floor relative to ‖A‖².
CONTRACTION, FLOOR = 3.0, 1e-3
#: A step is tried ATTEMPTS times. The damping starts at DAMPING times the mean diagonal of JᴴJ.
ATTEMPTS, DAMPING = 4, 0.03
#: The total variation's corner is rounded off at CORNER·max(x).
CORNER = 0.1
#: A descent ends at a step that lowers its objective by less than the share SETTLED.
SETTLED = 0.01
#: A body with no x over ERASED has been erased by the prior.
ERASED = 0.02
#: The range of θ under each constraint. A body that absorbs more than that skips no cycle.
LOSS_ANGLES = {"transparent": (0.0, 0.0), "passive": (0.0, 1.2), "none": (-1.2, 1.2)}


class Phase(NamedTuple):
    """At most `steps` steps, of completion or on the plain misfit m.

    Each minimises log(objective) + 2·log(total variation)/(1/`weight` + m²/`cap`). Without the cap,
    the prior would erase a start that is still far from the data.
    """

    completes: bool
    steps: int
    weight: float
    cap: float


@dataclass(frozen=True, eq=False)
class Body:
    """ε − 1 = unit·size, with `size` in the coarse grid's shape and |`unit`| = 1.

    With any other modulus, a descent could escape its prior by trading size for loss. Unless the
    body is `mixed`, a descent keeps its size from falling below zero.
    """

    size: Array
    unit: complex
    misfit: float = 1.0
    mixed: bool = False

    @property
    def contrast(self) -> Array:
        return self.unit * self.size

    @property
    def sign(self) -> int:
        return -1 if self.unit.real < 0 else 1

    @property
    def roughness(self) -> float:
        """The total variation of the contrast."""
        return float(_slopes(self.size, 0).sum())


class _Fit(NamedTuple):
    """The objective's `value` and the plain `misfit`, with the Jacobian's factors: ã whitened
    (detectors, N), and the fields (N, sources). `pull` (N, sources) is ãᴴ·Q⁻¹·r."""

    value: float
    misfit: float
    seen: Array
    lit: Array
    pull: Array
    #: What completion's weights add to the fields in the derivative by x.
    slack: Array | float = 0.0


def has_coarse_model(problem: Problem) -> bool:
    """Whether the scan is one of Φ = A T B in 2D, with the complex field."""
    scalar = problem.medium.scalar and problem.operator.survey.has_matrix
    return problem.grid.ndim == 2 and scalar and problem.loss.linear


def _jumps(size: Array) -> tuple[Array, Array]:
    """Along each axis, with empty voxels all around: (n + 1, m + 1) each."""
    padded = np.zeros(np.add(size.shape, 2))
    padded[1:-1, 1:-1] = size
    return padded[1:, :-1] - padded[:-1, :-1], padded[:-1, 1:] - padded[:-1, :-1]


def _slopes(size: Array, corner: float) -> Array:
    x, y = _jumps(size)
    return np.sqrt(x**2 + y**2 + corner**2)


def _band_limited_kernel(data: FrequencyData, grid: Grid) -> Array:
    """The field (N, N) of a unit current in each voxel, without the waves that the grid aliases.

    At a few voxels to a wavelength, those would falsify the wave speed inside a strong body.
    """
    factor, lags = 4, 2 * max(grid.shape)
    fine = Grid((factor * lags + 1,) * 2, grid.spacing / factor, (0.0, 0.0))
    points = fine.points()
    kernel = data.background.green(points[:1], points)[0] * fine.voxel_volume
    kernel[0] = data.background.self_term(fine)
    kernel = fft.idctn(fft.dctn(kernel.reshape(fine.shape), 1)[: lags + 1, : lags + 1], 1)
    apart = (np.abs(np.subtract.outer(own, own)) for own in grid.indices(np.arange(grid.size)).T)
    return (kernel / (4 * np.pi)).astype(np.complex64)[tuple(apart)]


class CoarseModel:
    """The lowest frequency on a 2D `grid`. Its `field` is Φ/‖Φ‖, without the held-out data."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        data, unknowns, voxels = problem.frequencies[0], problem.unknowns, np.arange(grid.size)
        self.problem, self.grid, self.kh = problem, grid, data.k.real * grid.spacing
        detectors, sources = (evenly(n, TRANSDUCERS) for n in data.mask.shape)
        survey, pairs = data.survey.subset(sources, detectors), np.ix_(detectors, sources)
        self._mask = (data.mask & ~data.held_out)[pairs]
        field = self._mask * data.field[pairs]
        seen = np.nan_to_num(survey.detector_rows(data.background, grid, voxels)) / (4 * np.pi)
        lit = np.nan_to_num(survey.source_rows(data.background, grid, voxels))
        size, gain = np.linalg.norm(field), np.linalg.norm(seen, 2)
        self.field = (field / size).astype(np.complex64)
        self._incident = np.hstack([seen.T / gain, lit.T * gain / size]).astype(np.complex64)
        self._kernel = _band_limited_kernel(data, grid)
        self._known = self.shrunk(unknowns.blank()).ravel()
        self._free = self.shrunk(unknowns.free[: unknowns.size] / (4 * np.pi)).ravel() > 0.5
        densest = (2 * np.pi / (INNER_SAMPLING * self.kh)) ** 2 - 1
        #: The largest size of a body, for each sign of its contrast.
        self.largest = {
            1: min(densest, 4 * np.pi * unknowns.constraint.upper),
            -1: min(1.0, -4 * np.pi * unknowns.constraint.lower),
        }
        #: The least and the largest θ.
        self._loss = LOSS_ANGLES[unknowns.constraint.kind]

    def shrunk(self, chi: Array) -> Array:
        """ε − 1 in the coarse grid's shape, from χ (N,) on the problem's."""
        own = self.problem.grid
        return resampled(
            4 * np.pi * chi.reshape(own.shape), own.steps, np.array(own.center), self.grid
        )

    def enlarged(self, body: Body) -> Array:
        """χ (N,) on the problem's grid."""
        grid, problem = self.grid, self.problem
        values = resampled(
            body.contrast, grid.steps, np.array(grid.center), problem.grid, smooth=True
        )
        return problem.unknowns.allowed(values.ravel() / (4 * np.pi))

    def best_places(self, size: Array, count: int) -> list[tuple[Array, Array]]:
        """The `count` shifts of a lossless body that fit best, as its sizes with their Φ.

        Its T-matrix is the same wherever it lies, so all the shifts take one solve.
        """
        detectors, on = len(self.field), np.flatnonzero(size)
        contrast, places = size.flat[on].astype(np.complex64), self.grid.indices(on)
        system = np.diag(1 / contrast) - self._kernel[np.ix_(on, on)]
        shifts = np.argwhere(np.ones(self.grid.shape - np.ptp(places, axis=0))) - places.min(axis=0)
        voxels = on + (shifts @ [self.grid.shape[1], 1])[:, None]
        seen, lit = np.split(self._incident[voxels], [detectors], axis=2)
        fields = self._mask * (seen.mT @ (np.linalg.inv(system) @ lit))
        best = np.argsort(np.linalg.norm(self.field - fields, axis=(1, 2)))[:count]
        return [
            (self.grid.image(voxels[n], size.flat[on]).reshape(size.shape), fields[n]) for n in best
        ]

    def _fit(self, body: Body, floor: float | None) -> _Fit:
        size, count, mask = body.size.ravel(), len(self.field), self._mask
        contrast = (self._known + body.unit * size).astype(np.complex64)
        on = np.flatnonzero(contrast)
        rows = self._kernel[on] * contrast[on, None]
        system = np.eye(len(on), dtype=np.complex64) - rows[:, on].T
        factors = linalg.lu_factor(system, overwrite_a=True, check_finite=False)

        def total(fields: Array) -> Array:
            return fields + rows.T @ linalg.lu_solve(factors, fields[on], check_finite=False)

        fields = total(self._incident)
        seen, lit = fields[:, :count].T, fields[:, count:]
        residual = self.field - mask * (self._incident[:, :count].T @ (contrast[:, None] * lit))
        misfit = float(np.linalg.norm(residual))
        if floor is None:
            return _Fit(misfit**2, misfit, seen, lit, seen.conj().T @ residual)
        freedom = (1 + CONTRACTION * np.abs(size[:, None])).astype(np.float32)
        spread = (freedom * seen.T).astype(complex)
        covariance = spread.T @ spread.conj() + floor * np.eye(count)
        # Each source has its own gaps, which get a row and a column of the identity.
        own = np.where(mask.T[:, :, None] & mask.T[:, None], covariance, np.eye(count))
        solved = np.linalg.solve(own, residual.T[..., None])[..., 0].T.astype(np.complex64)
        pull = seen.conj().T @ solved
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.complex64)
        completed = lit + total(self._kernel @ (freedom**2 * pull))
        value = float(np.vdot(residual, solved).real)
        slack = CONTRACTION * np.where(size[:, None] < 0, -freedom, freedom) * pull
        return _Fit(value, misfit, whitening @ seen, completed, pull, slack)

    def _normal_equations(
        self, body: Body, fit: _Fit, weights: Array
    ) -> tuple[Array, Array, Array, float]:
        """The voxels (n,) that may move; their matrix and right side, with the prior's `weights` on
        the squared jumps; and the mean diagonal of JᴴJ."""
        lit, (x, y) = body.unit * fit.lit + fit.slack, _jumps(body.size)
        smoothing = np.diff(weights * x, axis=0)[:, 1:] + np.diff(weights * y, axis=1)[1:]
        downhill = np.sum(fit.pull * lit.conj(), axis=1).real + smoothing.ravel()
        free = np.flatnonzero(self._free & ((body.size.ravel() > 0) | (downhill > 0) | body.mixed))
        seen, lit = fit.seen[:, free], lit[free]
        matrix = ((seen.conj().T @ seen) * (lit.conj() @ lit.T)).real * np.float32(
            self._mask.mean()
        )
        typical = float(np.trace(matrix)) / max(len(free), 1)
        ahead = weights[1:, 1:].ravel()
        behind = (weights[:-1, 1:] + weights[1:, :-1]).ravel()
        matrix[np.diag_indices(len(free))] += (2 * ahead + behind)[free]
        place = np.full(np.add(self.grid.shape, 1), -1)
        place[tuple(self.grid.indices(free).T)] = np.arange(len(free))
        for neighbours in place[1:, :-1], place[:-1, 1:]:
            others = neighbours.ravel()[free]
            linked = np.flatnonzero(others >= 0)
            matrix[linked, others[linked]] -= ahead[free[linked]]
            matrix[others[linked], linked] -= ahead[free[linked]]
        return free, matrix, downhill[free].astype(np.float32), typical

    def _turn(self, body: Body, fit: _Fit) -> float:
        """Gauss-Newton's step in θ, whose effect is nearly orthogonal to that of x."""
        slope = 1j * body.sign * body.unit
        currents = (slope * body.size.reshape(-1, 1) * fit.lit).astype(np.complex64)
        curvature = np.linalg.norm(fit.seen @ currents) ** 2
        return float(np.vdot(currents, fit.pull).real / (curvature or 1))

    def descended(self, body: Body, phase: Phase) -> Body:
        """By Levenberg-Marquardt steps."""
        sign, damping = body.sign, DAMPING
        limits = -self.largest[-sign] * body.mixed, self.largest[sign]
        body = replace(body, size=np.clip(body.size, *limits) * self._free.reshape(body.size.shape))
        floor = FLOOR * (1 + CONTRACTION * body.size.max()) ** 2 if phase.completes else None
        fit = self._fit(body, floor)
        for _ in range(phase.steps):
            if body.size.max() < ERASED:
                break
            corner = CORNER * body.size.max()
            slopes = _slopes(body.size, corner)
            strength = fit.value / (1 / phase.weight + fit.misfit**2 / phase.cap)
            strength /= np.sum(slopes - corner) + corner / CORNER
            free, matrix, downhill, typical = self._normal_equations(body, fit, strength / slopes)
            turn = self._turn(body, fit)
            for _ in range(ATTEMPTS):
                damped = matrix + np.float32(damping * typical) * np.eye(
                    len(free), dtype=np.float32
                )
                factors = linalg.cho_factor(damped.T, overwrite_a=True, check_finite=False)
                step = self.grid.image(
                    free, linalg.cho_solve(factors, downhill, check_finite=False)
                )
                size = np.clip(body.size + step.reshape(self.grid.shape), *limits)
                angle = np.clip(np.arcsin(body.unit.imag) + turn / (1 + damping), *self._loss)
                trial = replace(body, size=size, unit=complex(sign * np.cos(angle), np.sin(angle)))
                new = self._fit(trial, floor)
                gain = fit.value - new.value - 2 * strength * np.sum(_slopes(size, corner) - slopes)
                if gain > 0:
                    break
                damping *= 6
            else:
                break
            settled = gain < SETTLED * fit.value and damping <= DAMPING
            body, fit, damping = trial, new, max(damping / 3, 1e-4)
            if settled:
                break
        return replace(body, misfit=fit.misfit)
