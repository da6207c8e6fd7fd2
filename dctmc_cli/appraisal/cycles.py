"""Cycle skipping: an image can fit the data closely, and delay the waves by a cycle too few."""

import numpy as np

from dctmc_cli.acquisition.rays import integrals_of
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.phase import TravelTimes
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.problem.problem import Problem

#: Fewer rays than this, with over half a cycle of phase, are no witness.
FEWEST_RAYS = 20
#: The share of those rays, by their trust, that an image may leave half a cycle short.
SHORT = 0.5
#: Frequencies this far apart disagree on any wrong count of cycles.
BAND = 1.3


def _ray_phases(times: TravelTimes, chi: Array) -> Array:
    """What χ (N,) adds to the phase along each straight ray."""
    excess = np.sqrt(1 + 4 * np.pi * chi + 0j).real - 1
    return times.k * integrals_of(times.grid, excess, times.starts, times.ends)


def follows_phase(frequency: FrequencyData, chi: Array) -> bool:
    """Whether the straight rays through χ (N,) give the unwrapped phase, to within half its RMS.

    The body is then wide and smooth enough for that phase to have counted its cycles.
    """
    if (times := frequency.travel_times) is None:
        return False
    missed = times.phase - _ray_phases(times, chi)
    return bool(times.trust @ missed**2 < times.trust @ times.phase**2 / 4)


def skips_cycles(frequency: FrequencyData, chi: Array) -> bool:
    """Whether the straight rays through χ (N,) lack the cycles that the unwrapped phase shows.

    More phase is no fault: behind a small, strong body diffraction hides it.
    """
    if (times := frequency.travel_times) is None:
        return False
    delayed = np.abs(times.phase) > np.pi
    if delayed.sum() < FEWEST_RAYS:
        return False
    rays = _ray_phases(times, chi)
    # A skipped cycle leaves about no phase. With a whole cycle of the other sign, or half of one
    # on most rays, it is the unwrapping that has failed, as it does behind a lens.
    alike = (rays * np.sign(times.phase))[delayed]
    if alike.min() < -2 * np.pi or np.median(alike) < -np.pi:
        return False
    short = (times.phase - rays) * np.sign(times.phase) > np.pi
    return bool(times.trust @ (short & delayed) > SHORT * (times.trust @ delayed))


def is_weak(problem: Problem, chi: Array, frequency: int = -1) -> bool:
    """Whether χ (N,) delays no wave by half a cycle more than the blank image, along any axis.

    That is at the numbered `frequency`, which is the highest by default.
    """
    if not problem.medium.background.travels:
        return True
    kh = problem.frequencies[frequency].kh.real

    def size(*images: Array) -> Array:
        index, first = (np.emath.sqrt(1 + 4 * np.pi * image) for image in images)
        return kh * np.abs(index - first)

    delay = pointwise(size, chi, problem.unknowns.blank()).reshape(problem.grid.shape)
    return all(delay.sum(axis=axis).max() < np.pi for axis in range(delay.ndim))


def is_narrow_band(problem: Problem) -> bool:
    """Whether a body in a bath is seen at frequencies that could agree on a wrong cycle."""
    narrow = problem.frequencies[-1].kh.real < BAND * problem.frequencies[0].kh.real
    return bool(narrow and problem.medium.immersed)


def may_skip_cycles(problem: Problem, chi: Array) -> bool:
    """Whether an image a cycle off could fit the data nearly as well as χ (N,)."""
    return is_narrow_band(problem) and not is_weak(problem, chi / 2)
