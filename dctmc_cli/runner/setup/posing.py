"""From a config and its data to a solver's `Problem`, with every check that needs no computing."""

import hashlib
import json
import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.config.schema import Config
from dctmc_cli.data.holdout import held_out_pairs, held_out_shots
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.result import StoredResult
from dctmc_cli.inverse.linear.first_arrivals import ArrivalImage, arrival_image
from dctmc_cli.inverse.linear.well_distance import OtherDistance, other_distance
from dctmc_cli.learning.prior import LearnedPrior
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import Absorption
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.device import Device
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.plugins.prior import plugin_prior
from dctmc_cli.priors import PRIORS
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.denoiser import Denoise, Denoiser
from dctmc_cli.problem.loss import LOSSES, UnknownPulse
from dctmc_cli.problem.plan import Plan
from dctmc_cli.problem.problem import PriorChoice, Problem
from dctmc_cli.runner.setup.budget import Budget, inversion_budget, simulation_budget
from dctmc_cli.runner.setup.diffusion import with_unknowns, within_tissue
from dctmc_cli.runner.setup.geometry import (
    build_survey,
    build_wavenumbers,
    check_dimensions,
    check_in_view,
    check_placement,
)
from dctmc_cli.runner.setup.images import build_initial, initial_materials
from dctmc_cli.runner.setup.learned import check_suited, stated_prior
from dctmc_cli.runner.setup.media import inverted_medium, operator_medium
from dctmc_cli.runner.setup.model_files import Conversion
from dctmc_cli.runner.setup.planning import make_plan

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FirstImage:
    """A model in the shape of its `grid`, for a run to start from or to appraise."""

    model: Model
    grid: Grid
    source: str = "start"


def _check_unit(config: Config, data: Dataset) -> None:
    if config.grid.unit and data.length_unit and config.grid.unit != data.length_unit:
        raise config.error(
            "grid.unit",
            f"is {config.grid.unit}, but {data.source} is in {data.length_unit}; give the "
            "grid in that",
        )


def _completed(config: Config, data: Dataset) -> Dataset:
    """With the config's unit and wave speed, where the data state none."""
    unit, speed = data.length_unit or config.grid.unit, data.wave_speed or config.medium.wave_speed
    return replace(data, length_unit=unit, wave_speed=speed)


def _check_data(config: Config, data: Dataset, operator: ForwardOperator) -> None:
    _check_unit(config, data)
    check_placement(config, operator)
    if data.model_grid != operator.grid:
        check_in_view(config, operator.grid, operator.survey)
    if not 1e-100 < data.rms < 1e100:
        raise InputError(
            f"{data.source}: /data/scattered: its RMS is {data.rms:g}, so there is "
            "nothing to invert"
        )


def model_on(grid: Grid, medium: Medium, given: FirstImage | StoredResult) -> Model:
    """Its fields (N,) as means over the voxels of that grid."""
    if isinstance(given, StoredResult) and given.earlier is not None:
        raise InputError(f"{given.source}: is a difference, and no image; give either scan's")
    if given.grid.ndim != grid.ndim:
        raise InputError(
            f"{given.source}: is {given.grid.ndim}D, but the grid is {grid.ndim}D; give a "
            f"{grid.ndim}D result or model file instead"
        )
    model = given.model
    if given.grid != grid:
        model = model.resampled(given.grid, grid, medium.background.extend)
    return model.mapped(np.ravel)


def maps_on(grid: Grid, materials: Dispersion, given: FirstImage | StoredResult) -> Model:
    """Another scan's maps are scaled by its own highest frequency, and so are fitted again."""
    own = given.model.parametrisation
    assert isinstance(own, Dispersion)
    hertz, fields = own.hertz * np.array([0.25, 0.5, 1]), [*map(given.model.field, own.names)]
    images = (
        Truth(np.tensordot(own.laws_at(f), fields, 1), given.grid, 1.0).on(grid) for f in hertz
    )
    maps = materials.maps_for(hertz, np.array([image.chi.ravel() for image in images if image]))
    return Model(dict(zip(materials.names, maps, strict=True)), materials)


def _started(
    start: FirstImage | StoredResult, grid: Grid, medium: Medium, free_density: bool
) -> Model:
    model, materials = model_on(grid, medium, start), medium.parametrisation
    if isinstance(materials, Dispersion) and isinstance(model.parametrisation, Dispersion):
        return maps_on(grid, materials, start)
    return Model.of(model.chi, model.density if free_density else None)


def _prior(config: Config, denoise: Denoise | None, device: Device) -> Prior | None:
    solver = config.solver
    if denoise is None and solver.plugin and solver.plugin.kind == "prior":
        return plugin_prior(solver.plugin, solver.options, config.grid.build().shape)
    if denoise is None:
        return PRIORS.get(solver.prior or "")
    if not callable(denoise):
        raise InputError(
            "prior: must be a function denoise(image, strength) -> image; a prior's name goes in "
            "solver.prior"
        )
    if solver.prior_file:
        raise InputError("prior: a denoiser does not work with a learned prior; drop one of them")
    if solver.family not in ("fast", "gauss-newton"):
        raise InputError(f"prior: {solver.label} takes no denoiser; use the default solver")
    return Denoiser(denoise=denoise, shape=config.grid.build().shape, device=device)


def _loss_tangent(medium: Medium, data: Measurements) -> float:
    """The background's, at the frequency whose χ a law carries to the others; or else its least."""
    law, squares = medium.parametrisation, data.wavenumbers**2
    squares = np.array([law.reference**2]) if isinstance(law, Absorption) else squares
    return float(np.min(squares.imag / squares.real)) if np.all(squares.real > 0) else 0.0


def _held_out(plan: Plan, data: Measurements) -> Array | None:
    if plan.held_out == "shots":
        return held_out_shots(data.survey)
    if plan.held_out == "pairs":
        return held_out_pairs(data.survey, np.sum(~np.isnan(data.scattered), axis=0) > 0)
    return None


def pose(
    config: Config,
    data: Dataset,
    start: FirstImage | StoredResult | None = None,
    max_memory: int | None = None,
    denoise: Denoise | None = None,
    device: str = "cpu",
) -> "Posed":
    config = with_unknowns(config, data)
    grid, solver, measured = config.grid.build(), config.solver, data.to_be_fitted
    medium, learned = inverted_medium(config, data), stated_prior(config)
    operator = ForwardOperator(grid, measured.survey, measured.wavenumbers, medium)
    check_dimensions(config, operator)
    budget = inversion_budget(config, data, medium, max_memory, device)
    _check_data(config, data, operator)
    parts = (config.calibration and config.calibration.fit) or ["gains"]
    if data.uncalibrated and "gains" not in parts:
        raise config.error("calibration.fit", f"{data.source} is in arbitrary units; add gains")
    if solver.family == "linear" and (start or config.initial):
        raise config.error(
            "solver.method", "a linear method has no use for a start; drop --start and initial"
        )
    if data.relative and start:
        raise InputError(f"--start: {data.source} is migrated, which takes no start; drop it")
    truth = data.truth.on(grid, medium.background.extend) if data.truth else None
    data = replace(_completed(config, data), truth=truth)
    chi, density, fixed = build_initial(config, medium, Conversion.of(config, data))
    constraint = replace(solver.physical_constraint(), loss=_loss_tangent(medium, measured))
    empty = chi is None or not chi.any()
    reference = Model.of(np.zeros(grid.size) if chi is None or empty else chi, density)
    if isinstance(materials := medium.parametrisation, Dispersion):
        constraint = replace(constraint, kind="none")
        reference = Model(dict.fromkeys(materials.names, reference.chi), materials)
        if not empty:
            chi = (reference := initial_materials(config, medium, data)).chi
    if constraint.real and not solver.states_constraint:
        given = chi, start.model.chi if start else None
        lossy = learned is not None and learned.parts > 1
        if lossy or any(image is not None and image.imag.any() for image in given):
            constraint = replace(constraint, kind="passive")
    if constraint.real and chi is not None and np.iscomplexobj(chi):
        raise config.error("initial", "absorbs, so the image must too; remove solver.constraint")
    free_density = "density" in solver.unknowns
    on_matrices = medium.vector and solver.family in ("paper", "linear")
    logarithmic = not (medium.plain or medium.born or on_matrices)
    if data.tissue:
        logarithmic = solver.family in ("fast", "gauss-newton")
        constraint = within_tissue(constraint, data.tissue, logarithmic)
    loss = UnknownPulse if data.relative else LOSSES[measured.survey.measured]
    weighted = solver.family in ("fast", "gauss-newton") and (measured.uneven or medium.diffuse)
    known: dict[str, Any] = {"known_error": data.model_error, "weighted": weighted}
    problem = Problem(
        replace(operator, backend=budget.backend, density=density),
        loss(measured, solver.noise_level, solver.model_error, **known),
        Unknowns(reference, constraint, fixed, free_density, logarithmic),
        PriorChoice(_prior(config, denoise, budget.backend.device), solver.prior_weight or 1.0),
        _started(start, grid, medium, free_density) if start else None,
        budget.limits,
    )
    if solver.plugin and solver.plugin.matrices and not problem.operator.has_matrices:
        raise config.error(
            "solver.method",
            f"{solver.label} needs the matrices A, B and Γ, and this medium, camera or path has "
            "none; use the default solver",
        )
    plan = make_plan(config, data, problem)
    if device != "auto" and (reason := budget.placement.reason):
        plan = replace(plan, unused=plan.unused | {"--device": reason})
    tested = replace(problem.loss, held_out=_held_out(plan, measured), record=data.record)
    problem = replace(problem, loss=tested, plan=plan)
    if learned:
        check_suited(config, learned, problem)
    return Posed(config, data, problem, budget, chi, learned=learned)


def forward_operator(
    config: Config, data: Dataset | None = None, device: str = "cpu"
) -> ForwardOperator:
    """On the config's grid, for the data's transducers and frequencies, or else for its own."""
    if data is None:
        blank = Measurements(build_survey(config), build_wavenumbers(config), np.empty(0))
        data = Dataset(blank, permittivity=config.medium.material)
    _check_unit(config, data)
    config = with_unknowns(config, data) if "unknowns" in config.solver.model_fields_set else config
    data, grid = _completed(config, data), config.grid.build()
    survey, wavenumbers = data.measurements.survey, data.measurements.wavenumbers
    medium = operator_medium(config, data)
    operator = ForwardOperator(grid, survey, wavenumbers, medium)
    check_placement(config, operator)
    budget = simulation_budget(config, operator, None, device)
    density = build_initial(config, medium, Conversion.of(config, data)).density
    return replace(operator, backend=budget.backend, density=density)


@dataclass(frozen=True, eq=False)
class Posed:
    """`data` has its truth on the grid. The `problem` has none. `initial` (N,) is the stated χ."""

    config: Config
    data: Dataset
    problem: Problem
    budget: Budget
    initial: Array | None
    #: The image of the first arrivals, once that has been made the reference model.
    arrivals: ArrivalImage | None = None
    other_distance: OtherDistance | None = None
    learned: LearnedPrior | None = None

    def with_arrivals(self) -> "Posed":
        """After the plan's stage `first-arrivals`, if it has one."""
        data, problem = self.data, self.problem
        if "first-arrivals" not in problem.plan.stages or self.arrivals:
            return self
        assert data.picks and data.wave_speed
        survey, wavelength = data.measurements.survey, data.background.period
        arrivals = arrival_image(survey, data.picks, data.wave_speed, wavelength, problem.grid)
        reference = Model.of(arrivals.chi).expressed_in(problem.unknowns.reference.parametrisation)
        problem = replace(problem, unknowns=replace(problem.unknowns, reference=reference))
        other = other_distance(survey, data.picks, arrivals)
        return replace(
            self, problem=problem, initial=arrivals.chi, arrivals=arrivals, other_distance=other
        )

    def summary(self) -> dict[str, Any]:
        """What a dry run prints."""
        plan = self.problem.plan
        sizes = self.budget.summary(self.problem.grid)
        return {"method": plan.method} | sizes | {"plan": plan.summary()}

    def warn_of_unused(self) -> None:
        for key, reason in self.problem.plan.unused.items():
            log.warning("%s does not use %s: %s", self.problem.plan.method, key, reason)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the result: data, grid, medium, solver and start."""
        grid, problem, settings = self.problem.grid, self.problem, self.config.resolved()
        # Stored fingerprints hold this very text.
        lattice = f"Grid(shape={grid.shape}, spacing={grid.spacing}, center={grid.center})"
        lattice += f", axial_spacing={grid.axial_spacing}" if grid.axial_spacing else ""
        if self.learned:
            # The file may move, and only its content counts.
            settings["solver"]["prior"] = self.learned.digest()
        digest = hashlib.sha256(self.data.digest().encode())
        digest.update(json.dumps([lattice, settings["solver"]], sort_keys=True).encode())
        solver, reference = self.config.solver, problem.unknowns.reference
        medium = replace(problem.medium, born=False)
        # Stating the default constraint poses another problem wherever the data could overrule it.
        decides = solver.family in ("fast", "gauss-newton") or medium.vector
        camera = isinstance(problem.operator.survey, CameraSurvey)
        if solver.states_constraint and problem.unknowns.constraint.real and (decides or camera):
            digest.update(b"no absorption")
        if self.data.uncalibrated or self.config.calibration is not None:
            digest.update(json.dumps(settings.get("calibration")).encode())
        start: list[Array] = []
        if (model := problem.start) is not None:
            start = [model.chi, model.density] if "chi" in model else [*model.values()]  # type: ignore[list-item]
        for chi in start[:1]:
            digest.update(chi.astype("<c16").tobytes())
        # The image of the picks follows from the data, but for its round-off.
        images = [
            None if self.arrivals else self.initial,
            problem.unknowns.fixed,
            reference.density,
            *start[1:],
        ]
        for name, image in zip(
            ("origin", "fixed", "density", "initial_density"), images, strict=False
        ):
            if image is not None:
                digest.update(name.encode() + np.round(image + 0j, 12).astype("<c16").tobytes())
        if "chi" not in reference and self.config.initial and problem.unknowns.has_reference:
            digest.update(np.round([*reference.values()], 9).astype("<f8").tobytes())
        if isinstance(problem.prior.chosen, Denoiser):
            digest.update(b"denoiser")
        if plugin := self.config.solver.plugin:
            digest.update(plugin.version.encode())
        if not medium.plain:
            law = (
                medium.parametrisation.power
                if isinstance(medium.parametrisation, Absorption)
                else None
            )
            facts = settings["medium"].get("free_surface"), medium.background.extend, medium.te, law
            digest.update(json.dumps(facts).encode())
        return digest.hexdigest()
