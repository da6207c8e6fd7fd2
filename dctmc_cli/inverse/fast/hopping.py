"""Basin hopping: many descents on the coarse model, until one minimum stands out from the rest.

A lossless body a few wavelengths wide has only a hundred or two numbers in its T-matrix, so many
images fit its data to the noise, and predict held-out data as well. The false ones are rough, and
come in families whose members are about equally good. The true one is far simpler than any other.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dctmc_cli.inverse.descent.tasks import Candidate
from dctmc_cli.inverse.fast.coarse import Body, CoarseModel, Phase, has_coarse_model
from dctmc_cli.inverse.fast.guesses import Guesses, extent
from dctmc_cli.inverse.fast.trust import LOST, SAME_IMAGE
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.problem import Problem

#: A grid up to NARROW wavelengths wide is searched whole, and a wider one to MARGIN times the
#: body's radius.
NARROW, MARGIN = 3.5, 1.1
#: The coarse grid has SAMPLING[1] voxels to a wavelength, and down to SAMPLING[0] if it is wide.
SAMPLING = 6, 8
#: It has at least USUAL_VOXELS, if the problem's own grid does. If it would have over MOST_VOXELS,
#: there is no hopping.
USUAL_VOXELS, MOST_VOXELS = 22**2, 36**2
#: A descent completes T under a strong prior, and then fits the data. Unless it is lost, it goes on
#: under a weaker prior.
COMPLETION = Phase(completes=True, steps=14, weight=1.0, cap=0.15)
FIT = Phase(completes=False, steps=4, weight=0.5, cap=0.03)
POLISH = Phase(completes=False, steps=6, weight=0.3, cap=0.03)
#: The search has the work of MOST_DESCENTS descents on USUAL_VOXELS, and takes ROUND at a time.
MOST_DESCENTS, ROUND = 144, 8
#: It takes FEWEST_ROUNDS rounds at least, or half of them to confirm an image that it was given.
FEWEST_ROUNDS = 4
#: Misfits under MODEL_ERROR are all alike: the coarse voxels leave that much on a strong body.
MODEL_ERROR = 0.06
#: An image whose misfit is over the least by more than FAR does not compete, however smooth it is.
FAR = 0.15
#: The best minimum stands out if every other has over GAP times its cost. With the true one kept
#: from the search, the best false one has led by up to 1.4; a true one leads by about 2 or more.
GAP = 1.7
#: By fitting some of the noise, a rough image gets a misfit up to OVERFIT times too low.
OVERFIT = 1.1


def coarse_grid_for(problem: Problem) -> Grid | None:
    """None if the scan has no coarse model, or the body is too many wavelengths wide for one."""
    if not has_coarse_model(problem):
        return None
    period = problem.frequencies[0].background.period
    low, high = (problem.grid.center + side * problem.grid.sides / 2 for side in (-1, 1))
    if problem.grid.sides.prod() > (NARROW * period) ** 2:
        centre, radius = extent(problem.frequencies[0])
        reach = max(MARGIN * radius, NARROW * period / 2)
        low, high = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
    side = float(np.sqrt(np.prod(high - low)))
    sampling = max(SAMPLING[1] * min(NARROW * period / side, 1), SAMPLING[0])
    spacing = min(period / sampling, side / np.sqrt(USUAL_VOXELS))
    spacing = max(spacing, min(problem.grid.spacing, period / SAMPLING[0]))
    shape = np.maximum(np.rint((high - low) / spacing), 1).astype(int)
    grid = Grid(tuple(shape.tolist()), float(spacing), tuple(((low + high) / 2).tolist()))
    return grid if grid.size <= MOST_VOXELS else None


def minimum_from(model: CoarseModel, guess: Body, first: Phase = COMPLETION) -> Body:
    body = model.descended(model.descended(guess, first), FIT)
    return model.descended(body, POLISH) if body.misfit < LOST else body


def _same(body: Body, other: Body) -> bool:
    apart = np.linalg.norm(body.contrast - other.contrast)
    return bool(apart <= SAME_IMAGE * np.linalg.norm(body.contrast))


def _ranked(bodies: list[Body]) -> list[tuple[float, Body]]:
    """The different minima with their costs, the best first.

    The cost is the roughness times the misfit beyond the noise, which the least misfit stands for.
    """
    least = min(body.misfit for body in bodies)

    def cost(body: Body) -> float:
        if body.misfit > least + FAR:
            return np.inf
        return float(
            np.sqrt(max(body.misfit**2 - (OVERFIT * least) ** 2, 0) + MODEL_ERROR**2)
            * body.roughness
        )

    minima: list[tuple[float, Body]] = []
    for body in sorted(bodies, key=lambda own: (cost(own), own.misfit)):
        if not any(_same(better, body) for _, better in minima):
            minima.append((cost(body), body))
    return minima


def _stands_out(minima: list[tuple[float, Body]]) -> bool:
    return all(cost > GAP * minima[0][0] for cost, _ in minima[1:])


class Hopping:
    """On that coarse `grid`. The `given` images compete with those that it finds, and the
    `outlines`, each voxel's share of a body in the problem's shape, are among its guesses."""

    def __init__(
        self, problem: Problem, grid: Grid, given: list[Candidate], outlines: list[Array]
    ) -> None:
        self.model = model = CoarseModel(problem, grid)
        shares = [model.shrunk(outline / (4 * np.pi)) for outline in outlines]
        self._guesses = Guesses(model, *extent(problem.frequencies[0]), shares)
        self._given = {end: self._body_of(end) for end in given if not end.implausible}
        self._bodies, self._rounds = [*self._given.values()], 0
        #: The work of one round, in descents on USUAL_VOXELS.
        self.round_work = ROUND * max(grid.size / USUAL_VOXELS, 1) ** 2

    def _body_of(self, end: Candidate) -> Body:
        contrast = self.model.shrunk(end.image.chi - self.model.problem.unknowns.blank())
        total = complex(contrast.sum())
        unit = complex(np.copysign(np.abs(contrast.real).sum() or 1, total.real), total.imag)
        unit /= abs(unit)
        return Body((contrast / unit).real, unit, end.misfits[0])

    def hop(self) -> None:
        """One more round of descents. After the first, half of them vary the best minima."""
        guesses, fresh = self._guesses, ROUND // 2 if self._rounds else ROUND
        starts = [guesses.parts() if n % 2 else guesses.shape() for n in range(fresh)]
        if self._rounds >= FEWEST_ROUNDS:
            # No body of one sign has stood out. One of both signs costs twice as much.
            starts[:2] = (replace(start, mixed=True) for start in starts[:2])
        if fresh < ROUND:
            minima = [body for _, body in _ranked(self._bodies)]
            starts += [guesses.varied(minima) for _ in range(ROUND - fresh)]
        self._bodies += threaded_map(partial(minimum_from, self.model), starts)
        self._rounds += 1

    @property
    def best(self) -> Body:
        return _ranked(self._bodies)[0][1]

    @property
    def start(self) -> Model:
        """The best minimum on the problem's grid."""
        return Model.of(self.model.enlarged(self.best))

    @property
    def confirmed(self) -> Candidate | None:
        """A given image that is the best minimum, and fits about as well as the search's copy."""
        best = self.best
        good = np.hypot(best.misfit, MODEL_ERROR / 2)
        return next(
            (end for end, body in self._given.items() if _same(best, body) and body.misfit < good),
            None,
        )

    @property
    def is_over(self) -> bool:
        """Whether the best minimum stands out and was found twice, or there is no hope of that."""
        if self._rounds < FEWEST_ROUNDS / 2:
            return False
        if self._rounds * self.round_work >= MOST_DESCENTS:
            return True
        if self._rounds < FEWEST_ROUNDS and not self.confirmed:
            return False
        minima = _ranked(self._bodies)
        best = minima[0][1]
        # Where any dielectric fits the data, false ones that nearly do are found at once.
        if self._rounds >= FEWEST_ROUNDS and min(own.misfit for own in self._bodies) > LOST / 2:
            return True
        return _stands_out(minima) and sum(_same(best, own) for own in self._bodies) > 1

    def vouches_for(self, end: Candidate) -> bool:
        """Whether that image is the minimum that stands out, among all that have been found."""
        minima = _ranked([*self._bodies, body := self._body_of(end)])
        return _stands_out(minima) and _same(minima[0][1], body)
