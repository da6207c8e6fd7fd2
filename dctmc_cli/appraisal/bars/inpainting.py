"""The image of least total variation that shares some modes with a given one.

It shows what the prior alone can supply of this specimen. The method is ADMM on a periodic lattice.
"""

from collections.abc import Callable

import numpy as np

from dctmc_cli.appraisal.bars.spectrum import restored, transformed
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array, namespace
from dctmc_cli.numerics.arrays import like
from dctmc_cli.numerics.differences import laplacian_symbol
from dctmc_cli.numerics.linalg import orthonormal_rows
from dctmc_cli.numerics.slabs import pointwise
from dctmc_cli.priors.total_variation import TotalVariation

#: After ROUNDS rounds of ADMM the missed power changes by only a few percent.
ROUNDS = 40

#: From b (parts, …) to the x with the kept modes that comes nearest to solving ∇ᵀ∇x = b.
Solve = Callable[[Array], Array]


def _laplacian(shape: tuple[int, ...]) -> Array:
    """Its symbol, with the mean tied as loosely as a wave of ten times the lattice's length."""
    return np.maximum(laplacian_symbol(shape), np.float32(0.2 * np.pi / max(shape)) ** 2)


def keeping_waves(image: Array, kept: Array) -> Solve:
    """For a mask (parts, …) of the real FFT. The image may be on a device."""
    shape = tuple(image.shape[1:])
    fixed = like(kept.astype(np.float32), image) * transformed(image, len(shape))
    free = like(~kept / _laplacian(shape), image)

    def solve(right: Array) -> Array:
        waves = transformed(right, len(shape))
        return restored(pointwise(lambda own, a, b: a + b * own, waves, fixed, free), shape)

    return solve


def keeping_rows(image: Array, rows: Array) -> Solve:
    """For `rows` (r, parts, …) whose products with the image are to stay."""
    shape, inverse = image.shape[1:], 1 / _laplacian(image.shape[1:])

    def smoothed(images: Array) -> Array:
        return restored(inverse * transformed(images, len(shape)), shape)

    basis = orthonormal_rows(rows.reshape(len(rows), image.size))
    del rows
    spread = np.empty_like(basis)
    for block in voxel_blocks(np.arange(len(basis)), image.size):
        spread[block] = smoothed(basis[block].reshape(-1, *image.shape)).reshape(len(block), -1)
    mixing, wanted = np.linalg.inv(basis @ spread.T), basis @ image.ravel()

    def solve(right: Array) -> Array:
        free = smoothed(right)
        return free + ((wanted - basis @ free.ravel()) @ mixing @ spread).reshape(image.shape)

    return solve


def inpainted(image: Array, solve: Solve) -> Array:
    """For an image (parts, …) whose parts are of like size, and share their edges."""
    prior, x, dual = TotalVariation(), solve(namespace(image).zeros_like(image)), None
    step = prior.step(image)
    for _ in range(ROUNDS):
        right, dual = prior.reflected(x, dual, step, periodic=True)
        x = solve(right)
    return x
