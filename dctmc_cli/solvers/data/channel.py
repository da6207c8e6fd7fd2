"""The data of one frequency, with its dead transducers dropped and its noise measured."""

from functools import cached_property

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.green import self_term
from dctmc_cli.physics.response import Response
from dctmc_cli.physics.survey import Survey
from dctmc_cli.solvers.base import Problem
from dctmc_cli.solvers.data.consistency import (
    leading_span,
    likeness,
    sampled_rows,
    unreachable_part,
)
from dctmc_cli.solvers.data.fill import Filled, fill_missing
from dctmc_cli.solvers.data.noise import (
    matrix_noise,
    noise_ceiling,
    out_of_range_noise,
    reciprocity_noise,
)
from dctmc_cli.solvers.data.phase import TravelTimes, travel_times
from dctmc_cli.solvers.data.side import Side, compress
from dctmc_cli.solvers.unknowns import Unknowns

#: Data whose relative noise is below this are treated as exact.
EXACT_LEVEL = 1e-11
#: The relative misfit that counts as round-off.
EXACT_MISFIT = 1e-9
#: The relative accuracy of exact data.
ROUND_OFF = 1e-15
#: JᴴJ is probed with as many gradients as hold this many voxels, within these limits.
PROBED_VOXELS, PROBES = 40_000, (3, 8)


class Channel:
    """Φ (detectors, sources) at the wavenumber k: `data` is zero where `mask` is False."""

    def __init__(self, problem: Problem, index: int) -> None:
        k = complex(problem.measurements.wavenumbers[index])
        field, survey = problem.measurements.scattered[index], problem.measurements.survey
        if survey.monostatic and np.isnan(field + field.T)[np.triu_indices(len(field), 1)].all():
            # Each pair was measured one way only, and reciprocity gives the other.
            field = np.where(np.isnan(field), field.T, field)
        measured = ~np.isnan(field)
        detectors, sources = measured.any(axis=1), measured.any(axis=0)
        self.survey = Survey(
            survey.sources[sources], survey.detectors[detectors], survey.plane_waves
        )
        self.problem = problem
        self.grid = problem.grid
        self.k = k
        self.kh = k * self.grid.spacing
        self.self_term = self_term(self.kh, self.grid.ndim)
        self._index, self._pairs = index, np.ix_(detectors, sources)
        self.mask = measured[np.ix_(detectors, sources)]
        self.data = np.where(self.mask, field[self._pairs], 0)
        self.count = int(self.mask.sum())
        self.complete = self.count == self.mask.size
        self.energy = float(np.linalg.norm(self.data) ** 2)
        self.rms = float(np.sqrt(self.energy / self.count))
        self.monostatic = self.survey.monostatic

    def select(self, fields: Array) -> Array:
        """This channel's part of an array (frequencies, detectors, sources)."""
        return fields[self._index][self._pairs]

    def detector_rows(self, voxels: Array) -> Array:
        """A (detectors, n)."""
        return self.survey.detector_rows(self.k, self.grid, voxels)

    def source_rows(self, voxels: Array) -> Array:
        """Bᵀ (sources, n)."""
        return self.survey.source_rows(self.k, self.grid, voxels)

    def sides(self, voxels: Array, cut: float) -> tuple[Side, Side]:
        """The singular modes of A and Bᵀ on `voxels`, down to σ/σ₁ = `cut`."""
        detector = compress(self.detector_rows, len(self.survey.detectors), voxels, cut)
        if self.monostatic:
            return detector, detector.rescaled(self.grid.spacing**-self.grid.ndim)
        return detector, compress(self.source_rows, len(self.survey.sources), voxels, cut)

    @cached_property
    def response(self) -> Response:
        """The forward model on the whole grid."""
        problem, wavenumbers = self.problem, self.problem.measurements.wavenumbers
        highest = complex(wavenumbers[np.argmax(wavenumbers.real)])
        return Response(self.grid, self.survey, self.k, highest, problem.backend, problem.medium)

    def forget_response(self) -> None:
        """Free its memory, which dense steps are about to need."""
        vars(self).pop("response", None)

    @cached_property
    def signal(self) -> float:
        """The share of the data's energy that the origin and the free surface leave to explain."""
        problem = self.problem
        if problem.origin is None and problem.medium.immersed:
            return 1.0
        field = self.response(problem.blank(), problem.density, 1e-4)[0]
        left = np.linalg.norm(self.data - self.mask * field) ** 2
        return float(np.clip(left / self.energy, 1e-6, 1))

    @cached_property
    def probes(self) -> Array:
        """Gradients (count, unknowns) at the origin, for white noise. Their covariance is JᴴJ."""
        problem, random = self.problem, np.random.default_rng(0)
        matter, unknowns = (problem.blank(), problem.density), Unknowns(problem)
        pull = self.response(*matter, 1e-2)[1]
        count = int(np.clip(PROBED_VOXELS / self.grid.size, *PROBES))
        noises = random.standard_normal((count, *self.mask.shape, 2)) @ np.array([1, 1j])
        return np.array([unknowns.gradient(*matter, pull(self.mask * z)) for z in noises])

    @cached_property
    def direct(self) -> Array:
        """G₀ (detectors, sources), zero where not measured or infinite."""
        return self.mask * np.nan_to_num(self.survey.direct(self.k))

    @cached_property
    def filled(self) -> Filled | None:
        """Φ without gaps, for the steps that need a whole matrix; None if there is none."""
        if self.complete:
            return Filled(self.data, self.noise or 0.0, self.noise)
        return fill_missing(self.data, self.mask)

    @cached_property
    def noise(self) -> float | None:
        """σ, the RMS noise of one entry: 0 for exact data, None if the data do not show it."""
        if self.problem.noise_level is not None:
            sigma: float | None = self.problem.noise_level * self.rms
        else:
            sigma = self._estimate_noise()
        return 0.0 if sigma is not None and sigma < EXACT_LEVEL * self.rms else sigma

    def _estimate_noise(self) -> float | None:
        if self.complete:
            sigma = matrix_noise(self.data)
        else:
            sigma = self.filled.noise if self.filled else None
        if sigma is None and self.monostatic:
            sigma = reciprocity_noise(self.data, self.mask)
        if sigma is not None or not self.problem.medium.immersed:
            return sigma
        axis, cut = int(np.argmax(self.data.shape)), 1e-5
        basis = leading_span(sampled_rows(self.grid, self.survey, self.k)[axis], cut)
        if basis is None:
            return None
        sigma = out_of_range_noise(
            np.moveaxis(self.data, axis, 0), np.moveaxis(self.mask, axis, 0), basis
        )
        # Below this the estimate measures the truncation of the range, not the data.
        return sigma if sigma is not None and sigma > 10 * cut * self.rms else None

    @cached_property
    def travel_times(self) -> TravelTimes | None:
        """None where the waves gain too little phase to skip a cycle, have no room to, or bend."""
        if self.kh.real * max(self.grid.shape) < 2 * np.pi or not self.problem.medium.immersed:
            return None
        return travel_times(self.data, self.mask, self.survey, self.k, self.grid)

    @cached_property
    def instrument_error(self) -> float:
        """The relative size of what no target could cause, if that is not just white noise."""
        if not self.problem.medium.immersed:
            return 0.0
        part = unreachable_part(self.data, self.mask, *sampled_rows(self.grid, self.survey, self.k))
        if part is None:
            return 0.0
        size = float(np.linalg.norm(part) / np.sqrt(self.energy))
        # The fit's own truncation leaves a little, too.
        coloured = likeness(part, self.mask, self.survey.detectors) > 0.2
        return size if coloured and size > 3e-3 else 0.0

    @cached_property
    def ceiling(self) -> float:
        """An upper bound on the relative noise."""
        if self.noise is not None or not self.complete:
            return 1.0 if self.noise is None else self.level
        return min(1.0, noise_ceiling(self.data) / self.rms)

    @property
    def level(self) -> float:
        """The noise relative to the data, 0 where none shows."""
        return (self.noise or 0.0) / self.rms


def channels_of(problem: Problem) -> list[Channel]:
    """The frequencies that hold any signal, from low to high."""
    measurements = problem.measurements
    return [
        Channel(problem, index)
        for index in np.argsort(measurements.wavenumbers.real, kind="stable")
        if np.nan_to_num(measurements.scattered[index]).any()
    ]


def overall_misfit(channels: list[Channel], residuals: list[float]) -> float:
    """‖Φ − model‖/‖Φ‖ from the squared residual norms of the first few channels."""
    return float(np.sqrt(sum(residuals) / sum(c.energy for c in channels[: len(residuals)])))


def overall_noise(channels: list[Channel]) -> float | None:
    """The noise relative to all the data, or None if no channel shows it."""
    if all(channel.noise is None for channel in channels):
        return None
    return overall_misfit(channels, [c.count * (c.noise or 0.0) ** 2 for c in channels])


def frequency_ladder(channels: list[Channel]) -> list[int]:
    """How many of the lowest frequencies each rung uses; a rung is at most twice as high.

    Reflections lack the long waves of the image, so without a bath around it the steps are half.
    """
    reach = 2.01 if channels[0].problem.medium.immersed else 1.51
    k = np.array([channel.k.real for channel in channels])
    rungs = [1]
    while rungs[-1] < len(k):
        rungs.append(max(rungs[-1] + 1, int(np.sum(k <= reach * k[rungs[-1] - 1]))))
    # A rung that reaches nearly the top may as well take the rest.
    return [rung for rung in rungs[:-1] if rung == 1 or 1.3 * k[rung - 1] < k[-1]] + rungs[-1:]
