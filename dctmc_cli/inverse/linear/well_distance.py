"""Whether the picks between two wells suit another distance D between those better.

    t = t₀ + s̄·√(D² + Δz²)

s̄ is the mean slowness of the layers between a ray's two depths. With t₀ free, only the bend of t
against Δz tells D from the speed, and other things bend it too. Ground that is a times as quick
along the wells as across them has exactly the times of wells a·D apart. And the layers miss two
measured surveys 1.1 and 1.2 times as much at their surveyed distance as at three times that. Thin
beds and fast bodies can outdo that. So another distance is never more than a second reading of the
picks: it widens the error bars, and fails no image.
"""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.acquisition.rays import values_at
from dctmc_cli.acquisition.survey import MovingSurvey, Survey
from dctmc_cli.data.picks import (
    ROUNDS,
    Picks,
    in_two_wells,
    path_lengths,
    robust_line,
    robust_weights,
)
from dctmc_cli.inverse.linear.first_arrivals import ArrivalImage, arrival_image
from dctmc_cli.inverse.linear.tomography import Fit
from dctmc_cli.numerics import Array

#: The factors on the distance that are tried, 5% apart.
FACTORS = 10 ** np.linspace(-1.2, 1.2, 121)
#: The slowness is linear between KNOTS depths, and is read at POINTS along each ray.
KNOTS, POINTS = 20, 40
#: Fewer than FEWEST picks could be fitted at any distance.
FEWEST = 4 * KNOTS
#: A distance is in doubt if its layers miss the picks CLEARLY times as much as the best one's, and
#: its image misses the held-out picks √CLEARLY times as much as that of a likelier one.
CLEARLY = 1.5
#: The speeds along and across the layers seldom differ by more than the factor ANISOTROPIC.
ANISOTROPIC = 1.25


@dataclass(frozen=True, eq=False)
class OtherDistance:
    """The picks suit wells that are `likely` between those two distances apart better than the
    `stated` one. There an image misses the held-out picks by `held_out` seconds, and its χ differs
    by `change` (N,) at the same share of the way across."""

    stated: float
    likely: tuple[float, float]
    held_out: float
    change: Array

    @property
    def sentence(self) -> str:
        low, high = self.likely
        apart = f"{low:.2g} to {high:.2g}" if high > 1.1 * low else f"about {low:.2g}"
        apart = f"over {low:.2g}" if high > self.stated * FACTORS[-2] else apart
        return (
            f"the first arrivals suit wells {apart} apart better than {self.stated:.3g}: an image "
            f"then misses the held-out ones by only {self.held_out:.2g} s. Anisotropy, thin beds "
            "or a fast body along the wells give such times at the right distance too, so the "
            "error bars allow for both. Check --well-distance or the positions against a survey "
            "of the wells, and keep them if they hold"
        )


def _layers_misses(fit: Fit, down: Array, across: Array) -> Array:
    """By how much the best flat layers miss the picks, at each of the FACTORS."""
    rays = fit.rays
    depths, apart = np.array([rays.starts, rays.ends]) @ down, (rays.ends - rays.starts) @ across
    crossed = np.linspace(depths[0], depths[1], POINTS)
    knots = np.linspace(depths.min(), depths.max(), KNOTS)
    shares = np.array([np.interp(crossed, knots, own).mean(axis=0) for own in np.eye(KNOTS)]).T
    observed = (rays.observed - rays.delayed @ fit.delays) / rays.errors

    def miss(factor: float) -> float:
        lengths = np.hypot(factor * apart, depths[1] - depths[0])
        rows = np.column_stack([shares * lengths[:, None], np.full(len(apart), lengths.mean())])
        rows, weights = rows / rays.errors[:, None], np.ones(len(apart))
        for _ in range(ROUNDS):
            weighted = rows.T * weights**2
            left = observed - rows @ np.linalg.lstsq(weighted @ rows, weighted @ observed)[0]
            weights = robust_weights(left)
        return float(np.mean(np.abs(left)))

    return np.array([*map(miss, FACTORS)])


def _with_receivers_moved(survey: Survey, shift: Array) -> Survey:
    if isinstance(survey, MovingSurvey):
        return MovingSurvey(
            survey.sources, survey.detectors + shift, spreads=survey.spreads + shift
        )
    return Survey(survey.sources, survey.detectors + shift)


def other_distance(survey: Survey, picks: Picks, image: ArrivalImage) -> OtherDistance | None:
    """Flat layers propose another distance. A body between the wells may bend the times as well, so
    a whole image at that distance must then predict the held-out picks better than this `image`."""
    rays = image.fit.rays
    if len(rays.errors) < FEWEST or not in_two_wells(survey.sources, survey.receivers.coordinates):
        return None
    wells = np.vstack([ends - ends.mean(axis=0) for ends in (rays.starts, rays.ends)])
    down, across = np.linalg.svd(wells, full_matrices=False)[2]
    misses = _layers_misses(image.fit, down, across)
    likely = FACTORS[misses <= CLEARLY * misses.min()][[0, -1]]
    factor = float(np.sqrt(likely.prod()))
    if likely[0] <= 1 <= likely[1] or 1 / ANISOTROPIC < factor < ANISOTROPIC:
        return None
    apart = float(np.median((rays.ends - rays.starts) @ across))
    moved = _with_receivers_moved(survey, (factor - 1) * apart * across)
    known = np.isfinite(picks.times)
    slowness = robust_line(path_lengths(moved)[known], picks.times[known], picks.errors[known])[0]
    speed = 1 / slowness if slowness > 0 else image.speed
    other = arrival_image(moved, picks, speed, image.wavelength, image.grid)
    if np.sqrt(CLEARLY) * other.held_out > image.held_out:
        return None
    points = image.grid.points()
    points = points + (factor - 1) * np.outer((points - rays.starts.mean(axis=0)) @ across, across)
    index = values_at(other.fit.rays.cells, np.exp(other.fit.logs), points) * image.speed / speed
    low, high = abs(apart) * likely
    change = (index**2 - 1) / (4 * np.pi) - image.chi
    return OtherDistance(abs(apart), (low, high), other.held_out, change)
