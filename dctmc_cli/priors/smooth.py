"""A Matérn field that is smooth over a few voxels, for steps on matrices alone."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from dctmc_cli.numerics import Array
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import Quadratic

#: The field's amplitude is at least LEAST_ENVELOPE·max|χ| everywhere.
LEAST_ENVELOPE = 3e-3


@lru_cache(maxsize=1)
def _precision(faces: Faces) -> sparse.csr_array:
    """(I − 4Δ)⁴ (n, n)."""
    inner = faces.jumps[np.diff(faces.jumps.indptr) == 2]
    once = sparse.eye_array(len(faces.voxels)) + 4 * inner.T @ inner
    return ((once @ once) @ (once @ once)).tocsr()


class Smooth(Prior):
    has_penalty = True

    def penalty(self, faces: Faces, chi: Array) -> Quadratic:
        # Dividing by the image's envelope lets the field die away where the target does.
        envelope = np.sqrt(faces.blurred(np.abs(chi) ** 2)) + LEAST_ENVELOPE * np.abs(chi).max()
        scaling = sparse.diags_array(1 / envelope)
        return Quadratic((scaling @ _precision(faces) @ scaling).tocsr(), chi)
