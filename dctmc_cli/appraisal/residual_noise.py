"""The noise as an image's residual shows it, and what is left of the misfit beyond that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dctmc_cli.data.consistency import likeness
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData
from dctmc_cli.data.noise import shadow_noise, white_share
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Image, Problem

#: A relative misfit is taken for noise only below LARGEST_NOISE, unless the user states the noise.
LARGEST_NOISE = 0.45
#: Neighbouring transducers can tell noise from a field if their data correlate by over ALIKE.
ALIKE = 0.6
#: A fit is taken to have absorbed at most MOST_ABSORBED of the noise's energy.
MOST_ABSORBED = 0.75


def rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _rough_share(frequency: FrequencyData, residual: Array) -> float | None:
    """The share of the residual's norm that is unrelated from one transducer to the next. None if
    the transducers are so far apart that a field is, too."""
    if frequency.operator.by_shots:
        mask = frequency.mask
        sigma = shadow_noise((frequency.field - residual)[mask], residual[mask])
        return sigma and min(1, float(sigma * np.sqrt(frequency.count) / np.linalg.norm(residual)))
    shares, (rows, columns) = [], frequency.nearest
    for flip, nearest in ((np.asarray, rows), (np.transpose, columns)):
        if (smooth := likeness(flip(frequency.field), flip(frequency.mask), nearest)) > ALIKE:
            # A fit removes the smooth part of the noise, so pure noise ends anticorrelated.
            alike = likeness(flip(residual), flip(frequency.mask), nearest)
            shares.append(1 - np.clip(alike / smooth, 0, 1))
    return float(np.sqrt(max(shares))) if shares else None


def _noise(
    data: FrequencyData, image: Image, misfit: float, residual_of: Callable[[FrequencyData], Array]
) -> tuple[float, bool]:
    """One frequency's relative noise, and whether the data can tell that from a wrong field.

    A fit that absorbs the share g of the noise σ leaves σ²(1 − g), and misses other data by about
    σ²/(1 − g). The estimate that was made before the fit stands unless it is above that σ.
    """
    tested, left = image.validation, 1.0
    if tested and tested.misfit > tested.training:
        left = max(tested.training / tested.misfit, 1 - MOST_ABSORBED)
    most = misfit / np.sqrt(left)
    # What an earlier fit left is no witness of its own.
    estimated = data.noise is not None and not data.noise_fitted
    if data.states_noise or (estimated and data.level < most * (1 + data.scatter)):
        return data.level, True
    try:
        residual = residual_of(data)
    except ForwardSolveError:
        return 0.0, False
    rough = _rough_share(data, residual) if residual.any() else 1.0
    share = min(white_share(residual, residual.shape), 1 if rough is None else rough)
    # An estimate from the data that the fit has only just undercut is still a witness.
    witnessed = rough is not None or (estimated and data.level < 2 * most)
    return float(min(data.ceiling, share * most)), witnessed


@dataclass(frozen=True)
class Residual:
    """Each frequency's relative `misfits` and `noises`, and what the first have beyond the second.

    A frequency's noise is `shown` if it cannot be a wrong field that only looks white.
    """

    misfits: tuple[float, ...]
    noises: tuple[float, ...]
    shown: tuple[bool, ...]
    frequencies: list[FrequencyData]

    @classmethod
    def of(
        cls,
        problem: Problem,
        image: Image,
        misfits: tuple[float, ...] = (),
        predicted: Array | None = None,
    ) -> "Residual":
        """From the image's `predicted` Φ; or from its `misfits`, which may spare a simulation."""

        def residual_of(data: FrequencyData) -> Array:
            field = problem.predict(image) if predicted is None else predicted
            return problem.loss.compare(data, data.select(field)).residual

        misfits = misfits if predicted is None else problem.misfits(predicted)
        pairs = zip(problem.frequencies, misfits, strict=True)
        noises, shown = zip(*(_noise(f, image, m, residual_of) for f, m in pairs), strict=True)
        return cls(misfits, noises, shown, problem.frequencies)

    def overall(self, sizes: Sequence[float]) -> float:
        """Relative to all the data, from `sizes` that are each relative to one frequency's."""
        energies = [frequency.energy for frequency in self.frequencies]
        return float(np.sqrt(np.average(np.square(sizes), weights=energies)))

    @property
    def misfit(self) -> float:
        return self.overall(self.misfits)

    @property
    def noise(self) -> float:
        return self.overall(self.noises)

    def excesses(self, shown_only: bool = False) -> list[float]:
        """√(misfit² − noise²) of each frequency, beyond what chance adds to the noise's energy."""
        parts = zip(self.frequencies, self.misfits, self.noises, self.shown, strict=True)
        return [
            float(
                np.sqrt(max(misfit**2 - (shown or not shown_only) * noise**2 * (1 + f.scatter), 0))
            )
            for f, misfit, noise, shown in parts
        ]

    @property
    def excess(self) -> float:
        return self.overall(self.excesses())

    @property
    def at_noise(self) -> bool:
        """Whether every frequency's misfit is down to a noise that is beyond doubt."""
        loud = any(
            noise > LARGEST_NOISE and not f.states_noise
            for f, noise in zip(self.frequencies, self.noises, strict=True)
        )
        return max(self.excesses(shown_only=True)) <= EXACT_MISFIT and not loud
