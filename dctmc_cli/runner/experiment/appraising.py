"""The result of an image that was made elsewhere."""

import hashlib
import logging
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.appraisal.model_errors import finest_detail_error
from dctmc_cli.appraisal.verdict import judge
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.errors import ForwardSolveError, InputError
from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.provenance import GIVEN
from dctmc_cli.files.result_file import is_result
from dctmc_cli.inverse.joint import JointDescent
from dctmc_cli.inverse.solver import concluded
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Image, Problem
from dctmc_cli.runner.arguments import (
    ConfigLike,
    DataLike,
    ImageLike,
    as_bytes,
    as_config,
    as_data,
    as_image,
    with_model_file,
)
from dctmc_cli.runner.experiment.conclusion import assessed, explained, with_figures
from dctmc_cli.runner.experiment.recording import Moment, history_row, result_of
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed, pose

log = logging.getLogger(__name__)


def _model(posed: Posed, given: ImageLike) -> Array:
    """χ, or [χ, ρ], on the grid."""
    grid, medium = posed.problem.grid, posed.problem.medium
    if isinstance(given, str | os.PathLike) and not is_result(Path(given)):
        stated = pose(with_model_file(posed.config, Path(given)), posed.data).initial
        return np.zeros(grid.size) if stated is None else stated
    found = as_image("chi", given, grid)
    image = Truth(found.chi, found.grid, 1.0, found.density).on(grid, medium.extend)
    if image is None:
        raise InputError(f"{found.source}: is {found.grid.ndim}D; give a {grid.ndim}D image")
    return image.chi if image.density is None else np.array([image.chi, image.density])


def _given(problem: Problem, values: Array) -> Image:
    model, unknowns = np.asarray(values), problem.unknowns
    try:
        chi, density = problem.operator.matter(model)
    except ForwardSolveError as error:
        raise InputError(f"{error}; replace them") from None
    if unknowns.constraint.real and chi.imag.any():
        raise InputError("chi: absorbs, so the config must allow that; set solver.constraint: none")
    chi = np.array(chi.real if unknowns.constraint.real else chi)
    return Image(chi, 1.0, np.arange(len(chi)), True, density)


def _best_simulated(problem: Problem, image: Image) -> tuple[Image, tuple[float, ...]]:
    """Its maker's discretisation is not known, so it gets whichever of ours fits better."""
    rough = problem.measured(image)[0]
    # The first solve only says how accurate the others have to be.
    tries = [replace(rough, misfit=rough.misfit / 10)]
    if problem.has_matrices:
        tries.append(replace(rough, misfit=0.0, first_order=False))
    return min((problem.measured(image) for image in tries), key=lambda found: found[0].misfit)


def appraise(
    config: ConfigLike, data: DataLike, chi: ImageLike, *, max_memory: int | str | None = None
) -> Result:
    """Judge an image of your own as an inversion's is judged, and change nothing in it.

    Args:
        config: Gives the grid and the medium, as for `invert`.
        data: What the image is to explain. An unknown instrument is fitted, with the image held.
        chi: χ in the grid's shape. Where the density varies it may be [χ, ρ]. Or a result, or
            a file as for `--start`.
        max_memory: In bytes.

    Returns:
        A result with the misfit, verdict, caveats and error bars, for `measure`, `plot` and
        `write_result`. No data were held out from the image, so it has no `validation_misfit`.

    Raises:
        InputError: If the config does not suit the data, or χ the grid.
        DctmcError: If the image cannot be simulated.
    """
    began, config, data = time.perf_counter(), as_config(config), as_data(data)
    if data.relative:
        raise InputError(f"{data.source}: its scale is unknown, so no image of χ can be judged")
    posed = pose(config, data, None, as_bytes(max_memory))
    posed.warn_of_unused()
    model, correction = np.asarray(_model(posed, chi)), None
    problem = posed.problem.suited_to(model) if np.iscomplex(model).any() else posed.problem
    image = _given(problem, model)
    if problem.plan.uses("instrument"):
        correction = JointDescent(problem).correction_for(image)
    used = UsedData.of(posed.data, problem.plan.uses("screening"), correction)
    problem = used.posed_in(problem)
    image, misfits = _best_simulated(problem, image)
    if not problem.by_shots:
        # An image that was not fitted on these voxels has absorbed none of their error.
        known = float(np.hypot(problem.loss.known_error, finest_detail_error(problem, image)))
        problem = replace(problem, loss=replace(problem.loss, known_error=known))
    state = concluded(image, judge(problem, image, misfits))
    row = history_row(posed, 0, state, used.measurements.rms, time.perf_counter() - began)
    digest = hashlib.sha256(posed.fingerprint.encode() + image.model.tobytes()).hexdigest()
    result = result_of(posed, Moment(state, (row,), overall_noise(problem.frequencies)), used)
    result = replace(
        result, method=GIVEN, plan=None, fingerprint=digest, predicted=problem.predict(image)
    )
    result = assessed(problem, image, result, used.notes)
    for caveat in result.caveats:
        log.warning("%s", caveat.message)
    off = problem.plan.off.copy()
    off["diagnosis"] = "the image itself is the likeliest cause of a misfit"
    problem = replace(problem, plan=replace(problem.plan, off=off))
    return explained(problem, with_figures(problem, result), advise=False)
