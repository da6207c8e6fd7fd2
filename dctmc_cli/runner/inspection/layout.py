"""The set-up of an experiment for the figures that show it, from a config or from a file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.appraisal.bars.resolution import Resolution, resolution
from dctmc_cli.config.loading import load_config, without_plugins
from dctmc_cli.config.schema import Config
from dctmc_cli.config.sweep import SIMULATED
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.singular_basis import singular_bases
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import read_any
from dctmc_cli.model.background import Surface
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array
from dctmc_cli.plotting.frame import Frame
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.runner.experiment.simulation import measured_pairs, planned_data, prepare, simulate
from dctmc_cli.runner.inspection.describe import grid_section, is_config
from dctmc_cli.runner.inspection.suggestion import suggest_grid
from dctmc_cli.runner.setup.geometry import build_survey, build_wavenumbers
from dctmc_cli.runner.setup.posing import pose
from dctmc_cli.tmatrix.solver import known_cutoff

#: The singular values of a larger matrix would take minutes.
SPECTRUM_ENTRIES = 200_000_000
#: The relative noise for which the resolution is shown, where none is stated or found.
USUAL_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Setup:
    """For a config, `data` has the geometry and the truth, but its field is not computed."""

    data: Dataset
    grid: Grid | None
    config: Config | None
    computed: bool

    def truth(self) -> tuple[Truth, Frame]:
        if (truth := self.data.truth) is None:
            raise InputError(
                f"{self.data.source}: holds no true target; give a config or simulated data"
            )
        return truth, self.frame(truth.grid or Grid(truth.chi.shape, 1.0, (0.0,) * truth.chi.ndim))

    def frame(self, grid: Grid | None = None) -> Frame:
        """Of that grid, or else of the set-up's own, or of a box around the transducers."""
        survey = self.data.measurements.survey
        points, middle = survey.positions, tuple(survey.middle.tolist())
        around = Grid((1,) * len(middle), float(np.ptp(points, axis=0).max()) or 1.0, middle)
        grid, stated = grid or self.grid or around, self.config and self.config.medium.free_surface
        surface = Surface.beside(grid, stated.model_dump(exclude_none=True) if stated else None)
        return Frame.over(grid, self.data, surface)

    def spectrum(self) -> tuple[Array, Array, float, int]:
        """At the highest frequency: σ/σ₁ of A and of B, the known block's cut-off, and N."""
        if self.config is None:
            raise InputError(
                f"{self.data.source}: holds no grid; give a config, with this file as --data"
            )
        problem = pose(self.config, self.data if self.computed else simulate(self.config)).problem
        if isinstance(problem.operator.survey, CameraSurvey):
            raise InputError(
                f"{self.data.source}: a camera has no matrices A and B; try `plot resolution`"
            )
        if not problem.medium.immersed:
            raise self.config.error(
                "medium", "has no T-matrix to show: its background is not uniform"
            )
        frequency = problem.frequencies[-1]
        cutoff = self.config.solver.cutoff or known_cutoff(frequency)
        # A and B belong to the background, whatever else the target has.
        operator = replace(
            frequency.operator, medium=Medium(frequency.background), backend=Backend()
        )
        if not operator.has_matrices or problem.operator.survey.moving:
            raise InputError(
                f"{self.data.source}: receivers that move with the source have no one matrix A; "
                "try `plot resolution`"
            )
        if (entries := max(operator.survey.shape) * problem.grid.size) > SPECTRUM_ENTRIES:
            raise InputError(
                f"{self.data.source}: A or B has {entries:,} entries, over this figure's limit of "
                f"{SPECTRUM_ENTRIES:,}; coarsen the grid with --set, or try `plot resolution`"
            )
        matrices = operator.matrices()
        detector, source = singular_bases(matrices, np.arange(problem.grid.size), 1e-16)
        return detector.sigma, source.sigma, cutoff, problem.grid.size


def _stored_config(content: Dataset | StoredResult) -> dict[str, Any]:
    """A simulation stores the default constraint as if stated, which would rule out materials."""
    solver = without_plugins(content.config)["solver"]
    if isinstance(content, Dataset) and solver.get("constraint") == "transparent":
        del solver["constraint"]
    return content.config | {"solver": solver}


def _experiment(path: Path, overrides: tuple[str, ...]) -> Config:
    """A config that has to give its own transducers."""
    if (config := load_config(path, overrides)).detectors is None:
        raise config.error(
            "detectors",
            "is missing; add the rest of the experiment. The figures geometry, spectrum and "
            "resolution can take a scan instead, with --data",
        )
    return config


def _with_data(
    path: Path, overrides: tuple[str, ...], data_path: Path | None
) -> tuple[Dataset | StoredResult, Config | None]:
    """The content of the data file, or else of the `path`; and a config, if there is a grid."""
    for key in (text.partition("=")[0].strip() for text in overrides):
        if key.split(".")[0] in SIMULATED:
            raise InputError(
                f"--set {key}: cannot change the scan in {data_path or path}; drop it, or give the "
                "config that simulates it"
            )
    content = read_any(data_path or path)
    if is_config(path):
        return content, load_config(path, overrides)
    own = read_any(path) if data_path else content
    return content, load_config(_stored_config(own), overrides) if "grid" in own.config else None


def _suggested(data: Dataset, overrides: tuple[str, ...]) -> Config:
    return load_config({"grid": grid_section(suggest_grid(data))}, overrides)


def load_setup(path: Path, overrides: tuple[str, ...], data_path: Path | None = None) -> Setup:
    """With a `data_path`, the `path` gives only the grid and the medium."""
    if is_config(path) and data_path is None:
        config = _experiment(path, overrides)
        experiment, grid = prepare(config), config.grid.build()
        blank = Measurements(experiment.survey, experiment.wavenumbers, np.empty(0))
        truth = experiment.truth.on(grid)
        data = replace(planned_data(config, blank), truth=truth)
        return Setup(data, grid, config, False)
    content, stated = _with_data(path, overrides, data_path)
    data = content.data if isinstance(content, StoredResult) else content
    if stated is None and overrides:
        stated = _suggested(data, overrides)
    if stated and len(stated.grid.shape) != (ndim := data.measurements.survey.ndim):
        raise stated.error("grid.shape", f"does not suit data in {ndim}D; give {ndim} entries")
    return Setup(data, stated.grid.build() if stated else None, stated, True)


def load_resolution(
    path: Path, overrides: tuple[str, ...], data_path: Path | None, noise: float | None
) -> tuple[Resolution, Frame]:
    """What can be resolved, and where. No target is needed, and none is used."""
    if is_config(path) and data_path is None:
        config = _experiment(path, overrides)
        survey, wavenumbers = build_survey(config), build_wavenumbers(config)
        measured = np.where(measured_pairs(config, survey), 1 + 0j, np.nan)
        blank = Measurements(survey, wavenumbers, np.array([measured] * len(wavenumbers)))
        data = planned_data(config, blank)
        noise = config.noise.level or None if noise is None else noise
    else:
        content, stated = _with_data(path, overrides, data_path)
        data = content.data if isinstance(content, StoredResult) else content
        unchanged = not (overrides or data_path) and noise is None
        if isinstance(content, StoredResult) and content.resolution is not None and unchanged:
            noise = content.noise_level or content.misfit
            return Resolution(content.resolution, None, 0.0, noise), Frame.of(content)
        config = stated or _suggested(data, overrides)
    if data.relative:
        raise InputError(
            f"{data.source}: is migrated, and has no such figure; a point's own spot in `plot "
            "slices` shows the resolution"
        )
    posed = pose(config, data)
    if noise is None and data.source != config.source:
        noise = overall_noise(posed.problem.frequencies)
    seen = resolution(posed.problem, USUAL_NOISE if noise is None else noise)
    return seen, Frame(
        posed.problem.grid, posed.data.length_unit, posed.problem.medium.background.surface
    )
