"""What any method's finished image is given: its field, error bars and caveats."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.appraisal.cycles import is_narrow_band
from dctmc_cli.appraisal.diffusion import diffusion_doubts
from dctmc_cli.appraisal.echoes import clutter
from dctmc_cli.appraisal.focus import Focus
from dctmc_cli.appraisal.residual_noise import Residual
from dctmc_cli.appraisal.validation import overfit
from dctmc_cli.appraisal.verdict import figures, judge, model_error, shows_instrument_error
from dctmc_cli.data.frequency import EXACT_MISFIT
from dctmc_cli.diagnosis.cause import find_cause, no_cause
from dctmc_cli.diagnosis.microscope import wrong_geometry
from dctmc_cli.diagnosis.sideband import sideband_doubt
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.fast.rival import STAIRCASE
from dctmc_cli.inverse.solver import State
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import Image, Problem
from dctmc_cli.runner.experiment.uncertainty import size_of, with_uncertainty
from dctmc_cli.runner.result import Result


def _model_doubts(problem: Problem, image: Image, residual: Residual) -> list[Caveat]:
    structure = [*caveats.structure(residual.excess, model_error(problem, image, residual))]
    if image.model.conductor is not None:
        return [caveats.metal(), *(structure if residual.excess > STAIRCASE else [])]
    error = problem.operator.error(image.chi)
    expected = residual.excess <= np.hypot(problem.loss.known_error, error)
    return [
        *caveats.inseparable(problem),
        *([] if expected else structure),
        *caveats.inexact_propagator(error),
    ]


def assessed(problem: Problem, image: Image, result: Result, notes: list[str]) -> Result:
    """The `image`'s result with its misfit, uncertainty and caveats. `notes` say which data were
    left out."""
    predicted = result.predicted
    assert predicted is not None
    residual, shape = Residual.of(problem, image, predicted=predicted), problem.grid.shape
    result = replace(result, noise_level=residual.noise)
    # Of an image that has failed, doubts would only bury the reason. And only the right image fits
    # exact data to round-off.
    doubted = result.exit_code == 0 and residual.misfit > EXACT_MISFIT
    doubts = _model_doubts(problem, image, residual) if doubted else []
    # The error bars are those of χ and ρ, whatever fields the image has.
    in_chi = problem.in_chi()
    parts = in_chi.unknowns.pack(Model.of(image.chi, image.model.density)).reshape(-1, *shape)
    if (change := size_of(parts)).any():
        result, vague = with_uncertainty(in_chi, image, result, parts, residual)
        # An undetermined image that fits is blurred out to the edge, wherever the target is.
        blurred = not doubts and any(caveat.code == "undetermined" for caveat in vague)
        doubts += caveats.coarse_grid(problem.operator, result.chi)
        if not (problem.medium.background.extend or blurred):
            doubts += caveats.edge(change, problem.medium.background.surface)
        doubts += caveats.field_of_view(problem.frequencies[-1].sides_crossed(predicted))
        doubts += vague
        absorbs = problem.plan.uses("absorption") and not problem.unknowns.constraint.real
        unchecked = problem.plan.uses("diagnosis") and not result.data.confirmed
        doubts += [caveats.absorption()] * (absorbs and unchecked and is_narrow_band(problem))
        if result.calibration:
            doubts += caveats.layers(problem.operator.survey, result.calibration.blocks)
    found = [*caveats.left_out(notes), *(doubts if doubted else [])]
    found += sideband_doubt(problem, result.chi, result.data.sideband)
    found += diffusion_doubts(problem, image.model)
    found += overfit(problem, image) if result.exit_code == 0 else []
    return replace(result, misfit=residual.misfit, caveats=tuple(found))


def migrated(problem: Problem, image: Image, result: Result, notes: list[str]) -> Result:
    """A migration's result with its field, the level of its clutter, and its caveats."""
    baseline = result.data.config.get("import", {}).get("baseline")
    subtracted = (baseline and Path(baseline).name) or "another scan"
    found = [*caveats.left_out(notes)]
    if result.exit_code == 0:
        found += caveats.relative_scale(
            subtracted if result.data.relative == "difference" else None
        )
        found += caveats.coarse_grid(problem.operator)
        found += caveats.edge(np.abs(result.chi))
        found += caveats.defocused(Focus.of(Echoes.of(problem), image.chi).better_speed)
    echoes, predicted, misfit = Echoes.of(problem), None, image.misfit
    if problem.plan.optimiser != "delay-and-sum":
        field, misfit = echoes.fitted(image.chi, echoes.everyone)
        predicted = echoes.traces.as_scan(field, problem.operator.shape[0])
    # The clutter is complex, and half of its power is in each part.
    bars = clutter(problem, image.chi).reshape(result.chi.shape) / np.sqrt(2)
    result = replace(result, predicted=predicted, misfit=misfit, caveats=tuple(found))
    # Clutter adds to an envelope, and so does not average out over a region.
    result = replace(result, broad_share=np.ones(bars.shape, np.float32))
    return with_figures(problem, replace(result, uncertainty=bars, absorption_uncertainty=bars))


def _figures(problem: Problem, result: Result) -> str:
    held_out = problem.plan.held_out
    return figures(result.misfit, result.validation_misfit, held_out, result.noise_level)


def with_figures(problem: Problem, result: Result) -> Result:
    """With the numbers that its verdict rests on, after the reason."""
    return replace(result, reason=f"{result.reason}. {_figures(problem, result)}")


def explained(problem: Problem, result: Result, advise: bool) -> Result:
    """With the cause of a failure first in its reason, if one can be found. Otherwise, to `advise`
    is to say what else may help."""
    reason, faults = result.reason, result.data.faults
    kept = tuple(caveat for caveat in result.caveats if caveat.code in ("left-out", "sideband"))
    # An image takes up much of a mistake, so what it leaves is a clue even where it has passed.
    structured = any(caveat.code == "structured-residual" for caveat in result.caveats)
    if named := [f.sentence for f in faults if f.fatal or result.exit_code or structured]:
        status = result.status if result.exit_code else "stagnated"
        return replace(result, status=status, reason=named[0], caveats=kept)
    # A mirror image can fit well, so this one is looked for whatever the verdict.
    if sentence := wrong_geometry(problem, result.misfit, structured or result.exit_code != 0):
        return replace(result, status="stagnated", reason=sentence, caveats=kept)
    excused = problem.loss.model_error is not None or (
        structured and shows_instrument_error(problem)
    )
    suspect = result.exit_code or (structured and not excused)
    if suspect and (cause := find_cause(problem, result.misfit, trusted=result.data.confirmed)):
        status = result.status if result.exit_code else "stagnated"
        rest = f"{reason[0].upper()}{reason[1:]}" if result.exit_code else _figures(problem, result)
        return replace(result, status=status, reason=f"{cause.sentence}. {rest}", caveats=kept)
    if result.exit_code == 0:
        doubts = caveats.direct_wave([fault.sentence for fault in faults])
        return replace(result, caveats=(*result.caveats, *doubts))
    return replace(result, reason=f"{reason}. {no_cause(problem)}") if advise else result


def _judged(problem: Problem, image: Image, result: Result) -> Result:
    """For a method that has run a set number of iterations, and has not asked for a verdict."""
    verdict = judge(problem, image, problem.misfits(np.asarray(result.predicted)))
    status = result.status if verdict.explained else verdict.status
    return replace(result, status=status, reason=f"{result.reason}, and {verdict.reason}")


def conclusion(problem: Problem, state: State, result: Result, notes: list[str]) -> Result:
    """The `result` of a finished `state`, with all that the plan's kind of verdict adds to it."""
    image, plan = state.outcome, problem.plan
    if plan.verdict == "echoes":
        return migrated(problem, image, result, notes)
    try:
        result = replace(result, predicted=problem.predict(image))
    except ForwardSolveError as error:
        status = "diverged" if result.exit_code == 0 else result.status
        result = replace(result, status=status, reason=f"the image cannot be simulated: {error}")
    else:
        if result.status == "iteration_limit":
            result = _judged(problem, image, result)
        result = assessed(problem, image, result, notes)
        result = result if state.accounted else with_figures(problem, result)
    # Data that this very grid has made have no mistake in them.
    blameless = plan.optimiser == "t-matrix-iteration" and result.data.model_grid == problem.grid
    if blameless:
        problem = problem.without("diagnosis")
    if not state.accounted or result.data.faults:
        linear = plan.optimiser in ("conjugate-gradients", "backpropagation")
        # Where these fail, the method itself is the likeliest cause, and not the scan.
        limited = linear or plan.optimiser == "plug-in"
        result = explained(problem, result, advise=not limited and result.status != "diverged")
    return result
