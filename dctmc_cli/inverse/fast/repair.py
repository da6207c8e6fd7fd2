"""Second thoughts on the support: the voxels outside it that the residual asks for."""

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.inverse.fast.support import occupied, outline
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import leading_svd
from dctmc_cli.problem.problem import ROUGH, Image, Problem

RESIDUAL_RANK = 12
#: An image that fits is worth another round only if its support changes by this share.
WORTH_MOVING = 0.15


def scaled_gradient(frequency: FrequencyData, residual: Array, image: Image) -> Array:
    """|∂‖R‖²/∂α_n|/(2‖A_n‖‖B_n‖) (N,): the residual that voxel n alone could remove, as a norm.

    The residual R (detectors, sources) is cut to its leading modes, so that only a few fields
    have to be carried through the image and over the whole grid.
    """
    grid = frequency.grid
    everywhere = np.arange(grid.size)
    left, singular, right = leading_svd(residual, RESIDUAL_RANK)
    incident, norms = [], np.ones(grid.size)
    for vectors, rows_of in (
        (left, frequency.matrices.detector_rows),
        (right.T, frequency.matrices.source_rows),
    ):
        fields = np.empty((len(singular), grid.size), complex)
        for block in voxel_blocks(everywhere, len(vectors)):
            rows = rows_of(block)
            fields[:, block] = vectors.conj().T @ rows
            norms[block] *= np.linalg.norm(rows, axis=0)
        incident.append(fields)
    seen, lit = np.split(frequency.matrices.total_fields(image.chi, np.vstack(incident), ROUGH), 2)
    return np.abs(singular @ (seen * lit)) / norms


def wanted_voxels(problem: Problem, image: Image) -> Array:
    """The voxels off the support with the steepest gradient, where it stands above the noise."""
    slope, frequencies = np.zeros(len(image.chi)), problem.frequencies
    for frequency, (residual, _) in zip(
        frequencies, problem.residuals(problem.predict(image)), strict=True
    ):
        unit = max(frequency.noise or 0.0, 1e-3 * np.linalg.norm(residual), 1e-300)
        slope += (scaled_gradient(frequency, residual, image) / unit) ** 2 / len(frequencies)
    slope[image.voxels] = 0
    strongest = np.argsort(-slope)[: max(60, len(image.voxels) // 4)]
    return strongest[slope[strongest] > max(4.0**2, 0.05 * slope.max())]


def repaired_support(problem: Problem, image: Image, explained: bool, precise: bool) -> Array:
    """Drop the voxels that went to zero and, unless the data are explained, admit more.

    Noisy data cannot tell a faint voxel from an empty one, so a rim is left around the target.
    """
    grid = problem.grid
    if not image.chi.any():
        return image.voxels
    if explained and precise:
        return occupied(image.chi, 1e-5)
    voxels = outline(grid, image)
    if explained:
        moved = np.setxor1d(voxels, image.voxels).size
        return voxels if moved > WORTH_MOVING * len(voxels) else image.voxels
    if len(image.voxels) == grid.size:
        return image.voxels
    return np.union1d(np.union1d(voxels, occupied(image.chi, 2e-3)), wanted_voxels(problem, image))
