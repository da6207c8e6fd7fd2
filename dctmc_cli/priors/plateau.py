"""Two priors for bodies of a few uniform materials, for steps on matrices alone.

Both hold χ between 0 and the level of the densest material. Without that, a prior that seeks edges
shrinks a body and makes it denser.
"""

import itertools
from functools import lru_cache

import numpy as np
from scipy import sparse

from dctmc_cli.numerics import Array
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import Variation

#: The plateau is this percentile of the voxels that hold over `BODY` of the largest |χ|.
PERCENTILE, BODY = 80, 0.3
#: The 1-norm's share of the plateau prior. It favours flat sides, as the length does round ones.
FLAT_SIDES = 0.3


def _plateau(faces: Faces, chi: Array) -> Array | None:
    """The level (n,) of the densest material, with the sign that prevails around each voxel."""
    if np.iscomplexobj(chi):
        return None
    size, strongest = np.abs(chi), chi[np.argmax(np.abs(chi))]
    # Ringing averages out over the neighbours; a true region of the other sign does not.
    sign = np.sign(faces.blurred(chi) + 0.01 * strongest)
    return sign * np.percentile(size[size > BODY * size.max()], PERCENTILE)


@lru_cache(maxsize=1)
def _facets(faces: Faces) -> tuple[sparse.csr_array, Array]:
    """The gradient's length, averaged over the corners of a voxel, and its 1-norm."""
    corners, jumps = list(itertools.product((0, -1), repeat=faces.grid.ndim)), faces.jumps
    groups = [faces.gradients_at(corner)[1] for corner in corners] + [np.arange(jumps.shape[0])]
    shares = [(1 - FLAT_SIDES) / len(corners)] * len(corners) + [FLAT_SIDES]
    firsts = np.cumsum([0] + [part.max(initial=-1) + 1 for part in groups])
    stacked = sparse.vstack([share * jumps for share in shares], format="csr")
    return stacked, np.concatenate([g + n for g, n in zip(groups, firsts, strict=False)])


class Plateau(Prior):
    """With a total variation that treats all directions alike."""

    has_penalty = True

    def penalty(self, faces: Faces, chi: Array) -> Variation:
        corner = self.corner / 2**faces.grid.ndim
        return Variation(*_facets(faces), chi, corner, None, _plateau(faces, chi))


class Sharp(Prior):
    """With the logarithm of each jump, and of each value, so that empty voxels stay empty."""

    has_penalty = True

    def penalty(self, faces: Faces, chi: Array) -> Variation:
        jumps = sparse.vstack([faces.jumps, sparse.eye_array(len(chi))], format="csr")
        # The penalty turns concave gradually, lest it lock in the first edges that it meets.
        saturation = np.sqrt(20 * self.corner * np.abs(chi).max())
        groups = np.arange(jumps.shape[0])
        return Variation(jumps, groups, chi, self.corner, saturation, _plateau(faces, chi))
