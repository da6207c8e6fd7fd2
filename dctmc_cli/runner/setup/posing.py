"""From a config and its data to a solver's `Problem`, with every check that needs no computing."""

import hashlib
import json
import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.data.holdout import held_out_pairs, held_out_shots
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.result import StoredResult
from dctmc_cli.inverse.linear.first_arrivals import ArrivalImage, Rays, arrival_image
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import Array
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.priors import PRIORS
from dctmc_cli.priors.base import Prior
from dctmc_cli.priors.denoiser import Denoise, Denoiser
from dctmc_cli.problem.loss import LOSSES
from dctmc_cli.problem.plan import Plan
from dctmc_cli.problem.problem import PriorChoice, Problem
from dctmc_cli.runner.setup.budget import Budget, inversion_budget, simulation_budget
from dctmc_cli.runner.setup.geometry import (
    build_survey,
    build_wavenumbers,
    check_in_view,
    check_placement,
)
from dctmc_cli.runner.setup.images import Background, build_initial, initial_maps
from dctmc_cli.runner.setup.media import inverted_medium, operator_medium
from dctmc_cli.runner.setup.planning import make_plan

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class FirstImage:
    """χ and perhaps ρ in the shape of their `grid`, for a run to start from."""

    chi: Array
    grid: Grid
    density: Array | None = None
    source: str = "start"


def _check_unit(config: Config, data: Dataset) -> None:
    if config.grid.unit and data.length_unit and config.grid.unit != data.length_unit:
        raise config.error(
            "grid.unit",
            f"is {config.grid.unit}, but {data.source} is in {data.length_unit}; give the "
            "grid in that",
        )


def _check_data(config: Config, data: Dataset, medium: Medium) -> None:
    measurements = data.measurements
    _check_unit(config, data)
    check_placement(
        config, config.grid.build(), measurements.survey, measurements.wavenumbers, medium
    )
    if data.model_grid != config.grid.build():
        check_in_view(config, config.grid.build(), measurements.survey)
    if not 1e-100 < data.rms < 1e100:
        raise InputError(
            f"{data.source}: /data/scattered: its RMS is {data.rms:g}, so there is "
            "nothing to invert"
        )


def _started(
    start: FirstImage | StoredResult, grid: Grid, medium: Medium, free_density: bool
) -> Array:
    if isinstance(start, StoredResult) and start.earlier is not None:
        raise InputError(
            f"{start.source}: is a difference, and no image to start from; give either scan's"
        )
    image = Truth(start.chi, start.grid, 1.0, start.density).on(grid, medium.extend)
    if image is None:
        raise InputError(
            f"{start.source}: is {start.grid.ndim}D, and cannot start a {grid.ndim}D run"
        )
    if medium.dispersion and isinstance(start, StoredResult) and start.dispersion:
        hertz = start.dispersion.hertz * np.array([0.25, 0.5, 1])
        images = (Truth(start.chi_at(own), start.grid, 1.0).on(grid) for own in hertz)
        return medium.dispersion.fitted(hertz, np.array([own.chi.ravel() for own in images if own]))
    if free_density and image.density is not None:
        return np.array([image.chi.ravel(), image.density.ravel()])
    return image.chi.ravel()


def _prior(config: Config, denoise: Denoise | None) -> Prior | None:
    solver = config.solver
    if denoise is None:
        return PRIORS[solver.prior] if solver.prior else None
    if not callable(denoise):
        raise InputError(
            "prior: must be a function denoise(image, strength) -> image; a prior's name goes in "
            "solver.prior"
        )
    if solver.family not in ("fast", "gauss-newton"):
        raise InputError(f"prior: {solver.label} takes no denoiser; use the default solver")
    return Denoiser(denoise=denoise, shape=config.grid.build().shape)


def _held_out(plan: Plan, data: Measurements) -> Array | None:
    if plan.held_out == "shots":
        return held_out_shots(data.survey.shape[1])
    if plan.held_out == "pairs":
        return held_out_pairs(data.survey, np.sum(~np.isnan(data.scattered), axis=0) > 0)
    return None


def pose(
    config: Config,
    data: Dataset,
    start: FirstImage | StoredResult | None = None,
    max_memory: int | None = None,
    denoise: Denoise | None = None,
) -> "Posed":
    grid, solver, measured = config.grid.build(), config.solver, data.measurements
    medium = inverted_medium(config, data)
    budget = inversion_budget(config, data, medium, max_memory)
    _check_data(config, data, medium)
    parts = (config.calibration and config.calibration.fit) or ["gains"]
    if data.uncalibrated and "gains" not in parts:
        raise config.error("calibration.fit", f"{data.source} is in arbitrary units; add gains")
    if solver.family == "linear" and (start or config.initial):
        raise config.error(
            "solver.method", "a linear method has no use for a start; drop --start and initial"
        )
    if data.relative and start:
        raise InputError(f"--start: {data.source} is migrated, which takes no start; drop it")
    data = replace(
        data,
        truth=data.truth.on(grid, medium.extend) if data.truth else None,
        length_unit=data.length_unit or config.grid.unit,
        wave_speed=data.wave_speed or config.medium.wave_speed,
    )
    background = Background.of(
        measured.survey,
        measured.wavenumbers,
        data.wave_speed,
        data.length_unit,
        data.permittivity,
        config.resolved(),
        data.config,
    )
    chi, density, fixed = build_initial(config, medium, background)
    arrivals = None
    descends = solver.family in ("fast", "gauss-newton")
    if data.picks and data.wave_speed and descends and chi is None and not start:
        arrivals = arrival_image(Rays(measured.survey, data.picks, data.wave_speed, grid))
        chi = arrivals.chi
    constraint = solver.physical_constraint(bool(measured.wavenumbers.imag.any()))
    maps = None
    if medium.dispersion:
        constraint = replace(constraint, kind="none")
        if chi is not None and chi.any():
            maps = initial_maps(config, medium, data)
            chi = medium.dispersion.laws(medium.dispersion.hertz) @ maps
    if measured.survey.imaging and not solver.states_constraint:
        given = chi, start.chi if start else None
        if any(image is not None and image.imag.any() for image in given):
            constraint = replace(constraint, kind="passive")
    if constraint.real and chi is not None and np.iscomplexobj(chi):
        raise config.error("initial", "absorbs, so the image must too; add solver.absorption")
    free_density = "density" in solver.unknowns
    # A model of zeros is no model, whatever voxels of it are fixed.
    reference = chi if chi is not None and chi.any() else None
    logarithmic = not (medium.plain or (medium.vector and solver.family in ("paper", "linear")))
    problem = Problem(
        ForwardOperator(
            grid, measured.survey, measured.wavenumbers, medium, budget.backend, density
        ),
        LOSSES[measured.survey.measured](
            measured, solver.noise_level, solver.model_error, known_error=data.model_error
        ),
        Unknowns(grid.size, constraint, reference, fixed, density, free_density, logarithmic, maps),
        PriorChoice(_prior(config, denoise), solver.prior_weight or 1.0),
        _started(start, grid, medium, free_density) if start else None,
        budget.limits,
    )
    plan = make_plan(config, data, problem)
    loss = replace(problem.loss, held_out=_held_out(plan, measured))
    return Posed(config, data, replace(problem, loss=loss, plan=plan), budget, chi, arrivals)


def forward_operator(config: Config, data: Dataset | None = None) -> ForwardOperator:
    """On the config's grid, for the data's transducers and frequencies, or else for its own."""
    if data and data.relative:
        raise InputError(f"{data.source}: its scale is unknown, so no operator gives these data")
    grid = config.grid.build()
    survey = data.measurements.survey if data else build_survey(config)
    wavenumbers = data.measurements.wavenumbers if data else build_wavenumbers(config)
    medium = operator_medium(config, survey, wavenumbers, data.polarization if data else None)
    if data:
        _check_unit(config, data)
    check_placement(config, grid, survey, wavenumbers, medium)
    budget = simulation_budget(config, grid, survey, wavenumbers, medium, None)
    speed = (data and data.wave_speed) or config.medium.wave_speed
    unit = (data and data.length_unit) or config.grid.unit
    material = data.permittivity if data else config.medium.material
    background = Background.of(
        survey, wavenumbers, speed, unit, material, config.resolved(), data.config if data else {}
    )
    density = build_initial(config, medium, background).density
    return ForwardOperator(grid, survey, wavenumbers, medium, budget.backend, density)


@dataclass(frozen=True, eq=False)
class Posed:
    """`data` has its truth on the grid. The `problem` has none. `initial` (N,) is the stated χ."""

    config: Config
    data: Dataset
    problem: Problem
    budget: Budget
    initial: Array | None
    #: The image of the first arrivals, if that is the starting model.
    arrivals: ArrivalImage | None = None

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
        digest = hashlib.sha256(self.data.digest().encode())
        digest.update(json.dumps([lattice, settings["solver"]], sort_keys=True).encode())
        forbidden = self.config.solver.states_constraint and problem.unknowns.constraint.real
        if problem.operator.survey.imaging and forbidden:
            digest.update(b"no absorption")
        if self.data.uncalibrated or self.config.calibration is not None:
            digest.update(json.dumps(settings.get("calibration")).encode())
        start: list[Array] = [] if problem.start is None else list(np.atleast_2d(problem.start))
        for chi in start[:1]:
            digest.update(chi.astype("<c16").tobytes())
        # The image of the picks follows from the data, but for its round-off.
        images = [
            None if self.arrivals else self.initial,
            problem.unknowns.fixed,
            problem.unknowns.density,
            *start[1:],
        ]
        for name, image in zip(
            ("origin", "fixed", "density", "initial_density"), images, strict=False
        ):
            if image is not None:
                digest.update(name.encode() + np.round(image + 0j, 12).astype("<c16").tobytes())
        if problem.unknowns.maps is not None:
            digest.update(np.round(problem.unknowns.maps, 9).astype("<f8").tobytes())
        if isinstance(problem.prior.chosen, Denoiser):
            digest.update(b"denoiser")
        if not (medium := problem.medium).plain:
            law = medium.absorption and medium.absorption.power
            facts = settings["medium"].get("free_surface"), medium.extend, medium.te, law
            digest.update(json.dumps(facts).encode())
        return digest.hexdigest()
