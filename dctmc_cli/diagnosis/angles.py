"""Whether a sample turned, and was focused, as stated. The wrong sense gives its mirror image.

In Rytov's approximation, each wavevector of a real χ is sampled by several views, and again at −Q.
Under the right angles those samples agree, which takes no inversion to see.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dctmc_cli.data.gridding import Samples, corners
from dctmc_cli.data.images import ImageData
from dctmc_cli.data.unwrapping import logarithm
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Problem

#: So many views are compared, on at most so many cycles across the grid, sampled that much finer.
VIEWS, CYCLES, FINER = 48, 10, 3
#: Other angles are named if they leave under this share of the disagreement.
CLEARLY = 0.6
#: So many planes of focus are tried, to a grid's width either way.
FOCI = 21


def _disagreement(
    data: ImageData, camera: Any, rotations: Array, images: dict[int, Array]
) -> float:
    """The variance among samples of one wavevector, over their power."""
    survey, grid = camera.survey(data.survey.illumination, rotations), data.grid
    samples, side = Samples(survey, data.k, grid, grid.shape), max(grid.shape)
    parts = [samples.of(view, image, min(1, 2 * CYCLES / side)) for view, image in images.items()]
    places = np.concatenate([own[0] for own in parts]) / grid.shape * side
    # Long waves are far the strongest, and say the least.
    values = np.concatenate([own[2] for own in parts]) * np.linalg.norm(places, axis=1) ** (
        grid.ndim / 2 + 0.5
    )
    places, values = FINER * np.vstack([places, -places]), np.append(values, values.conj())
    shape = (2 * FINER * CYCLES + 4,) * grid.ndim
    means, counts = np.zeros(np.prod(shape), complex), np.full(np.prod(shape), 1e-30)
    for cells, shares in corners(places, shape):
        np.add.at(means, cells, shares * values)
        np.add.at(counts, cells, shares.astype(float))
    return float(1 - np.sum(np.abs(means) ** 2 / counts) / (np.linalg.norm(values) ** 2 or 1))


def _other_angles(stated: Array) -> dict[str, Array]:
    others = {
        "The sample seems to turn the other way, which mirrors the image: change the sign of the "
        "angles. If its index also comes out on the wrong side of the medium's, it is the phase "
        "that "
        "has the wrong sign: import the data with the other --time-convention": stated.mT,
        "The sample seems to turn much farther than stated: check the angles and "
        "--angle-unit": stated @ stated,
    }
    if len(stated[0]) == 3:
        quarter = Rotation.from_euler("z", np.pi / 2).as_matrix()
        for turn, way in ((quarter, "x towards y"), (quarter.T, "y towards x")):
            sentence = (
                "The sample seems to turn about another axis: try --rotation-axis at right "
                f"angles to the stated one, turned from {way}"
            )
            others[sentence] = turn @ stated @ turn.T
    return others


def wrong_geometry(problem: Problem, failed: bool) -> str | None:
    """The angles are always tested. A wrong focus that the fit has not mended makes it fail."""
    data = problem.frequencies[-1]
    if not (isinstance(data, ImageData) and data.backpropagates and data.survey.turns):
        return None
    images = {int(v): logarithm(1 + data.image(v)) for v in evenly(data.field.shape[1], VIEWS)}
    camera, stated = data.survey.camera, data.survey.rotations
    others = {name: (camera, turns) for name, turns in _other_angles(stated).items()}
    reach = data.grid.spacing * max(data.grid.shape)
    for focus in camera.focus + reach * np.linspace(-1, 1, FOCI) if failed else ():
        sentence = (
            f"The images seem to be focused on another plane: try --focus {focus:.2g}, in the "
            "data file's unit"
        )
        others[sentence] = replace(camera, focus=focus), stated
    scores = {name: _disagreement(data, *other, images) for name, other in others.items()}
    best = min(scores, key=scores.__getitem__)
    return best if scores[best] < CLEARLY * _disagreement(data, camera, stated, images) else None
