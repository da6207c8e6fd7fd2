"""Straight-ray tomography: a blurred image that has the right number of cycles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dctmc_cli.acquisition.rays import coarsened, interpolation
from dctmc_cli.data.phase import TravelTimes
from dctmc_cli.numerics import Array
from dctmc_cli.priors.faces import Faces

#: The image has at most CELLS cells, none narrower than half a wavelength.
CELLS = 2500
#: A ray that misses by r radians has the weight 1/hypot(1, r/OUTLIER): it may have been unwrapped
#: wrongly.
OUTLIER = 0.5
ROUNDS = 4
#: The weight of the image's variation, beside that of one cell's rays.
SMOOTHING = 0.3


def ray_image(times: TravelTimes) -> Array:
    """χ (N,) from the n − 1 whose integrals match the phases, with few edges and few outliers."""
    grid = times.grid
    cells = coarsened(grid, CELLS, np.pi / times.k)
    matrix, faces = times.matrix(cells), Faces(cells, np.arange(cells.size))
    stiffness = SMOOTHING * np.sqrt(matrix.power(2).sum() / cells.size)
    excess, weights, edges = np.zeros(cells.size), times.trust, np.ones(faces.jumps.shape[0])
    for _ in range(ROUNDS):
        rows = [
            sparse.diags_array(weights) @ matrix,
            sparse.diags_array(stiffness * edges) @ faces.jumps,
        ]
        right = np.concatenate([weights * times.phase, 0 * edges])
        excess = lsqr(sparse.vstack(rows, format="csr"), right, iter_lim=30, x0=excess)[0]
        weights = times.trust / np.hypot(1, (times.phase - matrix @ excess) / OUTLIER)
        jumps = np.abs(faces.jumps @ excess) / (np.abs(excess).max() or 1)
        edges = np.sqrt(0.1 / (jumps + 0.01))
    index = np.maximum(1 + interpolation(cells, grid.points()) @ excess, 0.2)
    return (index**2 - 1) / (4 * np.pi)
