"""The one place that decides which starts, optimiser, prior and instrument blocks a scan gets."""

from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.config.schema import Config
from dctmc_cli.data.images import ImageData
from dctmc_cli.data.pixels import screened_images
from dctmc_cli.data.screening import screened
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.instrument.blocks import BLOCKS, CAMERA_BLOCKS
from dctmc_cli.inverse.fast.body import shows_outline
from dctmc_cli.inverse.fast.coarse import has_coarse_model
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.priors.denoiser import Denoiser
from dctmc_cli.problem.hessian.caps import Caps
from dctmc_cli.problem.plan import Curvature, Feature, Optimiser, Plan, RunStage, Start, Subsetting
from dctmc_cli.problem.problem import Problem
from dctmc_cli.runner.setup.unused import unused_settings

#: A camera's views are cheap and alike. Its many pixels leave little of the image to the prior.
VIEWS = Subsetting(shots=10, most=10**9, schedule="views")
#: Each of these takes an iterative solve, and their few detectors leave more to the prior.
SHOTS = Subsetting(shots=8, most=32, schedule="shots")
#: With fewer shots than this, holding out a whole one would cost the fit too much.
FEWEST_SHOTS = 16
#: The blocks of the instrument for a survey with picks, unless the config asks for others.
GROUND_BLOCKS = ("pulse", "gains")
PAPER_ADVICE = "Raise solver.iterations if the misfit is still falling, or use solver.variant: fast"

#: Conditions that each turn a feature off, with the reason. The first that holds is reported.
Obstacles = list[tuple[bool, str]]


def _is_camera(problem: Problem) -> bool:
    return isinstance(problem.operator.survey, CameraSurvey)


def _seeks_materials(problem: Problem) -> bool:
    return isinstance(problem.medium.parametrisation, Dispersion)


def _starts_from_picks(config: Config, data: Dataset, problem: Problem) -> bool:
    descends = config.solver.family in ("fast", "gauss-newton")
    own_start = config.initial is not None or problem.start is not None
    return bool(data.picks and data.wave_speed and descends and not own_start)


def _takes_subsets(problem: Problem) -> bool:
    """Shots that do not fill one subset gain nothing by it, and leave much to the prior, which
    quasi-Newton steps supply better."""
    few = problem.operator.shape[-1] < SHOTS.shots and not _is_camera(problem)
    return problem.by_shots and not few


def _optimiser(config: Config, problem: Problem) -> Optimiser:
    family, camera = config.solver.family, _is_camera(problem)
    if "metal" in config.solver.unknowns:
        return "conductor"
    if family == "plug-in":
        return family
    if _seeks_materials(problem) or (
        problem.medium.vector and family == "fast" and problem.loss.linear
    ):
        return "gauss-newton"
    if problem.medium.diffuse and family in ("fast", "gauss-newton"):
        return "gauss-newton"
    if family == "paper":
        return "t-matrix-iteration"
    if family == "linear":
        return "backpropagation" if camera else "conjugate-gradients"
    if family == "gauss-newton":
        return "levenberg-marquardt" if _takes_matrices(problem) else "truncated-newton"
    if _takes_subsets(problem):
        return "ordered-subsets"
    # First-order steps resolve half of the background's period, which is no use on a smaller grid.
    wide = problem.operator.background.band * problem.grid.sides.max() >= 2 * np.pi
    if not wide and problem.loss.weighted and problem.loss.linear and problem.operator.has_matrices:
        return "gauss-newton"
    descends = wide and problem.limits.descent
    return "quasi-newton" if descends or not _takes_matrices(problem) else "levenberg-marquardt"


def _takes_matrices(problem: Problem) -> bool:
    prior = problem.prior.chosen
    return problem.has_matrices and (prior is None or prior.has_penalty)


def _obstacles(config: Config, data: Dataset, problem: Problem) -> dict[Feature, Obstacles]:
    solver, survey, unknowns = config.solver, problem.operator.survey, problem.unknowns
    other_method = solver.family != "fast", f"it is no part of {solver.label}"
    is_camera, picked = _is_camera(problem), _starts_from_picks(config, data, problem)
    camera = is_camera, "it is for point detectors, not for a camera"
    no_phase = survey.measured == "amplitude", "the phase was not measured"
    no_bath = not problem.medium.immersed, "no uniform background surrounds the grid"
    giver = "the picks give" if picked else "initial gives"
    model = picked or unknowns.has_model, f"{giver} a model to start from"
    result = problem.start is not None, "--start gives an image to start from"
    no_descent = (
        _optimiser(config, problem) == "levenberg-marquardt",
        "first-order steps are not taken on a grid under a wavelength wide, or for want of memory",
    )
    no_matrices = (
        not (problem.has_matrices or (problem.medium.vector and solver.family == "paper")),
        "it needs a plain matrix of the data, and these are weighted by their errors"
        if problem.loss.weighted
        else "it needs the matrices A, B and Γ and the complex field, and this scan lacks one of "
        "them",
    )
    materials = _seeks_materials(problem), "the body is sought as materials"
    vector = problem.medium.vector, "it is for scalar waves"
    diffuse = problem.medium.diffuse, "it is for waves, and not for diffuse light"
    no_rays = other_method, materials, vector, camera, diffuse
    known_matter = picked or unknowns.has_reference, f"{giver} a model that is not empty"
    calibrated = (
        not (is_camera or data.uncalibrated or config.calibration),
        "the data are calibrated, and the config has no calibration section",
    )
    return {
        "rytov-start": [
            other_method,
            (not is_camera, "it is for a camera"),
            no_phase,
            result,
            model,
        ],
        "ray-start": [*no_rays, no_phase, no_bath, result, model, no_descent],
        "cycle-search": [
            *no_rays,
            no_bath,
            model,
            no_descent,
            (problem.by_shots, "each of its many trials would take a solve for every shot"),
            (
                not (shows_outline(problem) or has_coarse_model(problem)),
                "the grid is too small to show a body's outline",
            ),
        ],
        "completion": [
            (solver.family not in ("fast", "paper"), other_method[1]),
            materials,
            (
                diffuse[0] and solver.family == "fast",
                "only the paper's variants take diffuse light",
            ),
            (vector[0] and solver.family == "fast", "only the paper's variants complete a tensor"),
            no_matrices,
            (
                solver.family == "fast" and not _takes_matrices(problem),
                "this prior serves first-order steps alone",
            ),
        ],
        "metal": [
            diffuse,
            other_method,
            no_matrices,
            (problem.grid.ndim != 2, "it is for 2D grids"),
            known_matter,
            (unknowns.constraint.bounds_contrast, "solver.bounds rules a conductor out"),
        ],
        "prior-selection": [
            diffuse,
            other_method,
            no_matrices,
            (problem.prior.chosen is not None, "the prior has been chosen"),
            known_matter,
        ],
        "screening": [
            (diffuse[0], "the import has screened the ratios, which do not span decades"),
            (not solver.screening, "solver.screening is false"),
            (data.picks is not None, "the picks have told which pairs hold a signal"),
        ],
        "diagnosis": [camera, diffuse],
        "validation": [(other_method[0] and not materials[0], other_method[1])],
        "instrument": [calibrated],
        "joint-descent": [
            calibrated,
            (
                is_camera and solver.family in ("linear", "plug-in"),
                f"{solver.label} takes the alignment from the images alone",
            ),
        ],
        "absorption": [
            diffuse,
            (solver.family not in ("fast", "gauss-newton"), other_method[1]),
            ("metal" in solver.unknowns, "only a conductor is sought"),
            (solver.states_constraint, "solver.constraint decides it"),
            (not unknowns.constraint.real, "the settings or the start let the image absorb"),
            (survey.shape[1] < 2, "it takes one shot to find it, and another to test it"),
            (survey.measured == "phase", "the amplitude was not measured"),
            (not problem.limits.absorption, "a complex image would not fit in memory"),
        ],
        "weighting": [
            other_method,
            camera,
            no_phase,
            no_descent,
            (
                _optimiser(config, problem) == "gauss-newton" and not diffuse[0],
                "its steps weight the pairs anyway",
            ),
            (picked, "the picks have told which pairs hold a signal"),
            (data.measurements.errors is not None, "the data state their errors"),
            (solver.noise_level is not None, "solver.noise_level states the noise"),
        ],
    }


def _starts(problem: Problem, off: dict[Feature, str], picked: bool) -> tuple[Start, ...]:
    if problem.start is not None:
        return ("result",)
    if picked or problem.unknowns.has_model:
        return ("model",)
    if "rytov-start" not in off:
        return ("rytov",)
    return ("empty",) if "ray-start" in off else ("rays", "empty")


def _prior(config: Config, problem: Problem) -> str:
    solver = config.solver
    if isinstance(problem.prior.chosen, Denoiser):
        return problem.prior.chosen.name
    if solver.prior_file:
        return "total-variation, then learned"
    if solver.family in ("fast", "gauss-newton"):
        return solver.prior or "total-variation"
    return "tikhonov" if solver.family == "linear" or solver.tikhonov else "none"


def _blocks(
    config: Config, dataset: Dataset, problem: Problem
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The blocks that may be fitted, and those among them that stay without evidence."""
    asked, data = config.calibration and config.calibration.fit, problem.loss.measurements
    blocks = {
        name: kind
        for name, kind in (CAMERA_BLOCKS if _is_camera(problem) else BLOCKS).items()
        if kind.serves(data, problem.medium.immersed) and (not asked or kind.setting in asked)
    }
    if dataset.tissue:
        # A fibre's coupling is unlike another's, and unlike its own at another frequency.
        own = [
            "pulse",
            *["bulk"] * dataset.uncalibrated,
            "responses" if len(data.wavenumbers) > 1 else "gains",
        ]
        names = tuple(name for name in blocks if name in own)
        return names, names
    if dataset.picks and not asked:
        # In the ground, any freer instrument could take the place of the layers.
        blocks = {name: kind for name, kind in blocks.items() if name in GROUND_BLOCKS}
    # Asking for the gains leaves open how many of them there are.
    named = set(asked or []) - {"gains"}
    required = [name for name, kind in blocks.items() if kind.basic or kind.setting in named]
    # The import has fitted a drift to pairs that are now held out, so those can no longer test it.
    required += [name for name in dataset.drift if name in blocks and name not in required]
    return tuple(blocks), tuple(required)


def _check_metal(config: Config, problem: Problem, off: dict[Feature, str]) -> None:
    """The search for an outline takes no start, and no first descent that could fit the gains."""
    reasons = [
        off.get("metal"),
        problem.start is not None and "the search takes no --start",
        "instrument" not in off and "the instrument's gains would have to be fitted too",
    ]
    for reason in filter(None, reasons):
        raise config.error(
            "solver.unknowns", f"metal cannot be sought here, as {reason}; remove it"
        )


def _migration_plan(config: Config, data: Dataset, problem: Problem) -> Plan:
    fits = config.solver.method != "delay-and-sum"
    kept = ["validation"] * fits + ["screening"] * config.solver.screening
    reason = "no direct wave fixes the scale of the data, so they are migrated"
    return Plan(
        method=config.solver.label,
        optimiser="migration" if fits else "delay-and-sum",
        curvature="diagonal",
        propagator="single scattering",
        prior="none",
        held_out="pairs" if fits else None,
        low_to_high=False,
        screen=partial(screened, pooled=True) if config.solver.screening else None,
        screens_first=True,
        verdict="echoes",
        off={feature: reason for feature in get_args(Feature) if feature not in kept},
        unused=dict(unused_settings(config, data, problem)),
    )


def _for_camera(plan: Plan) -> Plan:
    """Its first descent makes the image, and its pixels have no gains to wait for."""
    return replace(
        plan,
        stages=tuple(stage for stage in plan.stages if stage not in ("absorption", "outliers")),
        joint_stage="descent",
        low_to_high=False,
        screen=plan.screen and screened_images,
        screens_first=True,
        subsetting=VIEWS,
        advice="Check that the grid holds the whole sample, then --focus, --aperture, --pixel-size "
        "and each view's angle",
        frequency_data=ImageData,
        sensitivity=Caps,
    )


def _for_diffusion(plan: Plan) -> Plan:
    """All its frequencies see about the same detail, and so enter together."""
    advice = "Check the bulk's coefficients, its boundaries, and that the grid holds the change"
    plan = replace(plan, curvature="sketch", propagator="diffusion", low_to_high=False)
    return replace(plan, watches=False, advice=plan.advice or advice)


def make_plan(config: Config, data: Dataset, problem: Problem) -> Plan:
    """For a `problem` that has no plan yet. Nothing is solved, and no data are looked at."""
    if data.relative:
        return _migration_plan(config, data, problem)
    obstacles, survey = _obstacles(config, data, problem), problem.operator.survey
    off: dict[Feature, str] = {}
    for feature in get_args(Feature):
        if reasons := [reason for holds, reason in obstacles[feature] if holds]:
            off[feature] = reasons[0]
    if "metal" in config.solver.unknowns:
        _check_metal(config, problem, off)
    whole_shots = problem.by_shots and survey.shape[1] >= FEWEST_SHOTS
    blocks, required = ((), ()) if "instrument" in off else _blocks(config, data, problem)
    tests = "validation" not in off or "joint-descent" not in off
    solver, optimiser = config.solver, _optimiser(config, problem)
    picked = _starts_from_picks(config, data, problem)
    needs_noise = solver.family in ("paper", "linear", "plug-in")
    stated = solver.noise_level is not None or data.measurements.errors is not None
    stages: dict[RunStage, bool] = {
        "first-arrivals": picked,
        "instrument": "instrument" not in off,
        "noise": needs_noise and not stated and problem.has_matrices,
        "learned-first": solver.prior_file is not None
        and optimiser == "quasi-newton"
        and "completion" not in off
        and "instrument" in off
        and solver.iterations is None,
        "image": True,
        "absorption": "absorption" not in off,
        "outliers": "screening" not in off,
        "weights": "weighting" not in off,
        "picks": picked,
        "learned": solver.prior_file is not None,
    }
    curvature: Curvature = "subsets" if _takes_subsets(problem) else "gradient"
    curvature = "rows" if optimiser == "gauss-newton" else curvature
    # With any other form of JᴴJ, the tests for a mistake would cost as much as the run.
    watches = solver.family in ("fast", "gauss-newton") and curvature == "gradient"
    watches = watches and not problem.by_shots
    plan = Plan(
        method=solver.label,
        version=solver.plugin.version if solver.plugin else None,
        stages=tuple(stage for stage, used in stages.items() if used),
        starts=_starts(problem, off, picked),
        optimiser=optimiser,
        curvature=curvature,
        propagator=problem.operator.backend.forced or solver.path,
        device=problem.operator.device.name,
        prior=_prior(config, problem),
        instrument=blocks,
        required=required,
        held_out=None if not tests else "shots" if whole_shots else "pairs",
        screen=None if "screening" in off else screened,
        watches=watches and solver.model_error is None and not (data.picks or data.faults),
        advice=PAPER_ADVICE if solver.family == "paper" else "",
        subsetting=SHOTS if curvature == "subsets" else None,
        off=off,
        unused=dict(unused_settings(config, data, problem)),
    )
    if problem.medium.diffuse:
        return _for_diffusion(plan)
    return _for_camera(plan) if _is_camera(problem) else plan
