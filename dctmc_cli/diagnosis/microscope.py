"""Whether a camera's scan was turned, lit and focused as stated, and has the right sideband.

In Rytov's approximation, each wavevector of a real χ is sampled by several views, and again at −Q.
Under the right geometry those samples agree, which takes no inversion to see. That only raises a
suspicion, since a thick sample breaks the approximation. A quick fit of a few views then decides.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.gridding import Samples, corners
from dctmc_cli.data.images import ImageData
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.unwrapping import logarithm
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.instrument.misreadings import Reading, as_stated, misreadings, other_foci
from dctmc_cli.inverse.rough import rough_image
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

#: So many views are compared, on at most so many cycles across the grid, sampled that much finer.
VIEWS, CYCLES, FINER = 48, 10, 3
#: After a run that has fitted, a geometry is suspected if it leaves this share of the disagreement.
SUSPICIOUS = 0.8
#: After one that has failed, any is suspected that adds less than this to the disagreement.
PLAUSIBLE = 0.02
#: A quick fit takes so many views and steps, and a scan needs so many views to be tested.
FITTED_VIEWS, STEPS, FEWEST_VIEWS = 24, 4, 4
#: A mistake is named if undoing it leaves under this share of the misfit beyond the noise.
CLEARLY = 0.6


def _disagreement(data: ImageData, reading: Reading, images: dict[int, Array]) -> float:
    """The variance among samples of one wavevector, over their power."""
    grid = data.grid
    samples, side = Samples(reading.survey, data.k, grid, grid.shape), max(grid.shape)
    parts = [
        samples.of(view, image.conj() if reading.conjugated else image, min(1, 2 * CYCLES / side))
        for view, image in images.items()
    ]
    places = np.concatenate([part[0] for part in parts]) / grid.shape * side
    # Long waves are far the strongest, and say the least.
    weights = np.linalg.norm(places, axis=1) ** (grid.ndim / 2 + 0.5)
    values = weights * np.concatenate([part[2] for part in parts])
    places, values = FINER * np.vstack([places, -places]), np.append(values, values.conj())
    shape = (2 * FINER * CYCLES + 4,) * grid.ndim
    means, counts = np.zeros(np.prod(shape), complex), np.full(np.prod(shape), 1e-30)
    for cells, shares in corners(places, shape):
        np.add.at(means, cells, shares * values)
        np.add.at(counts, cells, shares.astype(float))
    return float(1 - np.sum(np.abs(means) ** 2 / counts) / (np.linalg.norm(values) ** 2 or 1))


def _quick_misfit(problem: Problem, data: ImageData, reading: Reading) -> float:
    # Views at irregular steps, so that a mirror image of the angles is not the same set.
    views = np.sort(np.random.default_rng(0).permutation(data.lit)[:FITTED_VIEWS])
    field = np.where(data.mask[:, views], data.field[:, views], np.nan)
    field = field.conj() if reading.conjugated else field
    few = Measurements(reading.survey.subset(views), np.array([data.k]), field[None])
    try:
        return rough_image(problem.with_data(few, held_out=None), STEPS).misfit
    except (ForwardSolveError, np.linalg.LinAlgError):
        return np.inf


def wrong_geometry(problem: Problem, misfit: float, failed: bool) -> str | None:
    """For a run that has reached that `misfit`. A mirror image can fit well, so even one that has
    not `failed` is tested. A wrong focus that the fit has not mended makes it fail."""
    data = problem.frequencies[-1]
    if not isinstance(data, ImageData) or len(data.lit) < FEWEST_VIEWS:
        return None
    if not (failed or data.backpropagates):
        return None
    survey, stated = data.survey, as_stated(data.survey)
    views = data.lit[evenly(len(data.lit), VIEWS)]
    images = {int(view): logarithm(1 + data.image(view)) for view in views}
    advances = sum(np.mean(image.imag**3) for image in images.values()) < 0
    suspects = [*misreadings(stated.survey, bool(advances and data.backpropagates))]

    disagreement = _disagreement(data, stated, images)

    def agreeing(readings: list[Reading], most: float) -> list[Reading]:
        """Those that leave at `most` that disagreement, the best first."""
        scores = [_disagreement(data, reading, images) for reading in readings]
        return [readings[n] for n in np.argsort(scores) if scores[n] <= most]

    if failed:
        suspects = agreeing(suspects, disagreement + PLAUSIBLE)
    else:
        suspects = agreeing(suspects, SUSPICIOUS * disagreement)[:1]
    if failed and survey.turns and data.backpropagates:
        foci = [*other_foci(stated.survey, data.grid.sides.max())]
        suspects += agreeing(foci, SUSPICIOUS * disagreement)[:1]
    fits = {reading.sentence: _quick_misfit(problem, data, reading) for reading in suspects}
    if failed and problem.unknowns.constraint.real and not problem.plan.uses("absorption"):
        absorbing = _quick_misfit(replace(problem.absorbing(), start=None), data, stated)
        # With twice the unknowns, it also takes up part of any other mistake.
        if absorbing < CLEARLY * min(fits.values(), default=np.inf):
            fits["The sample seems to absorb: set solver.constraint: passive"] = absorbing
    if not fits or min(fits.values()) > misfit:
        return None
    best, plain = min(fits, key=fits.__getitem__), _quick_misfit(problem, data, stated)
    # A quick fit that is worse than no image has diverged, and would flatter any other.
    plain, noise = plain if plain < 1 else misfit, min(data.level, fits[best])
    if fits[best] ** 2 - noise**2 >= CLEARLY**2 * (plain**2 - noise**2):
        return None
    misses = f"by {fits[best]:.1%}, and otherwise by {plain:.1%}"
    return f"{best}. A quick fit then misses the data {misses}"
