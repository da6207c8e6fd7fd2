"""Second thoughts on the support: the voxels outside it that the residual asks for."""

import numpy as np

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.inverse.fast.support import TRACE, occupied, outline
from dctmc_cli.model.grid import voxel_blocks
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly, leading_svd
from dctmc_cli.problem.problem import ROUGH, Image, Problem, tolerance_for

RESIDUAL_RANK = 12
#: Two discretisations are compared on about PAIRS pairs, from a number of shots in the range SHOTS.
PAIRS, SHOTS = 1024, (8, 32)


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
    frequency.matrices.add_scattered(image.chi, fields := np.vstack(incident), ROUGH)
    seen, lit = np.split(fields, 2)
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


def repaired_support(problem: Problem, image: Image, exact: bool) -> Array:
    """Drop the voxels that went to zero and, unless the fit is `exact`, admit more.

    Noisy data cannot tell a faint voxel from an empty one, so a rim is left around the target.
    """
    if exact and image.chi.any():
        return occupied(image.chi, 1e-5)
    if not image.chi.any() or len(image.voxels) == len(image.chi):
        return image.voxels
    kept = np.union1d(outline(problem.grid, image), occupied(image.chi, TRACE / 10))
    return np.union1d(kept, wanted_voxels(problem, image))


def prefers_voxel_model(problem: Problem, image: Image) -> bool:
    """Whether the floor of a first-order image may be the difference δ of two discretisations.

    Then its residual r is the part of δ that no image absorbs, and ⟨r, δ⟩ is all of ‖r‖² that is
    not noise. Against a true field the voxel model is the further off, and ⟨r, δ⟩ is often less.
    """
    highest = problem.frequencies[-1]
    if not (problem.has_matrices and highest.quick.direct):
        return False
    (detectors, sources), tolerance = highest.mask.shape, tolerance_for(image.misfit)
    shots = evenly(sources, int(np.clip(PAIRS // detectors, *SHOTS)))
    quick = highest.quick.linearize(image.chi, tolerance).value[:, shots]
    mask = highest.mask[:, shots]
    residual = highest.field[:, shots] - mask * quick
    difference = mask * (highest.operator.subset(shots)(image.chi, tolerance) - quick)
    excess = np.linalg.norm(residual) ** 2 - mask.sum() * (highest.noise or 0) ** 2
    return bool(np.vdot(residual, difference).real > excess / 2)
