"""The data of one frequency, with its dead transducers dropped and its noise measured."""

import copy

import numpy as np

from dctmc_cli.data.consistency import (
    leading_span,
    likeness,
    neighbours,
    sampled_rows,
    unreachable_part,
)
from dctmc_cli.data.fill import Filled, fill_missing
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise import (
    could_be_noise,
    matrix_noise,
    noise_ceiling,
    out_of_range_noise,
    reciprocity_noise,
)
from dctmc_cli.data.phase import TravelTimes, travel_times
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import column_energy
from dctmc_cli.numerics.threads import unlocked_property
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.operator.matrices import Matrices

#: Data whose relative noise is below this are treated as exact.
EXACT_LEVEL = 1e-11
#: The relative misfit that counts as round-off.
EXACT_MISFIT = 1e-9
#: The relative accuracy of exact data.
ROUND_OFF = 1e-15


def picked(matrix: Array, rows: Array, columns: Array) -> Array:
    """matrix[rows][:, columns], with no copy where those are all of them in order."""
    if not np.array_equal(rows, np.arange(len(matrix))):
        matrix = matrix[rows]
    return matrix if np.array_equal(columns, np.arange(matrix.shape[1])) else matrix[:, columns]


#: A residual whose neighbours correlate by over FIELD_LIKENESS is a field, for a good part.
FIELD_LIKENESS = 0.25


class FrequencyData:
    """Φ (detectors, sources) at the wavenumber k: `field` is zero where `mask` is False.

    Its rows and columns are the scan's numbered `detectors` and `sources`: those that hold data, in
    the survey's own order, so that nothing that is worked out here depends on the order in a file.
    Of the `count` entries, each measurement supplies `copies`. The `operator` is theirs.
    `held_out` marks the entries that test a fit; for whole shots it has a single row. `band_h`
    is the background's band in radians a voxel, which for a wave is Re kh.

    If the entries are `weighted`, the `weights` are the inverses of their errors, scaled so that Φ
    keeps its norm. Every residual, and the `noise`, is then that of the weighted entries.
    """

    #: Whether a detector with no data can be left out of the survey.
    drops_detectors = True

    def __init__(
        self,
        operator: ForwardOperator,
        data: Measurements,
        index: int,
        noise_level: float | None,
        held_out: Array | None = None,
        weighted: bool = False,
    ) -> None:
        rows, columns = operator.survey.order
        field, self.copies = picked(data.scattered[index], rows, columns), 1
        errors = None if data.errors is None else picked(data.errors[index], rows, columns)
        if (
            operator.survey.subset(columns, rows).monostatic
            and np.isnan(field + field.T)[np.triu_indices(len(field), 1)].all()
        ):
            # Each pair was measured one way only, and reciprocity gives the other.
            errors = None if errors is None else np.where(np.isnan(field), errors.T, errors)
            field, self.copies = np.where(np.isnan(field), field.T, field), 2
        measured = ~np.isnan(field)
        live = (
            np.flatnonzero(measured.any(axis=1) | (not self.drops_detectors)),
            np.flatnonzero(measured.any(axis=0)),
        )
        self.detectors, self.sources = rows[live[0]], columns[live[1]]
        operator = operator.at_frequency(index).subset(self.sources, None, self.detectors)
        self.operator, self.survey = operator, operator.survey
        self.grid, self.medium = operator.grid, operator.medium
        self.background, self.k = operator.background, complex(operator.wavenumbers)
        self.kh, self.band_h = self.k * self.grid.spacing, self.background.band * self.grid.spacing
        self._index, self._stated = index, noise_level
        self.mask = picked(measured, *live)
        self.field = field if measured.all() else np.where(self.mask, picked(field, *live), 0)
        self.count = int(self.mask.sum())
        self.complete = self.count == self.mask.size
        self.energy = float(
            column_energy(self.field.T if np.isfortran(self.field) else self.field).sum()
        )
        self.rms = float(np.sqrt(self.energy / self.count))
        self.weights: Array | None = None
        if errors is not None and (weighted or not (data.errors_fitted and data.uneven)):
            errors = np.where(self.mask, picked(errors, *live), np.inf)
            sigma = np.sqrt(np.mean(errors[self.mask] ** 2))
            if weighted:
                sigma = np.sqrt(self.energy) / np.linalg.norm(self.field / errors)
                self.weights = sigma / errors
            self._stated = float(sigma / self.rms) if noise_level is None else noise_level
        self.noise_fitted = data.errors_fitted and noise_level is None
        self.states_noise = self._stated is not None and not self.noise_fitted
        self.monostatic = self.survey.monostatic
        held_out = np.zeros((1, len(columns)), bool) if held_out is None else held_out
        whole_shots = len(held_out) == 1
        self.held_out = picked(
            held_out, np.arange(1) if whole_shots else self.detectors, self.sources
        )

    def sides_crossed(self, predicted: Array) -> list[str]:
        """The sides of a camera's image that the sample crosses, by its Φ in the data's shape."""
        return []

    @property
    def weighting(self) -> Array:
        """What the loss multiplies each entry by: its weight, or else the `mask`."""
        return self.mask if self.weights is None else self.weights

    @property
    def samples(self) -> float:
        """The count of independent measurements."""
        return self.count / self.copies

    @property
    def scatter(self) -> float:
        """How far above its mean, relatively, the energy of that much white noise may come out."""
        return float(4 / np.sqrt(self.samples))

    @unlocked_property
    def held_count(self) -> int:
        """The count of the measured entries that are held out."""
        return int(np.sum(self.mask, where=self.held_out))

    @property
    def held_out_shots(self) -> Array:
        """The mask (sources,) of the shots that are held out whole."""
        return np.asarray(self.held_out.all(axis=0))

    def split_energy(self, residual: Array) -> tuple[float, float | None]:
        """‖residual‖² as the other entries suggest it for all, and as the held-out ones do."""
        power = np.abs(residual) ** 2
        if not 0 < self.held_count < self.count:
            return float(power.sum()), None
        seen, unseen = (np.sum(power, where=part) for part in (~self.held_out, self.held_out))
        fraction = self.held_count / self.count
        return float(seen / (1 - fraction)), float(unseen / fraction)

    def select(self, fields: Array) -> Array:
        """This frequency's part of an array (frequencies, detectors, sources)."""
        return picked(fields[self._index], self.detectors, self.sources)

    def select_shots(self, fields: Array, shots: Array) -> tuple["FrequencyData", Array]:
        """Those of its shots that are among the scan's numbered `shots`, which ascend; and its part
        of `fields`, which hold those `shots` alone."""
        own = np.flatnonzero(np.isin(self.sources, shots))
        columns = np.searchsorted(shots, self.sources[own])
        return self.of_shots(own), picked(fields[self._index], self.detectors, columns)

    def of_shots(self, shots: Array) -> "FrequencyData":
        """With the `field`, `direct` and masks of those alone: what a loss compares."""
        part = copy.copy(self)
        part.field, part.direct, part.mask, part.held_out = (
            a[:, shots] for a in (self.field, self.direct, self.mask, self.held_out)
        )
        part.weights = None if self.weights is None else self.weights[:, shots]
        return part

    @unlocked_property
    def matrices(self) -> Matrices:
        return self.operator.matrices()

    @unlocked_property
    def quick(self) -> ForwardOperator:
        """The operator for first-order steps, which holds what it has worked out."""
        return self.operator.within(np.inf)

    def release(self) -> None:
        """Free the memory of that, which dense steps are about to need."""
        vars(self).pop("quick", None)

    @unlocked_property
    def direct(self) -> Array:
        """G₀ (detectors, sources), zero where not measured or infinite."""
        return self.mask * np.nan_to_num(self.survey.direct(self.background))

    @unlocked_property
    def filled(self) -> Filled | None:
        """Φ without gaps, for the steps that need a whole matrix; None if there is none."""
        if self.complete:
            return Filled(self.field, self.noise or 0.0, self.noise)
        return fill_missing(self.field, self.mask)

    @unlocked_property
    def noise(self) -> float | None:
        """σ, the RMS noise of one entry: 0 for exact data, None if the data do not show it.

        Unless it was stated, it is a first estimate, which `appraisal.residual_noise` revises.
        """
        if self._stated is not None:
            sigma: float | None = self._stated * self.rms
        else:
            sigma = self._estimate_noise()
        return 0.0 if sigma is not None and sigma < EXACT_LEVEL * self.rms else sigma

    @unlocked_property
    def nearest(self) -> tuple[Array, Array]:
        """The number of each detector's nearest neighbour, and of each source's."""
        return neighbours(self.survey.detectors), neighbours(self.survey.sources)

    def noise_within(self, residual: Array) -> float | None:
        """The `noise`. If the data do not show it, 0 for a residual that is plainly a field.

        In a sparse array a field's singular values are as flat as those of noise. But neighbouring
        transducers see it alike, to beyond what chance gives.
        """
        if self.noise is not None or self.operator.by_shots:
            return self.noise
        rows, columns = self.nearest
        alike = max(likeness(residual, self.mask, rows), likeness(residual.T, self.mask.T, columns))
        return 0.0 if alike > max(self.scatter, FIELD_LIKENESS) else None

    def _estimate_noise(self) -> float | None:
        if self.complete:
            sigma = matrix_noise(self.field)
        else:
            sigma = self.filled.noise if self.filled else None
            sigma = sigma if sigma is None or could_be_noise(self.field[self.mask], sigma) else None
        if self.monostatic:
            # The signal's own singular values are as flat as noise's where the transducers are few,
            # or where each sees its own patch of a lossy bath.
            estimates = sigma, reciprocity_noise(self.field, self.mask)
            sigma = min((own for own in estimates if own is not None), default=None)
        if sigma is not None or not self.medium.scalar_outside or self.operator.by_shots:
            return sigma
        axis, cut = int(np.argmax(self.field.shape)), 1e-5
        basis = leading_span(sampled_rows(self.grid, self.survey, self.background)[axis], cut)
        if basis is None:
            return None
        sigma = out_of_range_noise(
            np.moveaxis(self.field, axis, 0), np.moveaxis(self.mask, axis, 0), basis
        )
        # Below this the estimate measures the truncation of the range, not the data.
        return sigma if sigma is not None and sigma > 10 * cut * self.rms else None

    @unlocked_property
    def travel_times(self) -> TravelTimes | None:
        """None where the waves gain too little phase to skip a cycle, have no room to, or bend."""
        if self.kh.real * max(self.grid.shape) < 2 * np.pi or not self.medium.scalar_outside:
            return None
        return travel_times(self.field, self.mask, self.survey, self.k, self.grid)

    def backpropagation(self, approximation: str) -> Array:
        """The linear image (N,) in one pass. A plan asks only those data that can give one."""
        raise NotImplementedError

    @unlocked_property
    def instrument_error(self) -> float:
        """The relative size of what no target could cause, if that is not just white noise."""
        if not self.medium.scalar_outside:
            return 0.0
        part = unreachable_part(
            self.field, self.mask, *sampled_rows(self.grid, self.survey, self.background)
        )
        if part is None:
            return 0.0
        size = float(np.linalg.norm(part) / np.sqrt(self.energy))
        # The fit's own truncation leaves a little, too.
        coloured = likeness(part, self.mask, self.nearest[0]) > 0.2
        return size if coloured and size > 3e-3 else 0.0

    @unlocked_property
    def ceiling(self) -> float:
        """An upper bound on the relative noise."""
        if self.noise is not None or not self.complete:
            return 1.0 if self.noise is None else self.level
        return min(1.0, noise_ceiling(self.field) / self.rms)

    @property
    def level(self) -> float:
        """The noise relative to the data, 0 where none shows."""
        return (self.noise or 0.0) / self.rms


def overall_misfit(frequencies: list[FrequencyData], residuals: list[float]) -> float:
    """‖Φ − model‖/‖Φ‖ from the squared residual norms of the first few frequencies."""
    return float(np.sqrt(sum(residuals) / sum(f.energy for f in frequencies[: len(residuals)])))


def overall_noise(frequencies: list[FrequencyData]) -> float | None:
    """The noise relative to all the data, or None if no frequency shows it."""
    if all(frequency.noise is None for frequency in frequencies):
        return None
    return overall_misfit(frequencies, [f.count * (f.noise or 0.0) ** 2 for f in frequencies])


def frequency_ladder(frequencies: list[FrequencyData]) -> list[int]:
    """How many of the lowest frequencies each rung uses; a rung at most doubles the band.

    Reflections lack the long waves of the image, so without a bath around it the steps are half.
    """
    reach = 2.01 if frequencies[0].medium.immersed else 1.51
    k = np.array([frequency.background.band for frequency in frequencies])
    rungs = [1]
    while rungs[-1] < len(k):
        rungs.append(max(rungs[-1] + 1, int(np.sum(k <= reach * k[rungs[-1] - 1]))))
    # A rung that reaches nearly the top may as well take the rest.
    return [rung for rung in rungs[:-1] if rung == 1 or 1.3 * k[rung - 1] < k[-1]] + rungs[-1:]
