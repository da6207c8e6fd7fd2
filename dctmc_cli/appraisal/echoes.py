"""The verdict on an image of echoes, and the level of its clutter."""

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.verdict import Verdict, percent
from dctmc_cli.numerics import Array
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import Image, Problem

#: An image explains the data if its misfit is at most PREDICTIVE: a tenth of their energy.
PREDICTIVE = 0.95
#: Otherwise the data still focus if their brightest spot is FOCUSED times as bright as that of any
#: of COPIES copies, in which each pair has a random sign. The brightest of n speckles has Gumbel's
#: distribution, so clutter passes with a chance near (COPIES·n)^(1 − FOCUSED²)/COPIES, or about 1%.
FOCUSED, COPIES = 1.15, 12
#: The power of the clutter is a mean over a Gaussian of CLUTTER_BLUR voxels.
CLUTTER_BLUR = 4


def _scrambled(echoes: Echoes, field: Array, seed: int) -> Array:
    """With a random sign for each pair, which it shares with its reciprocal."""
    signs = np.random.default_rng(seed).choice([-1, 1], field.shape[1:])
    return field * (np.triu(signs) + np.triu(signs, 1).T if echoes.survey.monostatic else signs)


def _focus(echoes: Echoes, chi: Array) -> float:
    """How far the migrated data outshine what chance gives, where the image χ (N,) is bright."""

    def brightness(field: Array) -> Array:
        return np.abs(echoes.migrated(echoes.first_pulse, field)) / np.sqrt(echoes.illumination)

    copies = (_scrambled(echoes, echoes.field, seed) for seed in range(COPIES))
    chance = max(brightness(copy).max() for copy in copies)
    size = np.abs(chi) * np.sqrt(echoes.illumination)
    return float(
        brightness(echoes.field).max(where=size > size.max() / 2, initial=0) / (chance or 1)
    )


def judge_echoes(problem: Problem, image: Image) -> Verdict:
    """By the pairs that were held out from the image, if any were, and else by all of them."""
    tested = image.validation
    misfit = tested.misfit if tested else image.misfit
    if misfit <= PREDICTIVE and (tested or problem.loss.held_out is None):
        pairs = "pairs that it had not seen" if tested else "the data"
        return Verdict(
            True, f"the image predicts {percent(1 - misfit**2)} of the energy of {pairs}"
        )
    if (focus := _focus(Echoes.of(problem), image.chi)) > FOCUSED:
        return Verdict(
            True,
            f"the data focus on the brightest spot {focus:.2g} times as well as chance does, "
            "but most of their energy is clutter, so trust no fainter spot",
        )
    return Verdict(
        False,
        "the data focus nowhere on this grid. Check that it holds the reflectors, then "
        "--wave-speed, --start-time, --time-convention and the order of the channels",
    )


def clutter(problem: Problem, chi: Array, pulse: Array, predicted: Array) -> Array:
    """The RMS (N,) that the residual would leave in the image χ (N,), if no two pairs shared it.

    The residual is migrated at the mean gain that the steps have had on the image itself.
    """
    echoes = Echoes.of(problem)
    predicted = echoes.measured * predicted
    blurred = echoes.migrated(pulse, predicted) / echoes.illumination
    noise = echoes.migrated(pulse, _scrambled(echoes, echoes.field - predicted, 0))
    power = ndimage.gaussian_filter(np.abs(noise.reshape(problem.grid.shape)) ** 2, CLUTTER_BLUR)
    gain = np.linalg.norm(chi) / (np.linalg.norm(blurred) or 1)
    return gain * np.sqrt(power.ravel()) / echoes.illumination
