"""Whether a camera's scan was turned, lit and focused as stated, and has the right sideband.

Under the right geometry, the views agree where they overlap. A geometry in which they agree better
only raises a suspicion, since a thick sample breaks Rytov's approximation. A quick fit of a few
views then decides.
"""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.images import ImageData
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.overlap import Overlap
from dctmc_cli.data.unwrapping import logarithm
from dctmc_cli.instrument.misreadings import Reading, as_stated, misreadings, other_foci
from dctmc_cli.inverse.rough import rough_image
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.problem.problem import Problem

#: At most VIEWS views are compared, on waves of at most CYCLES cycles across the grid.
VIEWS, CYCLES = 48, 10
#: After a good fit, a geometry is suspected if its disagreement ≤ SUSPICIOUS·the stated one's.
SUSPICIOUS = 0.8
#: After a run that has failed, any is suspected that adds less than PLAUSIBLE to the disagreement.
PLAUSIBLE = 0.02
#: A quick fit takes STEPS steps on FITTED_VIEWS views. A scan under FEWEST_VIEWS is not tested.
FITTED_VIEWS, STEPS, FEWEST_VIEWS = 24, 4, 4
#: A mistake is named if undoing it multiplies √(misfit² − noise²) by less than CLEARLY.
CLEARLY = 0.6


def _disagreement(data: ImageData, reading: Reading, views: Array, images: Array) -> float:
    overlap = Overlap(reading.survey, data.k, data.grid, views, CYCLES)
    return overlap.disagreement(overlap.values(images.conj() if reading.conjugated else images))


def _quick_misfit(problem: Problem, data: ImageData, reading: Reading) -> float:
    # Views at irregular steps, so that a mirror image of the angles is not the same set.
    views = np.sort(np.random.default_rng(0).permutation(data.lit)[:FITTED_VIEWS])
    field = np.where(data.mask[:, views], data.field[:, views], np.nan)
    field = field.conj() if reading.conjugated else field
    few = Measurements(reading.survey.subset(views), np.array([data.k]), field[None])
    try:
        return rough_image(problem.with_data(few, held_out=None), STEPS).misfit
    except BREAKDOWNS:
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
    images = np.array(threaded_map(lambda view: logarithm(1 + data.image(view)), views.tolist()))
    advances = np.mean(images.imag**3) < 0
    suspects = [*misreadings(stated.survey, bool(advances and data.backpropagates))]

    disagreement = _disagreement(data, stated, views, images)

    def agreeing(readings: list[Reading], most: float) -> list[Reading]:
        """Those that leave at `most` that disagreement, the best first."""
        scores = threaded_map(lambda own: _disagreement(data, own, views, images), readings)
        return [readings[n] for n in np.argsort(scores) if scores[n] <= most]

    if failed:
        suspects = agreeing(suspects, disagreement + PLAUSIBLE)
    else:
        suspects = agreeing(suspects, SUSPICIOUS * disagreement)[:1]
    if failed and survey.turns and data.backpropagates:
        foci = [*other_foci(stated.survey, data.grid.sides.max())]
        suspects += agreeing(foci, SUSPICIOUS * disagreement)[:1]
    fits: dict[str, float] = {}
    for reading in suspects:
        # A reading and its mirror image share one sentence.
        fit = _quick_misfit(problem, data, reading)
        fits[reading.sentence] = min(fit, fits.get(reading.sentence, np.inf))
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
