"""The verdict on an image of echoes, its sharpness beside delay-and-sum, and its error bars."""

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.focus import Focus
from dctmc_cli.appraisal.verdict import Verdict, percent
from dctmc_cli.numerics import Array
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import Image, Problem

#: An image explains the data if its misfit is at most PREDICTIVE: a tenth of their energy.
PREDICTIVE = 0.95
#: An image fits some of its own clutter too. So on the pairs that it has seen, the limit is FITS.
FITS = 0.9
GAVE_WAY = "this is the image of delay-and-sum, which is the sharper. By least squares, "
FROM_LAYERS = (
    "this is the image of delay-and-sum, since least squares cannot predict a trace from the "
    "others: they are too noisy, or so far apart that fainter bands may be false. In it, "
)
_CHECK = (
    "Check that the grid holds the reflectors, then --wave-speed, --start-time, --time-convention "
    "and the order of the channels"
)


def _peaks_on_a_face(size: Array) -> bool:
    """Whether an image's brightest spot is cut off by the grid. A layer that runs right through
    the grid is not, and neither is a spot in a thin slice."""
    peak, spot = np.unravel_index(np.argmax(size), size.shape), _spot(size, size > 0)[0]
    return any(
        count > 2 and place in (0, count - 1) and not spot.take(count - 1 - place, axis).any()
        for axis, (place, count) in enumerate(zip(peak, size.shape, strict=True))
    )


def _faint_spot_fault(focus: Focus, size: Array) -> str | None:
    """Why the spot of an image that explains little may be no reflector. The side lobes
    and the ringing of one outside the grid focus too."""
    if focus.everywhere:
        return None
    # Least squares may draw a skirt a voxel further in than it is.
    if _peaks_on_a_face(size) or _peaks_on_a_face(np.abs(focus.echoes.plain).reshape(size.shape)):
        return "is brightest on the grid's face, so its spot may be the skirt of one outside"
    return None if focus.stands_out else "has no spot that stands out from its speckle"


def judge_echoes(problem: Problem, image: Image) -> Verdict:
    """By the pairs that were held out from the image, if any were, and by how the data focus."""
    tested = image.validation
    if tested and tested.misfit <= PREDICTIVE:
        share = percent(1 - tested.misfit**2)
        return Verdict(
            True, f"the image predicts {share} of the energy of pairs that it had not seen"
        )
    focus = Focus.of(Echoes.of(problem), image.chi)
    cluttered = bool(tested) or image.misfit > FITS
    if (gain := focus.as_point) is None:
        if cluttered or (gain := focus.as_layers) is None:
            return Verdict(False, f"the data focus nowhere on this grid. {_CHECK}")
        return Verdict(
            True, f"the data add up along the layers {gain:.2g} times as well as by chance"
        )
    if tested and tested.misfit >= 1:
        return Verdict(
            False, f"the image predicts none of the pairs that it had not seen. {_CHECK}"
        )
    reason = f"the data focus on the brightest spot {gain:.2g} times as well as chance does"
    if not cluttered:
        return Verdict(True, reason)
    if fault := _faint_spot_fault(focus, np.abs(image.chi).reshape(problem.grid.shape)):
        return Verdict(False, f"the image explains little of the echoes, and {fault}. {_CHECK}")
    return Verdict(True, f"{reason}, but most of their energy is clutter, so trust no fainter spot")


def shows_layers(problem: Problem) -> bool:
    """Whether delay-and-sum explains the echoes, and what is bright in it lies on layers."""
    echoes = Echoes.of(problem)
    return echoes.plain_fit[1] <= FITS and bool(Focus.of(echoes, echoes.plain).as_layers)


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
