"""A grid that suits a set of data, for a user who has no idea of one yet."""

from dataclasses import replace

import numpy as np
import yaml
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.consistency import focus
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.picks import in_two_wells
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.instrument.first import roughly_calibrated
from dctmc_cli.model.background import highest
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.runner.inspection.describe import grid_section
from dctmc_cli.runner.inspection.echo_grid import Box, echo_box
from dctmc_cli.runner.inspection.shadows import sample_bounds
from dctmc_cli.runner.inspection.tissue_grid import tissue_grid

VOXELS_PER_WAVELENGTH = 8
#: The envelope of a migrated image needs fewer.
MIGRATED_VOXELS = 2.5
#: The longest side has at least FEWEST_ALONG[ndim] voxels, and a 3D grid about MOST_IN_3D at most.
FEWEST_ALONG, MOST_IN_3D = {2: 32, 3: 12}, 30_000
#: The grid stays within the box of the transducers, shrunk about its centre by the factor INSIDE.
INSIDE = 0.9
#: The grid is MARGIN times as wide as the region where the focus > FOCUSED·its maximum.
FOCUSED, MARGIN = 0.3, 1.25
#: A camera's voxel, in wavelengths, where the lens passes all that propagates.
CAMERA_SPACING = 0.4
#: Voxels stay cubes unless their length along the light could be ≥ ELONGATED·spacing.
ELONGATED = 1.5


def _enclosed(survey: Survey) -> tuple[Array, Array]:
    """The corners of the box among the transducers, or in front of them if they form a row."""
    low, high = survey.positions.min(axis=0), survey.positions.max(axis=0)
    flat = high - low < 0.05 * np.max(high - low)
    return low, np.where(flat, high + 0.5 * np.max(high - low), high)


def _rounded(value: float, step: float) -> float:
    return float(f"{round(value / step) * step:.12g}") + 0.0


def _camera_grid(data: Measurements, survey: CameraSurvey) -> Grid:
    k, (low, high) = highest(data.wavenumbers).real, sample_bounds(data, survey)
    periods = 2 * np.pi / (k * survey.bandwidths(k))
    spacing, axial = (float(f"{CAMERA_SPACING * period:.2g}") for period in periods[[0, -1]])
    middle = tuple(_rounded(x, spacing) for x in (low + high) / 2)
    voxel = Grid(
        (1,) * survey.ndim, spacing, middle, axial if axial >= ELONGATED * spacing else None
    )
    counts = np.ceil((1.1 * (high - low) + 3 * periods[0]) / voxel.steps)
    return replace(voxel, shape=tuple(int(n) for n in counts))


def _is_in_the_ground(data: Dataset) -> bool:
    """Two wells with no empty reference: their medium goes on, and has no one place of focus."""
    survey = data.measurements.survey
    return bool(
        data.picks or (data.uncalibrated and in_two_wells(survey.sources, survey.detectors))
    )


def _migrated_grid(dataset: Dataset) -> tuple[Grid, Box]:
    box = echo_box(dataset, spacing := dataset.background.period / MIGRATED_VOXELS)
    spacing = min(spacing, np.max(box.high - box.low) / FEWEST_ALONG[2])
    return _grid_between(box.low, box.high, spacing, dataset.measurements.survey), box


def suggest_grid(dataset: Dataset) -> Grid:
    data, wavelength = dataset.measurements, dataset.background.period
    if isinstance(data.survey, CameraSurvey):
        return _camera_grid(data, data.survey)
    if dataset.tissue:
        return tissue_grid(dataset)
    if dataset.relative:
        return _migrated_grid(dataset)[0]
    if _is_in_the_ground(dataset):
        picked = np.isfinite(data.scattered).sum(axis=0) > 0
        ends = np.vstack(
            [data.survey.detectors[picked.any(axis=1)], data.survey.sources[picked.any(axis=0)]]
        )
        low, high = ends.min(axis=0) - wavelength / 2, ends.max(axis=0) + wavelength / 2
        return _grid_between(low, high, _spacing(low, high, wavelength), data.survey)
    if dataset.uncalibrated:
        data = roughly_calibrated(data)
    data = data.as_cube(evenly(data.scattered.shape[2], 16)) if data.survey.moving else data
    survey, wavelength = data.survey, dataset.background.at(highest(data.wavenumbers)).period
    low, high = _enclosed(survey)
    points = np.random.default_rng(0).uniform(low, high, (12_000, survey.ndim))
    clear = cdist(points, survey.positions[:: len(survey.positions) // 500 + 1]).min(axis=1)
    points = points[clear > 0.25 * clear.max()]
    lowest = next(iter(data.with_signal), 0)
    bright = points[
        focus(data.scattered[lowest], survey, data.wavenumbers[lowest], points) > FOCUSED
    ]
    first, last = np.percentile(bright if len(bright) else points, [0.5, 99.5], axis=0)
    middle, half = (first + last) / 2, MARGIN * (last - first) / 2 + wavelength / 4
    slack = (1 - INSIDE) * (high - low) / 2
    low, high = np.maximum(middle - half, low + slack), np.minimum(middle + half, high - slack)
    return _grid_between(low, high, _spacing(low, high, wavelength), survey)


def _spacing(low: Array, high: Array, wavelength: float) -> float:
    """For a box with those corners."""
    spacing = min(wavelength / VOXELS_PER_WAVELENGTH, np.max(high - low) / FEWEST_ALONG[len(low)])
    if len(low) == 2:
        return spacing
    spacing = max(spacing, (np.prod(high - low) / MOST_IN_3D) ** (1 / 3))
    # Beyond the reach of the paper's voxels, the spectral ones need only four.
    return wavelength / 4 if spacing > wavelength / 6 else spacing


def _grid_between(low: Array, high: Array, spacing: float, survey: Survey) -> Grid:
    """In round numbers, and with no transducer on a voxel's centre."""
    digit = 10 ** (np.floor(np.log10(spacing)) - 1)
    spacing = _rounded(spacing - digit / 2, digit)
    shape = tuple(int(n) for n in np.maximum(np.ceil((high - low) / spacing), 1))
    for shift in (0, 0.25, 0.1):
        center = tuple(_rounded(x + shift * spacing, digit) for x in (low + high) / 2)
        if not Grid(shape, spacing, center).on_voxel_centre(survey.positions).any():
            break
    return Grid(shape, spacing, center)


def _remarks(box: Box, spacing: float) -> str:
    text = "# Over the region that the scan can have come from.\n"
    if box.wall:
        text += f"# It ends before a wall, {box.wall:.3g} deep, that would outshine the rest.\n"
    if box.mirrored is not None:
        centre = [_rounded(x, 10 ** np.floor(np.log10(spacing))) for x in box.mirrored]
        text += f"# A flat array hears both its sides alike. The other has the center {centre}.\n"
    return text


def suggest_config(data: Dataset) -> str:
    grid = suggest_grid(data)
    section = yaml.safe_dump({"grid": grid_section(grid)}, default_flow_style=None, sort_keys=False)
    if isinstance(data.measurements.survey, CameraSurvey):
        return f"# Around the sample's shadows, with voxels that suit the aperture.\n{section}"
    if data.tissue:
        return f"# The tissue that the fibres' light reaches.\n{section}"
    if _is_in_the_ground(data):
        layers = "medium: {beyond_grid: extend}\n" * (grid.ndim == 2)
        return f"# Around all the rays.\n{section}{layers}"
    if data.relative:
        return _remarks(_migrated_grid(data)[1], grid.spacing) + section
    voxels = data.background.period / grid.spacing
    absorbing = "# For a target that absorbs:\n# solver: {constraint: passive}\n"
    if data.permittivity:
        # A constraint would take the place of the materials.
        absorbing = "# For a target that absorbs:\n# solver: {unknowns: materials}\n"
        absorbing *= data.permittivity.lossless
    return (
        f"# Around where the data focus, with {voxels:.2g} voxels to the shortest wavelength.\n"
        "# A target much slower than its background needs a finer grid; a caveat will say so.\n"
        f"{section}{absorbing}"
    )
