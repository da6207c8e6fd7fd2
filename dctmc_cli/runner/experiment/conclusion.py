"""What any method's finished image is given: its field, error bars and caveats."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.appraisal import caveats
from dctmc_cli.appraisal.caveats import Caveat
from dctmc_cli.appraisal.diffusion import diffusion_doubts
from dctmc_cli.appraisal.echoes import clutter
from dctmc_cli.appraisal.model_errors import accounting_for, expected_errors
from dctmc_cli.appraisal.validation import overfit
from dctmc_cli.appraisal.verdict import figures
from dctmc_cli.data.frequency import EXACT_MISFIT
from dctmc_cli.diagnosis.cause import find_cause, no_cause
from dctmc_cli.diagnosis.microscope import wrong_geometry
from dctmc_cli.diagnosis.sideband import sideband_doubt
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.fast.rival import STAIRCASE
from dctmc_cli.inverse.solver import State
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import PRECISE_LEVEL, Image, Problem
from dctmc_cli.runner.experiment.uncertainty import Residual, size_of, with_uncertainty
from dctmc_cli.runner.result import Result


def _model_doubts(problem: Problem, image: Image, residual: Residual) -> list[Caveat]:
    if image.model.conductor is not None:
        return [
            caveats.metal(),
            *caveats.structure(
                residual.excess, residual.noise, lambda: residual.excess < STAIRCASE
            ),
        ]

    def is_expected() -> bool:
        try:
            return accounting_for(residual.excess, expected_errors(problem, image)) is not None
        except BREAKDOWNS:
            return False

    return [
        *caveats.inseparable(problem),
        *caveats.structure(residual.excess, residual.noise, is_expected),
        *caveats.inexact_propagator(problem.operator.error(image.chi)),
    ]


def assessed(problem: Problem, image: Image, result: Result, notes: list[str]) -> Result:
    """The `image`'s result with its misfit, uncertainty and caveats. `notes` say which data were
    left out."""
    predicted = result.predicted
    assert predicted is not None
    residual, shape = Residual.of(problem, predicted), problem.grid.shape
    if problem.by_shots and all(residual.noises):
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
    caveats.warn_of(found)
    echoes, predicted = Echoes.of(problem), np.zeros(problem.operator.shape, complex)
    pulse, field, misfit = echoes.fitted(image.chi)
    predicted[echoes.entries] = field
    # The clutter is complex, and half of its power is in each part.
    bars = clutter(problem, image.chi, pulse, field).reshape(result.chi.shape) / np.sqrt(2)
    result = replace(result, predicted=predicted, misfit=misfit, caveats=tuple(found))
    # Clutter adds to an envelope, and so does not average out over a region.
    result = replace(result, broad_share=np.ones(bars.shape, np.float32))
    return with_figures(problem, replace(result, uncertainty=bars, absorption_uncertainty=bars))


def is_noise_free(problem: Problem) -> bool:
    return all(frequency.ceiling < PRECISE_LEVEL for frequency in problem.frequencies)


def without_verdict(problem: Problem, result: Result, own_grid: bool) -> Result:
    """The caveats of one of the paper's variants, which end after a fixed number of iterations.

    Data that are free of noise, and were made on the run's `own_grid`, have no instrument and no
    grid to be blamed.
    """
    codes, exact = [caveat.code for caveat in result.caveats], own_grid and is_noise_free(problem)
    excess = float(np.sqrt(max(result.misfit**2 - (result.noise_level or 0) ** 2, 0)))
    unexplained = exact or "structured-residual" in codes
    poor = (
        [*caveats.poor_fit(result.misfit, excess)] if unexplained and not result.exit_code else []
    )
    blameless: tuple[str, ...] = ("structured-residual", "edge", "coarse-grid") if exact else ()
    # The error bars of an image that does not fit say nothing of what the data determine.
    blameless += ("undetermined", "prior") if poor and exact else ()
    kept = [caveat for caveat in result.caveats if caveat.code not in blameless]
    return replace(result, caveats=(*poor, *kept))


def with_figures(problem: Problem, result: Result) -> Result:
    """With the numbers that its verdict rests on, after the reason."""
    numbers = figures(
        result.misfit, result.validation_misfit, problem.plan.held_out, result.noise_level
    )
    return replace(result, reason=f"{result.reason}. {numbers}")


def explained(problem: Problem, result: Result, advise: bool) -> Result:
    """With the cause of a failure first in its reason, if one can be found. Otherwise, to `advise`
    is to say what else may help."""
    reason, faults = result.reason, result.data.faults
    kept = tuple(caveat for caveat in result.caveats if caveat.code in ("left-out", "sideband"))
    if named := [fault.sentence for fault in faults if fault.fatal or result.exit_code]:
        status = result.status if result.exit_code else "stagnated"
        return replace(result, status=status, reason=named[0], caveats=kept)
    # A mirror image can fit well, so this one is looked for whatever the verdict.
    if sentence := wrong_geometry(problem, result.misfit, result.exit_code != 0):
        return replace(result, status="stagnated", reason=sentence, caveats=kept)
    if result.exit_code == 0:
        doubts = caveats.direct_wave([fault.sentence for fault in faults])
        return replace(result, caveats=(*result.caveats, *doubts))
    if cause := find_cause(problem, result.misfit, trusted=result.data.confirmed):
        return replace(result, reason=f"{cause.sentence}. {reason[0].upper()}{reason[1:]}")
    return replace(result, reason=f"{reason}. {no_cause(problem)}") if advise else result


def conclusion(problem: Problem, state: State, result: Result, notes: list[str]) -> Result:
    """The `result` of a finished `state`, with all that the plan's kind of verdict adds to it."""
    image, plan = state.outcome, problem.plan
    if plan.verdict == "echoes":
        return migrated(problem, image, result, notes)
    own_grid = result.data.model_grid == problem.grid
    try:
        result = replace(result, predicted=problem.predict(image))
    except ForwardSolveError as error:
        status = "diverged" if result.exit_code == 0 else result.status
        result = replace(result, status=status, reason=f"the image cannot be simulated: {error}")
    else:
        result = assessed(problem, image, result, notes)
        if plan.verdict == "none":
            result = without_verdict(problem, result, own_grid)
        elif not state.accounted:
            result = with_figures(problem, result)
        caveats.warn_of(result.caveats)
    blameless = plan.verdict == "none" and own_grid and is_noise_free(problem)
    if blameless or (state.accounted and not result.data.faults):
        return result
    return explained(
        problem, result, plan.optimiser not in ("conjugate-gradients", "backpropagation")
    )
