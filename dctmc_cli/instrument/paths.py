"""The straight path of each pair's direct wave, along which its whole wave is taken to arrive.

That makes the derivatives by a position or a speed only approximate. It slows a fit a little, but
does not move its end, since the next simulation has the moved transducers.
"""

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array


def has_paths(data: Measurements, immersed: bool) -> bool:
    """Whether the waves do arrive along straight paths, between transducers that stay in place."""
    return immersed and not data.survey.moving


def paths(survey: Survey) -> tuple[Array, Array]:
    """The lengths (detectors, sources), and the directions of travel (detectors, sources, ndim).

    A plane wave's path begins on the wavefront through the origin.
    """
    if survey.plane_waves:
        directions = np.broadcast_to(survey.sources, (*survey.shape, survey.ndim))
        return survey.detectors @ survey.sources.T, directions
    offsets = survey.detectors[:, None] - survey.sources
    lengths = np.linalg.norm(offsets, axis=2)
    return lengths, offsets / np.where(lengths > 0, lengths, 1)[..., None]
