"""From a config to a data set."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.caveats import coarse_grid, warn_of
from dctmc_cli.config.schema import Config
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import DctmcError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.model.background import highest
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import CHEAPEST, SINGLE_PRECISION_TOLERANCE, Array
from dctmc_cli.numerics.device import device_errors
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.runner.arguments import ConfigLike, as_bytes, as_config
from dctmc_cli.runner.setup.budget import Budget, simulation_budget
from dctmc_cli.runner.setup.geometry import build_survey, build_wavenumbers, check_placement
from dctmc_cli.runner.setup.images import build_target
from dctmc_cli.runner.setup.media import simulated_medium
from dctmc_cli.scenes.pictures import PICTURES

#: The largest relative residual of a simulation's solves. Φ then errs by about a third of it.
LOOSEST = 1e-3

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A config that has passed every check, with its parts built. `measured` is Φ's mask."""

    survey: Survey
    wavenumbers: Array
    truth: Truth
    measured: Array
    budget: Budget
    medium: Medium
    #: For the truth's grid, with no density yet.
    operator: ForwardOperator
    tolerance: float


def _accuracy(config: Config, medium: Medium, backend: Backend) -> tuple[Backend, float]:
    """The backend and the tolerance of the solves, whose errors must not show in the data."""
    # With noise to be added, the solve need only stay far below it.
    level = config.noise.level
    slack, tolerance = level / 2, min(1e-5, 1e-3 * level)
    if backend.forced == "spectral" or medium.vector:
        # Its mesh errs by far more than single precision does.
        tolerance = float(np.clip(level / 10, SINGLE_PRECISION_TOLERANCE, LOOSEST))
    if config.target and config.target.kind == "random":
        # These come by the thousand. On a finer grid they are not meant to be any model's exactly.
        backend = replace(backend, repeated=True)
        if config.simulation.refine > 1:
            slack, tolerance = CHEAPEST, LOOSEST
        elif level:
            tolerance = max(tolerance, min(level / 10, LOOSEST))
    return backend.within(slack), tolerance


def prepare(config: Config, max_memory: int | None = None, device: str = "cpu") -> Experiment:
    grid = config.grid.build().refined(config.simulation.refine)
    wavenumbers, survey = build_wavenumbers(config), build_survey(config)
    medium = simulated_medium(config, survey, wavenumbers)
    operator = ForwardOperator(grid, survey, wavenumbers, medium)
    budget = simulation_budget(config, operator, max_memory, device)
    check_placement(config, operator)
    backend, tolerance = _accuracy(config, medium, budget.backend)
    return Experiment(
        survey,
        wavenumbers,
        build_target(config, grid, medium, survey, wavenumbers),
        measured_pairs(config, survey),
        budget,
        medium,
        replace(operator, backend=backend),
        tolerance,
    )


def measured_pairs(config: Config, survey: Survey) -> Array:
    """Which pairs (detectors, sources) are measured: the same at every frequency."""
    missing = config.missing
    shape = (len(survey.detectors), len(survey.sources))
    measured = np.random.default_rng([missing.seed, 1]).random(shape) >= missing.fraction
    for key, rows in (("dead_detectors", measured), ("dead_sources", measured.T)):
        dead = getattr(missing, key)
        if max(dead, default=0) >= len(rows):
            raise config.error(
                f"missing.{key}",
                f"{max(dead)} is out of range; they count from 0 to {len(rows) - 1}",
            )
        rows[dead] = False
    if missing.min_distance and not survey.plane_waves:
        measured &= cdist(survey.detectors, survey.sources) >= missing.min_distance
    if not measured.any():
        raise config.error("missing", "leaves no pair measured; remove fewer")
    return measured


def planned_data(config: Config, measured: Measurements) -> Dataset:
    """With all that the config says of its data. Before a simulation, their field is a stand-in."""
    material, speed = config.medium.material, config.medium.wave_speed
    if material:
        speed = 2 * np.pi * max(config.medium.frequency or [0]) / highest(measured.wavenumbers).real
    return Dataset(
        measured,
        length_unit=config.grid.unit,
        wave_speed=speed,
        config=config.resolved(),
        source=config.source,
        model_grid=config.grid.build(),
        polarization=config.medium.polarization,
        permittivity=material,
    )


def data_settings(settings: dict[str, object]) -> dict[str, object]:
    """The part of a resolved config that the data depend on."""
    return {
        key: own for key, own in settings.items() if key not in ("solver", "calibration", "initial")
    }


def simulate(
    config: ConfigLike, *, max_memory: int | str | None = None, device: str = "auto"
) -> Dataset:
    """Φ for the config's target, with its noise and its gaps.

    Args:
        config: Needs a medium, a grid, a target, sources and detectors.
        max_memory: In bytes.
        device: auto, cpu, cuda, cuda:N or torch-cpu.

    Returns:
        Φ (frequencies, detectors, sources), with the truth on the config's grid.

    Raises:
        InputError: If a section is missing, or the grid does not fit in memory.
    """
    config = as_config(config)
    experiment = prepare(config, as_bytes(max_memory), device)
    if device != "auto" and (reason := experiment.budget.placement.reason):
        log.warning("the simulation does not use --device: %s", reason)
    warn_of(coarse_grid(experiment.operator, experiment.truth.chi))
    return scanned(config, experiment)


@device_errors()
def scanned(config: Config, experiment: Experiment) -> Dataset:
    """The data of the experiment's truth."""
    truth, survey, level = experiment.truth, experiment.survey, config.noise.level
    assert truth.grid is not None
    operator, tolerance = experiment.operator, experiment.tolerance
    if truth.density is not None:
        operator = replace(operator, density=truth.density.ravel())
    random = np.random.default_rng(config.noise.seed)
    material, k = config.medium.material, experiment.wavenumbers
    if material:
        # Each shape has a law of its own, so the target is painted again for each frequency.
        images = (
            build_target(config, truth.grid, experiment.medium, survey, own).chi
            for own in k[:, None]
        )
        scattered = np.array(
            [operator.at_frequency(n)(chi, tolerance) for n, chi in enumerate(images)]
        )
    else:
        scattered = operator(truth.chi, tolerance)
    for own, field in zip(k, scattered, strict=True):
        if not np.isfinite(field).all():
            raise DctmcError(
                f"{config.source}: the field overflowed; check the units and the contrast"
            )
        if level and experiment.medium.diffuse:
            parts = [0.5**0.5, 0.5**0.5 * 1j] if own.real else [1, 0]
            noise = random.standard_normal((*field.shape, 2)) @ parts
            field += level * noise * np.nan_to_num(survey.direct(own) + field)
        elif level:
            size = level * np.sqrt(np.mean(np.abs(field[experiment.measured]) ** 2) / 2)
            field += size * (
                random.standard_normal(field.shape) + 1j * random.standard_normal(field.shape)
            )
        if isinstance(survey, CameraSurvey) and survey.measured != "field":
            field[...] = survey.camera.recorded(1 + field) - 1
        field[~experiment.measured] = complex(np.nan, np.nan)
    voxels = experiment.medium.plain and operator.backend.forced not in ("sparse", "spectral")
    grid = config.grid.build()
    # A picture is defined by its values at points, which a mean over each voxel would blur.
    sampled = config.target is not None and config.target.family in PICTURES
    return replace(
        planned_data(config, Measurements(survey, k, scattered)),
        truth=build_target(config, grid, experiment.medium, survey, k)
        if sampled
        else truth.on(grid),
        source=Dataset.source,
        model_grid=truth.grid if voxels and not material else None,
    )
