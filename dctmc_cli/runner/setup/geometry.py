"""The survey that a config describes, and checks on how it sits on the grid."""

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.config.camera import CameraSection
from dctmc_cli.config.schema import Config
from dctmc_cli.config.transducers import wave_kinds
from dctmc_cli.files.dataset import Truth
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.operator.forward import ForwardOperator

#: Beyond FARTHEST·the size of array and grid, transducers see nothing across the line of sight.
FARTHEST = 60
#: A voxel outside this range of wavelengths comes from a mistake in the unit of length.
NARROWEST_VOXEL, WIDEST_VOXEL = 1.6e-10, 2


def _camera_survey(config: Config, section: CameraSection) -> Survey:
    if config.orientations:
        raise config.error("orientations", "a camera's light is a scalar wave; remove it")
    ndim = len(config.grid.shape)
    with config.blaming("sources"):
        light = config.sources.points(ndim) if config.sources else np.eye(ndim)[-1:]
    with config.blaming("detectors"):
        return section.survey(light, config.medium.index or 1.0)


def build_survey(config: Config) -> Survey:
    if config.medium.diffuse and (
        config.orientations or isinstance(config.detectors, CameraSection)
    ):
        raise config.error("medium.diffuse", "needs fibres, and no camera or orientations")
    if isinstance(config.detectors, CameraSection):
        return _camera_survey(config, config.detectors)
    points = []
    for key in ("sources", "detectors"):
        if getattr(config, key) is None:
            raise config.error(key, "is missing; add it (`dctmc init` writes an example)")
        with config.blaming(key):
            points.append(getattr(config, key).points(len(config.grid.shape)))
    assert config.sources is not None
    survey = Survey(points[0], points[1], True in wave_kinds(config.sources))
    with config.blaming("medium.diffuse"):
        if tissue := config.medium.tissue(config.grid.unit):
            return FibreSurvey.of(survey, tissue)
    if (stated := config.orientations) is None:
        return survey
    with config.blaming("orientations"):
        return survey.oriented(stated.sources, stated.detectors or stated.sources)


def build_wavenumbers(config: Config) -> Array:
    with config.blaming("medium"):
        wavenumbers = config.medium.wavenumbers(config.grid.unit)
    if not len(wavenumbers):
        raise config.error("medium", "give a wavenumber, or a frequency and a wave_speed")
    return wavenumbers


def check_dimensions(config: Config, operator: ForwardOperator) -> None:
    grid, survey = operator.grid, operator.survey
    if survey.ndim != grid.ndim:
        raise config.error(
            "grid.shape",
            f"is {grid.ndim}D but the data are {survey.ndim}D; give {survey.ndim} entries",
        )


def check_placement(config: Config, operator: ForwardOperator) -> None:
    """Refuse a grid on which the model has no meaning."""
    grid, survey, surface = operator.grid, operator.survey, operator.background.surface
    check_dimensions(config, operator)
    for key in () if isinstance(survey, CameraSurvey) else ("sources", "detectors"):
        points = (survey.emitters if key == "sources" else survey.receivers).positions
        depths = surface.depth(points[:, surface.axis]) if surface else np.empty(0)
        for hit in np.flatnonzero(depths <= 1e-9 * grid.spacing)[:1]:
            raise config.error(
                "medium.free_surface",
                f"{key[:-1]} number {hit}, at {points[hit].round(12).tolist()}, is on it or "
                "beyond it, where there is no field; give the transducers their depth",
            )
        hits = np.flatnonzero(grid.on_voxel_centre(points))
        if hits.size and operator.medium.scalar and not (survey.moving or operator.medium.diffuse):
            raise config.error(
                key,
                f"number {hits[0]}, at {points[hits[0]].round(12).tolist()}, sits on a voxel "
                "centre, where the field is infinite; move it, or shift grid.center",
            )
    _check_voxels(config, grid, survey, np.abs(operator.wavenumbers))


def _check_voxels(config: Config, grid: Grid, survey: Survey, wavenumbers: Array) -> None:
    if grid.axial_spacing and (not isinstance(survey, CameraSurvey) or survey.turns):
        raise config.error(
            "grid.axial_spacing", "is for a camera whose sample does not turn; remove it"
        )
    if grid.axial_spacing and config.solver.path not in ("auto", "marching"):
        raise config.error("grid.axial_spacing", "needs the marching path; remove solver.path")
    bandwidths = survey.bandwidths(wavenumbers.max())
    for key, axis in [("spacing", 0), *[("axial_spacing", -1)] * bool(grid.axial_spacing)]:
        widths = wavenumbers * grid.steps[axis] / (2 * np.pi)
        too_wide = bandwidths[axis] * widths.max() > WIDEST_VOXEL
        if too_wide or widths.min() < NARROWEST_VOXEL:
            raise config.error(
                f"grid.{key}",
                f"a voxel is {widths.max() if too_wide else widths.min():.3g} wavelengths wide; "
                "give the spacing, the positions and the wavenumber in the same unit of length",
            )


def check_in_view(config: Config, grid: Grid, survey: Survey) -> None:
    """Refuse a grid from which all the transducers together look like one point."""
    low, high = survey.positions.min(axis=0), survey.positions.max(axis=0)
    middle = (low + high) / 2
    size = np.linalg.norm(high - low + grid.sides)
    distance = np.linalg.norm(middle - grid.center)
    if distance > FARTHEST * size and np.any(high > low):
        raise config.error(
            "grid.center",
            f"the grid is nowhere near the transducers: they are {distance:.3g} away, around "
            f"[{', '.join(f'{x:.9g}' for x in middle)}]; move the grid there, or check "
            "the unit of length",
        )


def phase_shift(truth: Truth, k: float) -> float:
    """The paper's measure of nonlinearity: the largest Σ kh(√(1 + 4πχ) − 1) along z (2D: y)."""
    assert truth.grid is not None
    delay = k * truth.grid.steps[-1] * (np.emath.sqrt(1 + 4 * np.pi * truth.chi).real - 1)
    return float(np.abs(delay.sum(axis=-1)).max())
