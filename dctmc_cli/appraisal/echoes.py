"""The verdict on an image of echoes, its sharpness beside delay-and-sum, and its error bars."""

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.verdict import Verdict, percent
from dctmc_cli.numerics import Array
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import Image, Problem

#: An image explains the data if its misfit is at most PREDICTIVE: a tenth of their energy.
PREDICTIVE = 0.95
#: Otherwise the data still focus if clutter would add up as well with a chance under FALSE_ALARM.
FALSE_ALARM = 0.01
GAVE_WAY = "this is the image of delay-and-sum, which is the sharper. By least squares, "
_CHECK = (
    "Check that the grid holds the reflectors, then --wave-speed, --start-time, --time-convention "
    "and the order of the channels"
)


def _focus(echoes: Echoes, chi: Array) -> float | None:
    """The sum of the traces over what chance gives, where the image χ (N,) is brightest; None if
    clutter could do as well.

    For P pairs of clutter the coherence |Σ|²/(P·Σ|·|²) exceeds c with the chance (1 − c)^(P − 1),
    at each of the voxels that could be as bright.
    """
    size, pairs = np.abs(chi), len(echoes.everyone)
    ratios = np.abs(echoes.plain) ** 2 / (echoes.clutter + 1e-300)
    best = int(np.argmax(ratios * (size > size.max() / 2)))
    rivals = np.sum(echoes.clutter >= echoes.clutter[best] / 4)
    by_chance = rivals * max(1 - ratios[best] / pairs, 0) ** (pairs - 1)
    return float(np.sqrt(ratios[best])) if by_chance < FALSE_ALARM and size.any() else None


def judge_echoes(problem: Problem, image: Image) -> Verdict:
    """By the pairs that were held out from the image, if any were, and by how the data focus."""
    tested, echoes = image.validation, Echoes.of(problem)
    if tested and tested.misfit <= PREDICTIVE:
        share = percent(1 - tested.misfit**2)
        return Verdict(
            True, f"the image predicts {share} of the energy of pairs that it had not seen"
        )
    if (focus := _focus(echoes, image.chi)) is None:
        return Verdict(False, f"the data focus nowhere on this grid. {_CHECK}")
    if tested and tested.misfit >= 1:
        return Verdict(
            False, f"the image predicts none of the pairs that it had not seen. {_CHECK}"
        )
    reason = f"the data focus on the brightest spot {focus:.2g} times as well as chance does"
    cluttered = (tested or image).misfit > PREDICTIVE
    doubt = ", but most of their energy is clutter, so trust no fainter spot"
    return Verdict(True, reason + doubt * cluttered)


def _spot(size: Array, inside: Array) -> tuple[Array, float]:
    """The voxels around the brightest `inside` a mask that have over half its height, and that
    height."""
    peak = np.argmax(size * inside)
    regions = ndimage.label(size >= size.flat[peak] / 2)[0]
    return regions == regions.flat[peak], float(size.flat[peak])


def is_as_sharp(problem: Problem, chi: Array) -> bool:
    """Whether the brightest spot of delay-and-sum is in the image χ (N,) too, is no larger there,
    and stands at least as far above the median."""
    plain, size = (
        np.abs(own).reshape(problem.grid.shape) for own in (Echoes.of(problem).plain, chi)
    )
    theirs, their_height = _spot(plain, np.ones(plain.shape, bool))
    ours, our_height = _spot(size, theirs)
    clearer = our_height * np.median(plain) >= their_height * np.median(size)
    return bool(our_height and clearer and ours.sum() <= theirs.sum())


def clutter(problem: Problem, chi: Array) -> Array:
    """The RMS (N,) of what may be false in the image χ (N,), or missing from it.

    That is the noise, which is what the residual would add up to by chance, and the side lobes.
    Those reach what the data would add up to by chance, and a fainter voxel may be all side lobe.
    """
    echoes = Echoes.of(problem)
    some, plain = echoes.traces.some, echoes.is_plain(chi)
    residual = echoes.field[some] - (echoes.plain_fit if plain else echoes.fitted(chi, some))[0]
    noise = echoes.operator.incoherent_sum(residual, some) * len(echoes.everyone) / len(some)
    # Any image but the plain one makes up for each voxel's strength, and its clutter with it.
    strength = 1.0 if plain else echoes.strength
    gain = np.abs(chi).max() / (np.max(np.abs(echoes.plain) / strength) or 1) / strength
    return np.sqrt(gain**2 * noise + np.minimum(gain**2 * echoes.clutter, np.abs(chi) ** 2))
