"""Rough images, for the tests of what a first image may lack."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.cycles import is_weak
from dctmc_cli.appraisal.residual_noise import LARGEST_NOISE, Residual
from dctmc_cli.appraisal.verdict import HIDDEN, WRONG
from dctmc_cli.inverse.absorption import absorbs
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.fast.hopping import FEWEST_ROUNDS, Hopping, coarse_grid_for
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.problem.problem import Image, Problem

#: Physics that a model lacks is tried in STEPS steps on each rung. It is the cause of a misfit if
#: it leaves under CERTAIN times the excess.
STEPS, CERTAIN = 12, 0.3
#: A first estimate of the noise over DOUBTFUL may be the signal of a sparse array. A rough fit does
#: not get down to a noise under PRECISE.
DOUBTFUL, PRECISE = 0.25, 1e-3


def rough_image(problem: Problem, steps: int | None, training: bool = False) -> Image:
    """A descent from the plan's first start, with at most `steps` steps on each rung."""
    stages = Stages(problem)
    start = stages.starts[0]
    model = Model.of(GUESSES[start](problem)) if start in GUESSES else problem.start_model()
    stage = stages.on_grid(problem.unknowns.blank(), training, steps)
    # First-order steps get nowhere on a grid under a wavelength wide.
    narrow = problem.operator.background.band * problem.grid.sides.max() < 2 * np.pi
    dense = narrow and problem.has_matrices and problem.grid.size <= problem.limits.voxels
    return stages.run(replace(stage, kind="plain") if dense else stage, model)


def unseen_misfit(image: Image) -> float:
    """That of the held-out data, if there were any."""
    return image.validation.misfit if image.validation else image.misfit


def fitted_noise(problem: Problem) -> Array | None:
    """An even `noise_law` from a rough fit, for a method that has to know it before it begins.

    None if the data show it by themselves, are precise, or are not fitted down to it.
    """
    doubtful = (f.noise is None or f.level > DOUBTFUL for f in problem.frequencies)
    if not any(doubtful) or max(f.ceiling for f in problem.frequencies) < PRECISE:
        return None
    try:
        image = rough_image(problem, STEPS)
        residual = Residual.of(problem, *problem.measured(image))
    except BREAKDOWNS:
        return None
    if not residual.misfit / 2 < residual.noise < LARGEST_NOISE:
        return None
    data = problem.loss.measurements
    law = np.tile([1.0, 0.0], (len(data.wavenumbers), 1))
    sizes = np.multiply(residual.noises, [frequency.rms for frequency in problem.frequencies])
    law[data.with_signal, 0] = np.maximum(sizes, PRECISE * sizes.max()) ** 2
    return law


def _starts(problem: Problem, image: Image) -> Iterator[Problem]:
    """With its own start; and then, if the `image` shows a strong body, with a short search's."""
    yield problem
    strong = problem.plan.uses("cycle-search") and not is_weak(problem, image.chi)
    if strong and (grid := coarse_grid_for(problem)):
        hopping = Hopping(problem, grid, [], [])
        for _ in range(FEWEST_ROUNDS):
            hopping.hop()
        yield problem.started_at(hopping.start)


def absorbing_start(problem: Problem, image: Image) -> Model | None:
    """A complex image to go on from, if the residual of the real `image` shows absorption.

    Absorption also damps the wave behind a false minimum. So where the image is far from the data,
    a rough absorbing one has to explain nearly all that it leaves.
    """
    try:
        if not problem.may_absorb or image.model.conductor is not None:
            return None
        if not absorbs(problem, image):
            return None
        lossy = problem.absorbing()
        excess = Residual.of(problem, *problem.measured(image)).excess
        if HIDDEN * excess < CERTAIN * WRONG * np.sqrt(np.mean(problem.signal)):
            return lossy.unknowns.nearest(image.model)
        for start in _starts(lossy, image):
            rough = rough_image(start, STEPS)
            if Residual.of(lossy, *lossy.measured(rough)).excess < CERTAIN * excess:
                return rough.model
    except BREAKDOWNS:
        pass
    return None
