"""The singular modes of one side of the experiment: A for the detectors, Bᵀ for the sources."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import row_gram, thin_svd
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.operator.matrices import Matrices

#: Down to this σ/σ₁ the eigenvalues of AAᴴ, which cost far less than an SVD, are accurate.
GRAM_CUT = 1e-6


@dataclass(frozen=True, eq=False)
class SingularBasis:
    """A ≈ scale·basis·rows, with `basis` U (count, r) and `rows` diag(sigma)·a (r, n).

    a has orthonormal rows, and `sigma` (r,) falls from 1.
    """

    basis: Array
    sigma: Array
    rows: Array
    scale: float

    def weights(self, floor: float | None) -> Array:
        """1/hypot(σ, floor), which makes the rows above `floor` unit vectors; 1 for no floor."""
        if floor is None:
            return np.ones(len(self.sigma))
        return (np.arange(len(self.sigma)) < self.rank(floor)) / np.hypot(self.sigma, floor)

    def rank(self, floor: float | None) -> int:
        """The number of rows that count under that weighting; the rest get no weight."""
        return len(self.sigma) if floor is None else max(1, int(np.sum(self.sigma > floor / 10)))


def compress(
    rows_of: Callable[[Array], Array], count: int, voxels: Array, cut: float
) -> SingularBasis:
    """The thin SVD of the matrix `rows_of(voxels)` (count, n), down to σ/σ₁ = `cut`."""
    if cut < GRAM_CUT or len(voxels) < count:
        basis, sigma, rows = thin_svd(rows_of(voxels))
        rank = int(np.sum(sigma > cut * sigma[0]))
        relative = sigma[:rank] / sigma[0]
        return SingularBasis(
            basis[:, :rank], relative, relative[:, None] * rows[:rank], float(sigma[0])
        )
    blocks = threaded_map(rows_of, voxel_blocks(voxels, count))
    squares, basis = linalg.eigh(sum(row_gram(block) for block in blocks), lower=False)
    rank = int(np.sum(squares > cut**2 * squares[-1]))
    sigma, basis = np.sqrt(squares[::-1][:rank]), basis[:, ::-1][:, :rank].copy()
    projector = basis.conj().T / sigma[0]
    rows = np.concatenate([projector @ block for block in blocks], axis=1)
    return SingularBasis(basis, sigma / sigma[0], rows, float(sigma[0]))


def singular_bases(
    matrices: Matrices, voxels: Array, cut: float
) -> tuple[SingularBasis, SingularBasis]:
    """Of A and of Bᵀ."""
    survey = matrices.survey
    detector = compress(matrices.detector_rows, len(survey.detectors), voxels, cut)
    if survey.monostatic:
        return detector, replace(
            detector, scale=detector.scale * survey.emitters.unit(matrices.grid)
        )
    return detector, compress(matrices.source_rows, len(survey.sources), voxels, cut)
