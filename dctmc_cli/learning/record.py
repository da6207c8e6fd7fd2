"""Trying a prior on the examples that were held out: its errors, and its scores in the test."""

from collections.abc import Callable

import numpy as np

from dctmc_cli.learning.examples import Examples, with_noise
from dctmc_cli.learning.prior import NOISE_RANGE, LearnedPrior, Record
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.device import Device

#: The signs of error are weighted on about FITTED_VOXELS voxels of each example, in ROUNDS rounds.
FITTED_VOXELS, ROUNDS = 8192, 60
#: The examples that are tried however short the time is.
FEWEST_TRIED = 4


def _factors(signs: Array, squares: Array) -> Array:
    """The a ≥ 0 for which errors of those `squares` (n,) are likeliest with the variance a·signs.

    These are the multiplicative updates of Févotte, Bertin and Durrieu (2009).
    """
    sizes = signs.mean(axis=1) + 1e-300
    signs, factors = signs / sizes[:, None], np.full(len(signs), squares.mean() / len(signs))
    for _ in range(ROUNDS):
        variances = factors @ signs + 1e-60
        factors *= signs @ (squares / variances**2) / (signs @ (1 / variances) + 1e-300)
    return factors / sizes


def record_of(
    prior: LearnedPrior, examples: Examples, device: Device, has_time: Callable[[], bool]
) -> Record:
    """From as many of the held-out examples as it `has_time` for."""
    random, band = np.random.default_rng(0), prior.band
    errors, scores, samples, spectrum = [], [], [], np.zeros(band.waves.count)
    for number, truth in enumerate(examples.held_out):
        if number >= FEWEST_TRIED and not has_time():
            break
        # A third of the examples have more or less noise than the scan, for the bars to follow.
        louder = NOISE_RANGE ** (0, 0, 1, 0, 0, -1)[number % 6]
        precision = prior.used * band.precision(band.power(truth)) / np.float32(louder**2)
        seen = with_noise(truth, precision, random)
        images = prior.images(seen, precision, device)
        trial = prior.tried(seen, images, precision, device)
        error = images.mean(axis=0) - truth
        if louder == 1:
            rivals = error, seen - truth, prior.by_variation(seen, prior.used) - truth
            errors.append([np.linalg.norm(own) / np.linalg.norm(truth) for own in rivals])
            scores.append(trial.score)
        spectrum += band.waves.sums(band.power(error[:1])) / np.sum(truth**2)
        table = np.concatenate([error[:, None] ** 2, prior.signs(images, trial, precision)], axis=1)
        table = table.reshape(*table.shape[:2], -1)
        samples.append(table[..., random.permutation(table.shape[-1])[:FITTED_VOXELS]])
    tables = np.concatenate(samples, axis=-1, dtype=float)
    learned, alone, by_variation = np.mean(errors, axis=0).tolist()
    return Record(
        count=len(errors),
        error=learned,
        band_error=alone,
        variation_error=by_variation,
        usual=float(np.quantile(scores, 0.75)),
        rare=float(np.quantile(scores, 0.9)),
        factors=np.array([_factors(table[1:], table[0]) for table in tables]),
        spectrum=spectrum / (spectrum.sum() or 1),
    )
