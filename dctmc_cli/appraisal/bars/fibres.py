"""The information in diffuse light, whose images have edges far sharper than the data resolve."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dctmc_cli.appraisal.bars.information import VOXEL_BLUR, part_sizes
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.bars.shrinking import unseen_shrinkage
from dctmc_cli.appraisal.bars.sketched import COMBINATIONS, Modes, Sketched
from dctmc_cli.appraisal.bars.spectrum import CLEAR
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.smoothing import smoothed
from dctmc_cli.problem.problem import ROUGH, Problem
from dctmc_cli.problem.sketch import Pairs, sketched


def fibre_rows(problem: Problem, model: Model, errors: list[float]) -> Array:
    """J (r, parts, …) at a model, for `errors` that are relative to each frequency's RMS. Each real
    part of an entry has its share of the variance."""
    frequencies = problem.frequencies
    sets = Pairs.of(
        problem, [f.weighting / (e * f.rms) for f, e in zip(frequencies, errors, strict=True)]
    )
    sets = [replace(own, weights=own.parts**0.5 * own.weights) for own in sets]
    fields = [frequency.quick.pair_products(model, ROUGH) for frequency in frequencies]
    rows = sketched(sets, fields, problem.unknowns, model).rows
    # The combinations that see most of a smooth image are kept.
    shape, flat = problem.grid.shape, rows.reshape(len(rows), -1)
    smooth = RandomField(shape, 1.0, 2.0).correlated(rows).reshape(flat.shape).astype(np.float32)
    mixes = linalg.eigh((flat @ smooth.T).astype(float), driver="evd")[1][:, -COMBINATIONS:]
    return (mixes.T.astype(np.float32) @ flat).astype(float).reshape(-1, rows.shape[1], *shape)


class Diffused(Sketched):
    """The data fix an inclusion's place and integral, and the prior draws its edge."""

    def _envelope(self, where: Array, image: Array, widths: Array) -> Array:
        """No wave's period spreads the error. The image's edges, which may lie elsewhere, count as
        a fourth sign beside the three of `whereabouts`."""
        slopes = np.linalg.norm(np.gradient(image, axis=range(1, image.ndim)), axis=0)
        signs = np.array([smoothed(part, VOXEL_BLUR) for part in where])
        return (3 * signs + (slopes / part_sizes(slopes)) ** 2) / 4

    def _resized(self, image: Array, modes: Modes, share: float) -> Array:
        """A mode shows a change only above the noise that the solvers allow for, and above the
        `share` of its power that detail may account for."""
        mixes = modes.mixes / np.sqrt(CLEAR + share * modes.powers)[:, None]

        def seen(part: int, changes: Array) -> Array:
            rows = modes.sketch[:, part].reshape(len(modes.sketch), -1)
            return changes.reshape(len(changes), -1) @ rows.T @ mixes.T

        return np.array([unseen_shrinkage(image, part, seen) for part in range(len(image))])
