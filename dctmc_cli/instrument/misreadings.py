"""The ways in which a camera's scan is often misdescribed, each with the sentence that names it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.numerics import Array

#: FOCI planes of focus are tried, to a grid's width either way.
FOCI = 21

#: Each mistake of sign: what seems to be so, and its cure.
_SIDEBAND = (
    "the phase seems to have the wrong sign, as in a hologram's other sideband",
    "import the data with the other --time-convention",
)
_TURN = (
    "the sample seems to turn the other way, which mirrors the image",
    "change the sign of the angles",
)
_LIGHT = (
    "the light seems to come from the opposite side (--illumination is the direction in which it "
    "travels, not the lamp's place)",
    "negate the x and y of --illumination",
)


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read the scan: as that `survey`, and perhaps with its field `conjugated`."""

    sentence: str
    survey: CameraSurvey
    conjugated: bool = False


def as_stated(survey: CameraSurvey) -> Reading:
    """What was fitted to a wrong geometry is wrong too, but for the axis's place in the image."""
    shift = np.zeros(survey.ndim) + survey.camera.shift
    camera = replace(survey.camera, shift=(*shift[:-1].tolist(), 0.0))
    return Reading("", camera.survey(survey.illumination, survey.rotations))


def _other_angles(stated: Array) -> Iterator[tuple[str, Array]]:
    yield (
        "The sample seems to turn much farther than stated: check the angles and --angle-unit",
        stated @ stated,
    )
    if len(stated[0]) == 3:
        quarter = Rotation.from_euler("z", np.pi / 2).as_matrix()
        for turn, way in ((quarter, "x towards y"), (quarter.T, "y towards x")):
            sentence = (
                "The sample seems to turn about another axis: try --rotation-axis at right "
                f"angles to the stated one, turned from {way}"
            )
            yield sentence, turn @ stated @ turn.T


def _other_lights(light: Array) -> Iterator[tuple[str, Array]]:
    """The ways in which the axes of the lamps' table can differ from the images'."""
    if light.shape[1] == 2:
        return
    cure = "of --illumination, or flip the images"
    yield f"The images' rows seem to run against y: negate the y {cure}", light * (1, -1, 1)
    yield f"The images' columns seem to run against x: negate the x {cure}", light * (-1, 1, 1)
    for x, y in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        sentence = (
            "The light's x and y seem to be exchanged: give --illumination as "
            f"({'-' * (x < 0)}y, {'-' * (y < 0)}x, z)"
        )
        yield sentence, light[:, [1, 0, 2]] * (x, y, 1)


def _sentence(sign: str, cure: str) -> str:
    return f"{sign[0].upper()}{sign[1:]}: {cure}"


def _is_oblique(survey: CameraSurvey) -> bool:
    return bool(np.abs(survey.illumination[:, :-1]).max() > 1e-3)


def _reversed_geometry(survey: CameraSurvey) -> tuple[str, ...]:
    """The mistake in the geometry that does what the other sideband does, and its cure."""
    parts = [_TURN] * survey.turns + [_LIGHT] * _is_oblique(survey)
    return tuple(", and ".join(words) for words in zip(*parts, strict=True))


def reversal(survey: CameraSurvey) -> str:
    """The cure if the sideband that suits this survey gives the sample the wrong contrast."""
    cure = _reversed_geometry(survey)[1] + ", and check the sign of --focus" * bool(
        survey.camera.focus
    )
    return f"the geometry is stated in reverse: {cure}"


def _other_signs(stated: CameraSurvey, advances: bool) -> Iterator[Reading]:
    """The other sideband is the scan of a mirrored sample, of the opposite contrast, that turns the
    other way in reversed light. The fits can hardly tell those apart, so one sentence gives both
    cures. If the sample, as stated, `advances` the light, the sideband is the cure for a dense one.
    """
    camera, light, turns = stated.camera, stated.illumination, stated.rotations
    opposite, tilts = np.c_[-light[:, :-1], light[:, -1]], _is_oblique(stated)
    if stated.turns and (tilts or camera.measured == "amplitude"):
        yield Reading(_sentence(*_TURN), camera.survey(light, turns.mT))
    if stated.turns and tilts:
        yield Reading(_sentence(*_LIGHT), camera.survey(opposite, turns))
    # Intensities have no sideband, and cannot tell the mirror image from the sample.
    if camera.measured == "amplitude" or not (stated.turns or tilts):
        return
    geometry = _reversed_geometry(stated)
    denser, rarer = (_SIDEBAND, geometry) if advances else (geometry, _SIDEBAND)
    sentence = _sentence(
        denser[0],
        f"if the sample is denser than its medium, {denser[1]}. If it is rarer, that would only "
        f"give its mirror image; then {rarer[0]}, so {rarer[1]}",
    )
    yield Reading(sentence, stated, conjugated=True)
    yield Reading(sentence, camera.survey(opposite, turns.mT if stated.turns else turns))


def misreadings(stated: CameraSurvey, advances: bool) -> Iterator[Reading]:
    """For a sample that, as stated, delays the light or `advances` it."""
    camera, light, turns = stated.camera, stated.illumination, stated.rotations
    yield from _other_signs(stated, advances)
    if stated.turns:
        for sentence, rotations in _other_angles(turns):
            yield Reading(sentence, camera.survey(light, rotations))
    if _is_oblique(stated):
        for sentence, directions in _other_lights(light):
            yield Reading(sentence, camera.survey(directions, turns))


def other_foci(stated: CameraSurvey, reach: float) -> Iterator[Reading]:
    for focus in stated.camera.focus + reach * np.linspace(-1, 1, FOCI):
        sentence = (
            f"The images seem to be focused on another plane: try --focus {focus:.2g}, in the "
            "data file's unit"
        )
        camera = replace(stated.camera, focus=focus)
        yield Reading(sentence, camera.survey(stated.illumination, stated.rotations))
