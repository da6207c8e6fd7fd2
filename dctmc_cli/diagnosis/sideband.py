"""The caveat of an image from holograms, if the other sideband could be the field."""

from collections.abc import Iterator

import numpy as np

from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.data.images import ImageData
from dctmc_cli.instrument.misreadings import reversal
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem

#: The sample's body is where |contrast| ≥ BODY·max |contrast|.
BODY = 0.2


def sideband_advice(chosen: str, taken: str, other: str, if_denser: str) -> str:
    """For a `chosen` sideband, rarer or undecided, with the sample's index in it and the other."""
    readings = (
        f"The sample's index is {taken} in this image, and would be {other} in the mirror image "
        "that the other sideband gives"
    )
    if chosen == "rarer":
        return (
            "the stated geometry suits the sideband in which the sample is rarer than its medium. "
            f"{readings}. If it is rarer, confirm that by importing the holograms with "
            f"--time-convention plus; if it is denser, {if_denser}"
        )
    return (
        "the holograms do not show which sideband is the field, so the sample was taken to be "
        f"denser than its medium. {readings}. Import them with --time-convention minus to keep "
        "this image, or with --time-convention plus for the other"
    )


def sideband_doubt(problem: Problem, chi: Array, chosen: str | None) -> Iterator[Caveat]:
    """For the sideband that the import has `chosen`: denser, rarer or undecided; None if stated.

    The data choose by the stated sense of the turn and the light. A slip in that sense is far more
    common than a rare sample, and makes a dense one look rare, so only `denser` is beyond doubt.
    """
    data = problem.frequencies[-1]
    if chosen not in ("rarer", "undecided") or not isinstance(data, ImageData):
        return
    medium = data.survey.camera.index
    contrast = medium * (np.sqrt(1 + 4 * np.pi * chi + 0j).real - 1)
    step = np.median(contrast[np.abs(contrast) >= BODY * np.abs(contrast).max()])
    about, mirrored = f"about {medium + step:.4f}", f"{medium - step:.4f}"
    yield Caveat("sideband", sideband_advice(chosen, about, mirrored, reversal(data.survey)))
