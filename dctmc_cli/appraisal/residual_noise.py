"""The noise as an image's residual shows it, and whether a misfit is down to that."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dctmc_cli.data.consistency import correlation, likeness
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData
from dctmc_cli.data.noise import shadow_noise, white_share
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Image, Problem

#: A relative misfit is taken for noise only below LARGEST_NOISE, unless the data show their noise.
LARGEST_NOISE = 0.45
#: The residuals of COMPARED_SHOTS shots are compared with their nearest neighbours'.
COMPARED_SHOTS = 16
#: Neighbouring shots can tell a random error from a systematic one if their fields are this alike.
ALIKE = 0.6


def rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def white_noise(frequency: FrequencyData, residual: Array) -> float:
    """The relative noise: the data's own, or else the part of the residual that is rough and white.

    A field changes little from one transducer to the next, if they are close enough to tell.
    """
    if frequency.noise is not None:
        return frequency.level
    if frequency.operator.by_shots:
        mask = frequency.mask
        return (
            shadow_noise((frequency.field - residual)[mask], residual[mask]) or 0
        ) / frequency.rms
    share, survey = 0.0, frequency.survey
    for flip, positions in ((np.asarray, survey.detectors), (np.transpose, survey.sources)):
        smooth = likeness(flip(frequency.field), flip(frequency.mask), positions)
        if smooth > ALIKE:
            # A fit removes the smooth part of the noise, so pure noise ends anticorrelated.
            share = max(
                share,
                1 - max(0, likeness(flip(residual), flip(frequency.mask), positions)) / smooth,
            )
    share = min(np.sqrt(share), white_share(residual, residual.shape))
    return float(
        min(frequency.ceiling, share * np.linalg.norm(residual) / np.sqrt(frequency.energy))
    )


def shot_scatter(frequency: FrequencyData, predicted: Array, residual: Array) -> float:
    """The relative size of the residual's part that is unrelated from one shot to the next.

    Whatever its spectrum, such an error averages out in the image, as noise does. A systematic one
    is about as alike in neighbouring shots as the predicted field's fine detail.
    """
    sources = frequency.survey.sources
    if len(sources) < 2 or len(predicted) < 2:
        return 0.0
    shots = evenly(len(sources), COMPARED_SHOTS)
    nearest = KDTree(sources).query(sources[shots], [2])[1][:, 0]
    detail = correlation(*(np.diff(predicted[:, side], axis=0) for side in (shots, nearest)))
    if detail < ALIKE:
        return 0.0
    systematic = np.clip(correlation(residual[:, shots], residual[:, nearest]) / detail, 0, 1)
    # The median keeps a few bad shots from passing for the noise of all.
    power = np.median(np.sum(np.abs(residual[:, shots]) ** 2, axis=0)) * len(sources)
    return float(np.sqrt((1 - systematic) * power / frequency.energy))


def noise_level(problem: Problem, frequency: FrequencyData, image: Image) -> float:
    if frequency.noise is not None:
        return frequency.level
    try:
        predicted = frequency.select(problem.predict(image))
    except ForwardSolveError:
        return 0.0
    return white_noise(frequency, problem.loss.compare(frequency, predicted).residual)


def at_noise(problem: Problem, image: Image, misfits: tuple[float, ...]) -> bool:
    """Whether each frequency's relative misfit is down to its noise, within sampling error."""
    return all(
        misfit <= EXACT_MISFIT
        or (
            (frequency.noise is not None or misfit < min(frequency.ceiling, LARGEST_NOISE))
            and misfit**2
            <= noise_level(problem, frequency, image) ** 2 * (1.02 + frequency.scatter)
        )
        for frequency, misfit in zip(problem.frequencies, misfits, strict=True)
    )
