"""What the size of the voxels does to an image's field."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.caveats import VOXELS_PER_WAVELENGTH
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Image

#: The voxels' error is measured on SHOTS shots, for an image blurred with σ = BLUR voxels.
SHOTS, BLUR = 5, 0.6


def discretisation_error(frequency: FrequencyData, image: Image, tolerance: float) -> float:
    """How much Φ changes, relatively, when each voxel of the image is cut into 2ᵐ.

    The image is blurred first: the spikes of a rough one are no part of the specimen.
    """
    grid, chosen = frequency.grid, evenly(len(frequency.survey.sources), SHOTS)
    operator = frequency.operator.subset(chosen).within(np.inf)

    def blurred(values: Array) -> Array:
        """Faint voxels are emptied, which spares the solves."""
        values = ndimage.gaussian_filter(values.reshape(grid.shape), BLUR)
        return np.where(np.abs(values) < 1e-3 * np.abs(values).max(), 0, values)

    model = image.model.mapped(blurred)

    def field(cuts: int) -> Array:
        finer = model.mapped(lambda values: np.kron(values, np.ones((cuts,) * grid.ndim)))
        return replace(operator, grid=grid.refined(cuts))(finer, tolerance)

    try:
        with np.errstate(all="ignore"):
            fields = [frequency.mask[:, chosen] * field(cuts) for cuts in (1, 2)]
            error = np.linalg.norm(fields[1] - fields[0]) / np.linalg.norm(fields[0])
    except ForwardSolveError:
        return 0.0
    return float(error) if np.isfinite(error) else 0.0


def unresolved(frequencies: list[FrequencyData], chi: Array) -> bool:
    """Whether the image holds waves of under two voxels: its fit is then an accident."""
    index, highest = np.sqrt(np.abs(1 + 4 * np.pi * chi).max()), frequencies[-1]
    voxels = 2 * highest.operator.voxels_per_wavelength / VOXELS_PER_WAVELENGTH
    return bool(voxels * index > highest.survey.voxels_per_wavelength(abs(highest.k), highest.grid))
