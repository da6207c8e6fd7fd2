"""The ways in which a camera's scan is often misdescribed, each with the sentence that names it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.numerics import Array

#: So many planes of focus are tried, to a grid's width either way.
FOCI = 21

_SIDEBAND = (
    "The phase seems to have the wrong sign, as in a hologram's other sideband: import the data "
    "with the other --time-convention"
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


def misreadings(stated: CameraSurvey, advances: bool) -> Iterator[Reading]:
    """The other sideband is the scan of a mirrored sample, of the opposite contrast, that turns the
    other way in reversed light. The fits can hardly tell those apart, so the sideband is blamed
    only if the sample, as stated, `advances` the light."""
    camera, light, turns = stated.camera, stated.illumination, stated.rotations
    tilts = bool(np.abs(light[:, :-1]).max() > 1e-3)
    mirror = " If the sample is rarer than its medium, it is rather the "
    other = "angles' sign" if stated.turns else "sign of the x and y of --illumination"
    if advances:
        yield Reading(f"{_SIDEBAND}.{mirror}{other} that is wrong", stated, conjugated=True)
    if stated.turns:
        if not advances:
            sentence = (
                "The sample seems to turn the other way, which mirrors the image: change the sign "
                "of the angles. If its index also comes out on the wrong side of the medium's, it "
                "is the phase that has the wrong sign: import the data with the other "
                "--time-convention"
            )
            yield Reading(sentence, camera.survey(light, turns.mT))
        for sentence, rotations in _other_angles(turns):
            yield Reading(sentence, camera.survey(light, rotations))
    if tilts:
        # Intensities cannot tell reversed light from a mirrored sample of the opposite contrast.
        if stated.turns or not (advances or camera.measured == "amplitude"):
            sentence = (
                "The light seems to come from the opposite side: --illumination is the direction "
                "in which it travels, not the lamp's place, so negate its x and y"
            )
            yield Reading(sentence, camera.survey(np.c_[-light[:, :-1], light[:, -1]], turns))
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
