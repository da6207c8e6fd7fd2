"""The instrument's own part in the data: total[f, d, s] = g[f, d]·h[f, s]·(G₀ + Φ).

G₀ is taken at the true positions and wave speed, which may differ from the stated ones. A shift and
a turn of the whole array cannot be told from the image's own, nor its scale from the wave speed.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import thin_svd

Part = Literal["gains", "positions", "wave-speed"]

#: Before the data speak, a position is good to this many wavelengths.
PLACEMENT = 0.1
#: A sample of so many pairs, over all frequencies, fixes the calibration as well as all of them.
PAIRS = 70_000
STEPS = 3
#: Up to so many unknowns, a step is solved by a factorization.
DENSE_UNKNOWNS = 4000


def direct_fields(survey: Survey, wavenumbers: Array) -> Array:
    """G₀ (frequencies, detectors, sources), NaN where a detector sits on a source."""
    return np.array([survey.direct(complex(k)) for k in wavenumbers])


@dataclass(frozen=True, eq=False)
class Calibration:
    """g (frequencies, detectors), h (frequencies, sources), and the true survey and wavenumbers."""

    detector_gains: Array
    source_gains: Array
    survey: Survey
    wavenumbers: Array
    fitted: tuple[Part, ...] = ()

    @classmethod
    def nominal(cls, data: Measurements) -> "Calibration":
        frequencies, *counts = data.scattered.shape
        ones = [np.ones((frequencies, count), complex) for count in counts]
        return cls(ones[0], ones[1], data.survey, data.wavenumbers)

    @property
    def gains(self) -> Array:
        return self.detector_gains[:, :, None] * self.source_gains[:, None, :]

    def speed_ratio(self, data: Measurements) -> float:
        """The fitted wave speed over the stated one."""
        return float(data.wavenumbers[0].real / self.wavenumbers[0].real)

    def applied(self, data: Measurements) -> Measurements:
        """What a perfect instrument at the true positions would have measured."""
        total = data.scattered + direct_fields(data.survey, data.wavenumbers)
        with np.errstate(invalid="ignore"):
            field = total / self.gains - direct_fields(self.survey, self.wavenumbers)
        return Measurements(self.survey, self.wavenumbers, field)


def best_gains(data: Array, model: Array, rounds: int = 8) -> tuple[Array, Array]:
    """g (detectors,) and h (sources,) with the least ‖data − g·model·h‖. Gaps are zero in both."""
    product, power = model.conj() * data, np.abs(model) ** 2
    tiny, h = 1e-12 * power.max(initial=0) + 1e-300, np.ones(data.shape[1], complex)
    for _ in range(rounds):
        g = (product @ h.conj() + tiny) / (power @ np.abs(h) ** 2 + tiny)
        h = (g.conj() @ product + tiny) / (np.abs(g) ** 2 @ power + tiny)
    return g, h


def rough_gains(data: Array, model: Array) -> tuple[Array, Array]:
    """The same from any start. Descent alone can leave a whole turn of phase around a ring."""
    phasors = np.sign(data * model.conj())
    rows, columns = (np.sqrt(np.abs(phasors).sum(axis=axis) + 1) for axis in (1, 0))
    left, _, right = thin_svd(phasors / np.outer(rows, columns))
    turns = np.exp(1j * np.angle(left[:, 0])), np.exp(1j * np.angle(right[0]))
    size = np.linalg.norm(data) / (np.linalg.norm(model) or 1) or 1
    g, h = best_gains(data, size * model * np.outer(*turns), 30)
    return g * turns[0], size * h * turns[1]


def _rigid_motions(points: Array, scaling: bool) -> Array:
    """An orthonormal basis (count·ndim, ·) of the points' shifts, turns and perhaps scaling."""
    arms, axes = points - points.mean(axis=0), np.eye(points.shape[1])
    motions = [*[arms] * scaling, *(np.broadcast_to(axis, arms.shape) for axis in axes)]
    for i, j in zip(*np.triu_indices(len(axes), 1), strict=True):
        motions.append(np.outer(arms[:, i], axes[j]) - np.outer(arms[:, j], axes[i]))
    return linalg.orth(np.column_stack([m.ravel() / (np.linalg.norm(m) or 1) for m in motions]))


class Refit:
    """Gauss-Newton steps on the calibration, with what the target does to each pair held.

    `total` is as measured, NaN at the pairs to leave out, and `effect` is 1 + Φ/G₀. Each wave
    is taken to arrive along its ray, which slows the steps a little but does not move their end.
    """

    def __init__(
        self, nominal: Measurements, total: Array, effect: Array, hold_scale: bool
    ) -> None:
        self.hold_scale = hold_scale
        self.nominal, survey = nominal, nominal.survey
        usable = np.flatnonzero(np.isfinite(total * effect))
        chosen = np.sort(np.random.default_rng(0).permutation(usable)[:PAIRS])
        self.pairs = _, d, s = np.unravel_index(chosen, total.shape)
        self.total, self.effect = total[self.pairs], effect[self.pairs]
        self.placed = survey.emitters.length_power
        own_sources = self.placed and not survey.monostatic
        self.points = np.vstack([survey.detectors, *[survey.sources] * own_sources])
        self.ends = d, s + len(survey.detectors) * own_sources
        self.unit = 1 / nominal.wavenumbers.real.max()

    def _points(self, at: Calibration) -> Array:
        return np.vstack([at.survey.detectors, at.survey.sources])[: len(self.points)]

    def _weighted(self, at: Calibration) -> tuple[Array, Array]:
        """The model and the residual (pairs,), over each frequency's RMS and its gains."""
        model = direct_fields(at.survey, at.wavenumbers)[self.pairs] * self.effect
        f = self.pairs[0]
        size = np.sqrt(np.bincount(f, np.abs(model) ** 2) / np.maximum(np.bincount(f), 1))[f]
        return model / size, (self.total / at.gains[self.pairs] - model) / size

    def misfit(self, at: Calibration) -> float:
        return float(np.sqrt(np.mean(np.abs(self._weighted(at)[1]) ** 2)))

    def _jacobian(self, at: Calibration, parts: tuple[Part, ...]) -> sparse.csr_array:
        """Of the model's logarithm, by log|gain|, its phase, position·k and log k."""
        (f, d, s), survey = self.pairs, at.survey
        counts = at.detector_gains.size, at.source_gains.size
        k, gains = at.wavenumbers[f], sum(counts)
        if not self.placed:
            along = survey.sources[s]
            path, slope = np.sum(along * survey.detectors[d], axis=1), 1j * k
        else:
            path = np.linalg.norm(survey.detectors[d] - survey.sources[s], axis=1)
            along = (survey.detectors[d] - survey.sources[s]) / path[:, None]
            slope = 1j * k - (survey.ndim - 1) / (2 * path)
        entries: list[tuple[Array, Array]] = []
        if "gains" in parts:
            places = f * len(survey.detectors) + d, counts[0] + f * len(survey.sources) + s
            entries += [(p + n * gains, 1j**n + 0 * k) for p in places for n in (0, 1)]
        if "positions" in parts:
            for end, sign in zip(self.ends, (1, -1)[: 1 + self.placed], strict=False):
                first, change = 2 * gains + survey.ndim * end, sign * self.unit * slope
                entries += [(first + n, change * along[:, n]) for n in range(survey.ndim)]
        width = 2 * gains + self.points.size + 1
        if "wave-speed" in parts:
            entries.append((np.full(len(f), width - 1), 1j * k * path))
        columns, values = (np.concatenate(side) for side in zip(*entries, strict=True))
        rows = np.tile(np.arange(len(f)), len(entries))
        return sparse.csr_array((values, (rows, columns)), shape=(len(f), width))

    def _step(self, at: Calibration, parts: tuple[Part, ...]) -> Calibration:
        model, residual = self._weighted(at)
        jacobian = sparse.diags_array(model) @ self._jacobian(at, parts)
        normal, downhill = (jacobian.conj().T @ jacobian).real, (jacobian.conj().T @ residual).real
        variance, moves = np.mean(np.abs(residual) ** 2) / 2, slice(-1 - self.points.size, -1)
        away = (self._points(at) - self.points).ravel() / self.unit
        damping = np.full(len(downhill), 1e-6)
        damping[moves] += variance / (2 * np.pi * PLACEMENT) ** 2
        downhill[moves] -= damping[moves] * away
        rigid = np.zeros(
            (len(downhill), (basis := _rigid_motions(self.points, self.hold_scale)).shape[1])
        )
        rigid[moves] = basis * np.sqrt(10 * normal.diagonal()[moves].max())
        normal = normal + sparse.diags_array(damping)
        if not np.isfinite(normal.data).all():
            raise linalg.LinAlgError("the gains have run away")
        if len(downhill) <= DENSE_UNKNOWNS:
            change = linalg.cho_solve(
                linalg.cho_factor(normal.toarray() + rigid @ rigid.T), downhill
            )
        else:
            thin = sparse.linalg.aslinearoperator(rigid)
            system = sparse.linalg.aslinearoperator(normal) + thin @ thin.T
            change = cg(
                system, downhill, M=sparse.diags_array(1 / normal.diagonal()), maxiter=1000
            )[0]
        size, phase = np.split(change[: moves.start], 2)
        g, h = np.split(np.exp(size.clip(-10, 10) + 1j * phase), [at.detector_gains.size])
        points = self._points(at) + self.unit * change[moves].reshape(self.points.shape)
        detectors, sources = np.split(points, [len(at.survey.detectors)])
        if not len(sources):
            sources = detectors if self.placed else at.survey.sources
        return Calibration(
            at.detector_gains * g.reshape(at.detector_gains.shape),
            at.source_gains * h.reshape(at.source_gains.shape),
            replace(at.survey, sources=sources, detectors=detectors),
            at.wavenumbers * (1 + change[-1]),
            parts,
        )

    def fit(self, at: Calibration, parts: tuple[Part, ...]) -> Calibration:
        """From `at`. What is not among the `parts` goes back to its stated value."""
        if "positions" not in parts:
            at = replace(at, survey=self.nominal.survey)
        if "wave-speed" not in parts:
            at = replace(at, wavenumbers=self.nominal.wavenumbers)
        for _ in range(STEPS):
            at = self._step(at, parts)
        return at
