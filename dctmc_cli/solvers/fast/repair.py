"""Second thoughts on the support: the voxels outside it that the residual asks for."""

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.forward import Scatterer, scattered_field
from dctmc_cli.physics.interaction import Interaction
from dctmc_cli.physics.polarizability import polarizability
from dctmc_cli.physics.survey import voxel_blocks
from dctmc_cli.solvers.base import Image
from dctmc_cli.solvers.data.channel import Channel
from dctmc_cli.solvers.fast.support import occupied, outline
from dctmc_cli.solvers.linalg import leading_svd

RESIDUAL_RANK = 12
#: An image that fits is worth another round only if its support changes by this share.
WORTH_MOVING = 0.15


def outside_pull(channel: Channel, residual: Array, image: Image) -> Array:
    """|∂‖R‖²/∂α_n|/(2‖A_n‖‖B_n‖) (N,): the residual that voxel n alone could remove, as a norm.

    The residual R (detectors, sources) is cut to its leading modes, so that only a few fields
    have to be carried through the image and over the whole grid.
    """
    grid = channel.grid
    everywhere = np.arange(grid.size)
    left, singular, right = leading_svd(residual, RESIDUAL_RANK)
    incident, norms = [], np.ones(grid.size)
    for vectors, rows_of in ((left, channel.detector_rows), (right.T, channel.source_rows)):
        fields = np.empty((len(singular), grid.size), complex)
        for block in voxel_blocks(everywhere, len(vectors)):
            rows = rows_of(block)
            fields[:, block] = vectors.conj().T @ rows
            norms[block] *= np.linalg.norm(rows, axis=0)
        incident.append(fields)
    fields = np.concatenate(incident)
    alpha = polarizability(image.chi[image.voxels], channel.self_term)
    gamma = Interaction(channel.kh, grid.indices(image.voxels))
    scatterer = Scatterer(gamma, alpha, len(fields), 1e-3, channel.problem.backend)
    whole = Interaction(channel.kh, grid.indices(everywhere))
    for field, inside in zip(fields, scatterer.total(fields[:, image.voxels]), strict=True):
        field += whole(channel.problem.on_grid(image.voxels, alpha * inside)[None])[0]
    seen, lit = np.split(fields, 2)
    return np.abs(singular @ (seen * lit)) / norms


def wanted_voxels(channels: list[Channel], image: Image) -> Array:
    """The voxels off the support with the strongest pull, where it stands above the noise."""
    pull = np.zeros(len(image.chi))
    for channel in channels:
        backend, tolerance = channel.problem.backend_for(image.misfit), 1e-2 * image.misfit
        model = scattered_field(
            channel.grid, image.chi, channel.survey, channel.k, backend, tolerance
        )
        residual = channel.data - channel.mask * model
        unit = max(channel.noise or 0.0, 1e-3 * np.linalg.norm(residual), 1e-300)
        pull += (outside_pull(channel, residual, image) / unit) ** 2 / len(channels)
    pull[image.voxels] = 0
    strongest = np.argsort(-pull)[: max(60, len(image.voxels) // 4)]
    return strongest[pull[strongest] > max(4.0**2, 0.05 * pull.max())]


def repaired_support(
    channels: list[Channel], image: Image, explained: bool, precise: bool
) -> Array:
    """Drop the voxels that went to zero and, unless the data are explained, admit more.

    Noisy data cannot tell a faint voxel from an empty one, so a rim is left around the target.
    """
    grid = channels[0].grid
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
    return np.union1d(np.union1d(voxels, occupied(image.chi, 2e-3)), wanted_voxels(channels, image))
