"""A layered ball in a bowl of point transducers, with data from the series. λ is 1."""

import numpy as np
from holograms import K, ball
from scans import hiss
from series import bowl, layered_field

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Truth
from dctmc_cli.model.grid import Grid

CENTER = np.array([0.3, -0.2, 0.15])


def painted(grid, layers):
    """χ and ρ, as the means over the voxels."""
    chi, density, inner = 0, 1, 0
    for radius, index, heavy in layers:
        inside = ball(grid.shape, grid.spacing, radius, 2, CENTER)
        chi = chi + (inside - inner) * (index**2 - 1) / (4 * np.pi)
        density, inner = density + (inside - inner) * (heavy - 1), inside
    return chi, density


def tank(
    width, sources, detectors, indices=(0.975, 1.03), density=1, top=1.0, voxels=4, noise=0.01
):
    """The config and the data, at two frequencies."""
    layers = [(width / 4, indices[0], 1), (width / 2, indices[1], density)]
    side, radius = int((width + 2.5) * voxels), 0.8 * width + 2.5
    grid, wavenumbers = Grid((side,) * 3, 1 / voxels, (0.0,) * 3), K * np.array([0.5, 1])
    survey = Survey(bowl(sources, radius, top), bowl(detectors, 1.02 * radius, top))
    ends = survey.sources, survey.detectors
    field = np.array([layered_field(k, layers, CENTER, *ends) for k in wavenumbers])
    field += noise * np.sqrt(np.mean(np.abs(field) ** 2, (1, 2), keepdims=True)) * hiss(field.shape)
    chi, heavy = painted(grid, layers)
    truth = Truth(
        chi, grid, float(np.sqrt(np.mean(np.abs(chi) ** 2))), heavy if density != 1 else None
    )
    config = {"grid": {"shape": list(grid.shape), "spacing": grid.spacing}}
    return config, api.Dataset(Measurements(survey, wavenumbers, field), truth)
