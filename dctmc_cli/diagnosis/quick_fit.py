"""A quick fit of one frequency: a sample of the pairs, coarse voxels, and an explicit Jacobian.

The model is g_d·f_s·Φ(t·ψ)/t at the wavenumber k. Beside the image ψ, any of t, k and the gains
may be free. With the data's scale 1/t written this way, the model is nearly linear in t, and
smooth through the Born limit t = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import linalg

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.inverse.descent.damping import Trial, damped_step
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.polarizability import polarizability, polarizability_slope
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.numerics.linalg import distinct
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.operator.matrices import Coupled, Matrices
from dctmc_cli.problem.stopping import Progress, Stopping

Parameter = Literal["scale", "wavenumber", "attenuation", "gains", "absorption"]

#: The voxels of a quick fit: usually up to the first count, and the second if the waves need more.
USUAL_VOXELS, MOST_VOXELS = 500, 1300
#: kh of the coarsest voxels that still carry a wave.
COARSEST = 1.45
#: The pairs of a quick fit, for each of its voxels and at least.
PAIRS_A_VOXEL, FEWEST_PAIRS = 1.6, 900
#: The share of the pairs that only judge the fit.
HELD_OUT = 0.2
ATTEMPTS, FIRST_DAMPING = 4, 0.3
#: The columns of the other parameters are 1/FREER times as long as the image's, and so are damped
#: far less.
FREER = 0.03
#: A step's gain is the share of the misfit that it removes.
STOPPING = Stopping(steps=14, gain=0.08, idle=2, patient=True)
#: Above a misfit of LOST, one idle step ends the fit, unless it is the first.
LOST = 0.3


@dataclass(frozen=True, eq=False)
class Scan:
    """Φ (detectors, sources) at the wavenumber k, NaN where not measured, and a grid."""

    field: Array
    survey: Survey
    k: complex
    grid: Grid

    def coarse_grid(self) -> Grid | None:
        """None if the region is too many wavelengths wide for a quick fit."""
        grid = self.grid
        factor = (grid.size / USUAL_VOXELS) ** (1 / grid.ndim)
        factor = max(1, min(factor, COARSEST / abs(self.k * grid.spacing)))
        shape = tuple(max(1, round(n / factor)) for n in grid.shape)
        coarse = Grid(shape, factor * grid.spacing, grid.center)
        return coarse if coarse.size <= MOST_VOXELS else None

    def thinned(self, pairs: float) -> "Scan":
        """With about `pairs` pairs, of seeded transducers that hold data."""
        measured, random = ~np.isnan(self.field), np.random.default_rng(0)
        sides = zip(self.survey.order, (measured, measured.T), strict=True)
        live = [random.permutation(order[rows[order].any(axis=1)]) for order, rows in sides]
        pairs /= measured[np.ix_(*live)].mean()
        side = max(np.sqrt(pairs), pairs / min(map(len, live)))
        detectors, sources = (numbers[: int(side)] for numbers in live)
        survey = self.survey.subset(sources, detectors)
        return replace(self, field=self.field[np.ix_(detectors, sources)], survey=survey)


@dataclass(frozen=True, eq=False)
class Fitted:
    """ψ (n,), t, k, and the logarithms (detectors + sources,) of the gains, with their misfit."""

    image: Array
    strength: float
    k: complex
    gains: Array
    misfit: float = 1.0


Step = Trial[tuple[Fitted, Array, Array]]


class QuickFit:
    def __init__(self, scan: Scan, grid: Grid, free: set[Parameter]) -> None:
        self.scan = scan = scan.thinned(max(FEWEST_PAIRS, PAIRS_A_VOXEL * grid.size))
        self.grid, self.free, self.voxels = grid, free, np.arange(grid.size)
        self.pairs = np.nonzero(~np.isnan(scan.field))
        # A pair and its reciprocal are one measurement, and are held out together.
        ends = scan.survey.detectors[self.pairs[0]], scan.survey.sources[self.pairs[1]]
        numbers = distinct(np.hstack([np.maximum(*ends), np.minimum(*ends)]))[1]
        self.unseen = np.random.default_rng(0).random(len(numbers))[numbers] < HELD_OUT
        self.size = float(np.linalg.norm(scan.field[self.pairs][~self.unseen])) or 1.0
        self.data = scan.field[self.pairs] / self.size
        self._medium: tuple[complex, Array, Matrices, Coupled] | None = None

    def _rows(self, k: complex) -> tuple[Array, Matrices, Coupled]:
        """A above Bᵀ/‖Φ‖, the matrices that they are from, and Γ."""
        if self._medium is None or self._medium[0] != k:
            own = ForwardOperator(self.grid, self.scan.survey, np.array(k)).matrices()
            voxels = self.voxels
            rows = np.vstack([own.detector_rows(voxels), own.source_rows(voxels) / self.size])
            self._medium = k, np.nan_to_num(rows), own, own.interaction(voxels)
        return self._medium[1:]

    def _model(self, at: Fitted) -> tuple[Array, Array]:
        """The model (pairs,), and the fields (transducers, n) whose products are its derivative."""
        (rows, matrices, gamma), split = self._rows(at.k), len(self.scan.field)
        s, chi = matrices.self_term, at.strength * at.image
        alpha, size = polarizability(chi, s), np.abs(rows).max(axis=1, keepdims=True)
        fields, rows = rows / size, rows * np.exp(at.gains)[:, None]
        if chi.any():
            scatterer = matrices.scatterer(
                gamma, alpha.astype(np.complex64), len(rows), SINGLE_PRECISION_TOLERANCE
            )
            fields = scatterer.total(fields.astype(np.complex64))
        fields = fields * size * np.exp(at.gains)[:, None]
        model = rows[:split] @ (at.image / (1 - s * chi) * fields[split:]).T
        fields[split:] *= polarizability_slope(chi, s)
        return model[self.pairs], fields

    def _jacobian(self, at: Fitted, model: Array, fields: Array) -> list[Array]:
        """Blocks (pairs, ·) of columns: Re ψ, Im ψ, t, Re k, Im k, Re and Im of the gains."""
        detector, source = self.pairs[0], self.pairs[1] + len(self.scan.field)
        image, none = fields[detector] * fields[source], np.empty((len(model), 0))
        scale = wave = gains = none
        if at.image.any():
            scale = (image @ at.image - model)[:, None] / at.strength
            if self.free & {"wavenumber", "attenuation"}:
                step = 1e-3 / (self.grid.spacing * max(self.grid.shape))
                wave = (self._model(replace(at, k=at.k + step))[0] - model)[:, None] / step
            if "gains" in self.free:
                unit = np.eye(len(at.gains))
                gains = (unit[detector] + unit[source]) * model[:, None]
        blocks: list[tuple[Parameter, Array, complex]] = [
            ("absorption", image, 1j),
            ("scale", scale, 1),
            ("wavenumber", wave, 1),
            ("attenuation", wave, 1j),
            ("gains", gains, 1),
            ("gains", gains, 1j),
        ]
        return [image, *(turn * b if name in self.free else none for name, b, turn in blocks)]

    def _moved(self, at: Fitted, changes: list[Array]) -> Fitted:
        real, imaginary, strength, k, loss, size, phase = (c if len(c) else 0 for c in changes)
        k = at.k + np.sum(k) + 1j * np.sum(loss)
        return Fitted(
            at.image + real + 1j * imaginary,
            at.strength + float(np.sum(strength)),
            complex(k.real, max(k.imag, 0)),
            at.gains + size + 1j * phase,
        )

    def _weakened(self, at: Fitted) -> Fitted:
        """With a free scale, the first image is taken to add a third of a radian to the wave."""
        along = np.abs(at.image).reshape(self.grid.shape).sum(axis=0).max()
        return replace(at, strength=0.3 / (2 * np.pi * abs(at.k) * self.grid.spacing * along))

    def _steps_from(self, at: Fitted, model: Array, fields: Array) -> Callable[[float], Step]:
        blocks, seen = self._jacobian(at, model, fields), ~self.unseen
        # Each block is scaled as a whole, so that the damping is a prior on the image.
        sizes = [np.linalg.norm(b) / np.sqrt(b.shape[1] or 1) or 1 for b in blocks]
        sizes[2:] = [FREER * size for size in sizes[2:]]
        columns = np.hstack([b[seen] / size for b, size in zip(blocks, sizes, strict=True)])
        matrix, residual = np.vstack([columns.real, columns.imag]), (self.data - model)[seen]
        normal, downhill = matrix.T @ matrix, matrix.T @ np.append(residual.real, residual.imag)

        def step(damping: float) -> Step:
            damping = max(damping, SINGLE_PRECISION_TOLERANCE)
            change = linalg.cho_solve(
                linalg.cho_factor(normal + damping * np.eye(len(normal))), downhill
            )
            parts = np.split(change, np.cumsum([b.shape[1] for b in blocks])[:-1])
            new = self._moved(at, [p / size for p, size in zip(parts, sizes, strict=True)])
            if "scale" in self.free and not at.image.any():
                new = self._weakened(new)
            model, fields = self._model(new)
            new = replace(new, misfit=float(np.linalg.norm((self.data - model)[seen])))
            gain = float(change @ (2 * downhill - normal @ change))
            return Trial((new, model, fields), new.misfit**2, gain, gain / (change @ change))

        return step

    def fit(self, goal: float, steps: int = STOPPING.steps, start: Array | None = None) -> Fitted:
        """Levenberg-Marquardt steps from an empty image or a `start`, to a stall or the `goal`.

        The misfit is that of the pairs which it has not seen: a model with more freedom than there
        are data fits those that it has.
        """
        gains = np.zeros(sum(self.scan.field.shape), complex)
        image = np.zeros(self.grid.size, complex) if start is None else start
        at = Fitted(image, 1.0, self.scan.k, gains)
        (model, fields), damping, progress = self._model(at), FIRST_DAMPING, Progress()
        at = replace(at, misfit=float(np.linalg.norm((self.data - model)[~self.unseen])))
        while not progress.done and at.misfit > goal:
            step = self._steps_from(at, model, fields)
            trial, damping = damped_step(step, at.misfit**2, damping, ATTEMPTS)
            if trial is None:
                break
            before, (at, model, fields) = at.misfit, trial.point
            idle = 1 if at.misfit >= LOST and progress.steps else STOPPING.idle
            rule = replace(STOPPING, steps=steps, idle=idle)
            progress = rule.stepped(progress, trial.value, 1 - at.misfit / before)
        left, whole = (np.linalg.norm(own[self.unseen]) for own in (self.data - model, self.data))
        return replace(at, misfit=max(at.misfit, float(left / (whole or 1))))
