"""The image of a survey's first arrivals, with its error bars, and its test on held-out picks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dctmc_cli.acquisition.bending import path_integrals
from dctmc_cli.acquisition.rays import coarsened, values_at
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.holdout import FRACTION, held_out_pairs
from dctmc_cli.data.picks import Picks, robust_line, sharpest_picks
from dctmc_cli.inverse.linear.tomography import FREEDOM, Fit, Rays
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import LIGHT
from dctmc_cli.numerics import Array

#: The image has about CELLS cells, and is fitted to at most RAYS picks.
CELLS, RAYS = 800, 8000
#: At least TESTED picks are held out, unless that is over a quarter of them.
TESTED = 30
#: The fit takes STEPS steps at a time.
STEPS = 4
#: A pick that is over LATE standard deviations later than the image's is on another wave.
LATE = 4.0
#: Rays are bent if the held-out picks favour that by EVIDENT standard errors. Those are few, so
#: they are also bent if the others then show under QUIETER·the noise for each degree of freedom.
EVIDENT, QUIETER = 2.0, 0.8
#: A survey is from the surface if its heights differ by under LEVEL·its longest ray.
LEVEL = 0.15
#: A zone or more away from every ray, ln n is unknown to within UNSEEN, whatever it is elsewhere.
UNSEEN = 0.3
#: No ground is 1/LEAST_INDEX times as quick as its own background.
LEAST_INDEX = 0.1


def _spread(residuals: Array, errors: Array) -> float:
    """The standard deviation of a typical pick, which a quarter of wrong ones do not change."""
    # Three quarters of a Gaussian lie within 1.15 standard deviations.
    return float(np.percentile(np.abs(residuals) / errors, 75) / 1.15 * np.median(errors))


@dataclass(frozen=True, eq=False)
class ArrivalImage:
    """The `fit` of all the picks, for an image on the `grid` in a background of that `speed`, whose
    shortest waves have that `wavelength`.

    Before it had seen the held-out picks it missed them by `held_out`, and the best uniform medium
    did by `uniform`. These and all other times are in seconds.
    """

    fit: Fit
    grid: Grid
    speed: float
    wavelength: float
    bends: bool
    held_out: float
    uniform: float

    def _on_grid(self, values: Array) -> Array:
        return values_at(self.fit.rays.cells, values, self.grid.points())

    @property
    def chi(self) -> Array:
        """(N,)."""
        return (self._on_grid(np.exp(self.fit.logs)) ** 2 - 1) / (4 * np.pi)

    @property
    def deviation(self) -> Array:
        """One standard deviation of χ (N,)."""
        # The picks see the mean over a zone. Of the prior's variance, the share that is left about
        # its mean over x lengths of correlation is 1 − 2(x − 1 + exp(−x))/x².
        fit, x = self.fit, self.zone / self.correlation_length
        unseen = fit.amplitude**2 * (1 - 2 * (x + np.expm1(-x)) / x**2)
        crossed = path_integrals(cells := fit.rays.cells, fit.paths).sum(axis=0) > 0
        away = cells.spacing * ndimage.distance_transform_edt(~crossed.reshape(cells.shape))
        unseen += (UNSEEN * np.minimum(away.ravel() / self.zone, 1)) ** 2
        slopes = np.exp(2 * fit.logs) / (2 * np.pi)
        return self._on_grid(slopes * np.sqrt(fit.deviations**2 + unseen))

    @property
    def zone(self) -> float:
        """The width of a typical ray's first Fresnel zone."""
        return float(np.sqrt(self.wavelength * np.median(self.fit.rays.lengths)))

    @property
    def correlation_length(self) -> float:
        return float(min(self.fit.correlation.lengths) * np.median(self.fit.rays.lengths))

    @property
    def stated_error(self) -> float:
        return float(np.median(self.fit.rays.errors) / self.speed)

    @property
    def late_picks(self) -> int:
        return int(np.sum(self.fit.scores >= LATE))

    @property
    def shot_delays(self) -> Array:
        """Those that exceed a pick's error."""
        delays = self.fit.delays[1:] / self.speed
        return delays[np.abs(delays) > self.stated_error]

    def miss(self, chi: Array) -> float:
        """By how much the rays through an image (N,) miss the picks, after one shift."""
        fit, points = self.fit, self.fit.rays.cells.points()
        index = np.emath.sqrt(1 + 4 * np.pi * chi).real.clip(fit.rays.least)
        logs = np.log(values_at(self.grid, index, points))
        fit = replace(fit, logs=np.where(self.grid.holds(points), logs, fit.logs))
        kept = self.fit.scores < LATE
        left = (fit.bent() if self.bends else fit).residuals[kept]
        return _spread(left - np.median(left), fit.rays.errors[kept]) / self.speed


def _rays(survey: Survey, picks: Picks, speed: float, grid: Grid) -> tuple[Rays, Array]:
    """The picked pairs in the survey's own order, and which of them are held out."""
    detectors, sources = (own.ravel() for own in np.meshgrid(*survey.order))
    starts, ends = survey.ray_starts(grid), survey.ray_ends
    picked = np.isfinite(picks.times) & np.any(starts != ends, axis=2)
    chosen = np.flatnonzero(picked[detectors, sources])
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:RAYS])
    pairs = detectors[chosen], sources[chosen]
    # What the rays cross outside the grid delays them too, so the cells cover both.
    corners = np.vstack([starts[pairs], ends[pairs], grid.points(np.array([0, grid.size - 1]))])
    low, high = corners.min(axis=0), corners.max(axis=0)
    shape = tuple(int(n) + 1 for n in np.ceil((high - low) / grid.spacing - 1e-6))
    cells = coarsened(Grid(shape, grid.spacing, tuple((low + high) / 2)), CELLS)
    cells = replace(cells, shape=tuple(max(2, n) for n in cells.shape))
    shots = np.unique(chosen // survey.shape[0], return_inverse=True)[1]
    lengths = speed * picks.times[pairs], speed * picks.errors[pairs]
    # A background that is quicker than light is in some other unit than metres.
    least = max(speed / LIGHT * (speed <= LIGHT), LEAST_INDEX)
    rays = Rays(starts[pairs], ends[pairs], shots, *lengths, cells, least)
    held_out = held_out_pairs(survey, picked, np.clip(TESTED / len(chosen), FRACTION, 0.25))
    return rays, held_out[pairs]


def _refined(fit: Fit, allowed: Array, bends: bool, steps: int = STEPS) -> Fit:
    """On those of the `allowed` picks that are not late."""
    for _ in range(steps):
        fit = fit.bent() if bends else fit
        fit = fit.stepped(allowed & (fit.scores < LATE))
    return fit


def _diving(fit: Fit, seen: Array) -> Fit:
    """With the speed c ∝ 1 + g·depth that fits best. Rays between transducers at one level would
    never leave that level without such a start.

    Over a distance r at depth 0, c(0)·t = (2/g)·arsinh(g·r/2).
    """
    rays, lengths = fit.rays, fit.rays.lengths[seen]

    def trial(gradient: float) -> tuple[float, float, float, float]:
        shortened = 2 / gradient * np.arcsinh(gradient * lengths / 2)
        index, delay = robust_line(shortened, rays.observed[seen], rays.errors[seen])
        left = rays.observed[seen] - index * shortened - delay
        return _spread(left, rays.errors[seen]), gradient, max(index, rays.least), delay

    _, gradient, index, delay = min(map(trial, np.geomspace(0.1, 100, 19) / lengths.max()))
    depths = np.abs(rays.cells.points()[:, -1] - np.median(rays.ends[:, -1]))
    logs = np.log(np.maximum(index / (1 + gradient * depths), rays.least))
    delays = np.append(delay, 0 * fit.delays[1:])
    return replace(fit, logs=logs, delays=delays, amplitude=float(np.ptp(logs) + fit.amplitude))


def _favours(bent: Fit, straight: Fit, held_out: Array) -> bool:
    """Whether the picks ask for the `bent` rays."""
    errors = straight.noise * straight.rays.errors
    before, after = (np.log(FREEDOM + (own.residuals / errors) ** 2) for own in (straight, bent))
    gains = (before - after)[held_out]
    evident = gains.sum() > EVIDENT * np.std(gains) * np.sqrt(len(gains))
    return bool(evident or bent.noise < QUIETER * straight.noise)


def _uniform_residuals(fit: Fit, seen: Array) -> Array:
    """Of the uniform medium that fits the picks that were `seen`, with the same shots' delays."""
    rays = fit.rays
    observed = rays.observed - rays.delayed @ fit.delays
    line = robust_line(rays.lengths[seen], observed[seen], rays.errors[seen])
    return observed - np.polyval(line, rays.lengths)


def arrival_image(
    survey: Survey, picks: Picks, speed: float, wavelength: float, grid: Grid
) -> ArrivalImage:
    """For a background of that `speed`. No part of the image is quicker than light."""
    rays, held_out = _rays(survey, picks, speed, grid)
    fit, seen = Fit.uniform(rays), ~held_out
    # A patch of faint picks on a later wave would otherwise make a slow body for itself.
    for _ in range(STEPS):
        fit = fit.stepped(sharpest_picks(rays.errors, seen))
    level = np.ptp([rays.starts[:, -1], rays.ends[:, -1]]) < LEVEL * rays.lengths.max()
    bent = _refined(_diving(fit, seen) if level else fit, seen, True, 2 * STEPS).bent()
    straight = _refined(fit, seen, False)
    tested = held_out if held_out.any() else seen
    bends = bool(level) or _favours(bent, straight, tested)
    fit = bent if bends else straight
    misses = [
        _spread(left[tested], rays.errors[tested]) / speed
        for left in (fit.residuals, _uniform_residuals(fit, seen))
    ]
    fit = _refined(fit.with_likeliest_lengths(fit.scores < LATE), seen | held_out, bends)
    if not bends:
        # The picks have not ruled the bent rays out, so their image is within the bars.
        fit = replace(fit, deviations=np.hypot(fit.deviations, bent.logs - straight.logs))
    return ArrivalImage(fit, grid, speed, wavelength, bends, *misses)
