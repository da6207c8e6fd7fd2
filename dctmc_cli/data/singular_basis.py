"""The singular modes of one side of the experiment: A for the detectors, Bᵀ for the sources."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array, Map
from dctmc_cli.numerics.linalg import row_gram, truncated_svd
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.operator.matrices import Matrices

#: Down to this σ/σ₁ the eigenvalues of AAᴴ, which cost far less than an SVD, are accurate.
GRAM_CUT = 1e-6
#: HELD_BLOCKS blocks of A are kept between the two passes over it.
HELD_BLOCKS = 20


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


def _compressed(
    rows_of: Map, count: int, voxels: Array, cut: float, most: int | None
) -> SingularBasis:
    if cut < GRAM_CUT or len(voxels) < count:
        basis, sigma, rows = truncated_svd(rows_of(voxels), cut)
        relative = sigma[:most] / sigma[0]
        rank = len(relative)
        return SingularBasis(basis[:, :rank], relative, relative[:, None] * rows[:rank], sigma[0])
    blocks = voxel_blocks(np.arange(len(voxels)), count)
    block = lru_cache(HELD_BLOCKS)(lambda n: rows_of(voxels[blocks[n]]))
    gram = np.zeros((count, count), complex)
    for first in range(0, len(blocks), HELD_BLOCKS):
        gram += sum(map(row_gram, threaded_map(block, range(len(blocks))[first:][:HELD_BLOCKS])))
    squares, basis = (part[..., ::-1] for part in linalg.eigh(gram, lower=False))
    sigma = np.sqrt(squares[squares > cut**2 * squares[0]][:most])
    components = block(len(blocks) - 1).shape[1] // len(blocks[-1])
    basis = basis[:, : len(sigma)].copy()
    rows = np.empty((len(sigma), len(voxels), components), complex)
    for n in reversed(range(len(blocks))):
        own = basis.conj().T / sigma[0] @ block(n)
        rows[:, blocks[n]] = own.reshape(len(sigma), -1, components)
    return SingularBasis(basis, sigma / sigma[0], rows.reshape(len(sigma), -1), sigma[0])


def singular_bases(
    matrices: Matrices, voxels: Array, cut: float, most: int | None = None
) -> list[SingularBasis]:
    """The thin SVDs of A and of Bᵀ on the `voxels`, down to σ/σ₁ = `cut` or to the `most` modes."""
    survey = matrices.survey
    sides = (
        (matrices.detector_rows, len(survey.detectors)),
        (matrices.source_rows, len(survey.sources)),
    )

    def compressed(side: tuple[Map, int]) -> SingularBasis:
        return _compressed(*side, voxels, cut, most)

    if survey.monostatic:
        own = compressed(sides[0])
        return [own, replace(own, scale=own.scale * survey.emitters.unit(matrices.grid))]
    # An SVD gains little from a second thread, unlike the products of the other way.
    return threaded_map(compressed, sides) if cut < GRAM_CUT else list(map(compressed, sides))
