"""The result of an image that was made elsewhere."""

import hashlib
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from dctmc_cli.appraisal.caveats import warn_of
from dctmc_cli.appraisal.echoes import judge_echoes
from dctmc_cli.appraisal.verdict import ACCURACY, judge
from dctmc_cli.appraisal.voxels import discretisation_error
from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.errors import InputError
from dctmc_cli.files.provenance import GIVEN
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import is_result
from dctmc_cli.inverse.joint import JointDescent
from dctmc_cli.inverse.solver import State, concluded
from dctmc_cli.model.fields import Model
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.parametrisation import CHI
from dctmc_cli.problem.echoes import Echoes
from dctmc_cli.problem.problem import ROUGH, Image, Problem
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
from dctmc_cli.runner.experiment.conclusion import assessed, explained, migrated, with_figures
from dctmc_cli.runner.experiment.recording import Moment, history_row, result_of
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed, maps_on, model_on, pose


def _given(posed: Posed, given: ImageLike) -> tuple[Model, StoredResult | None]:
    """The model on the grid, and the result that it is from if that has fitted these very data."""
    problem, grid = posed.problem, posed.problem.grid
    if isinstance(given, str | os.PathLike) and not is_result(Path(given)):
        # The model is only read here, so a prior that takes no starting model must not object.
        solver = posed.config.solver.model_copy(update={"prior": None, "options": None})
        config = posed.config.model_copy(update={"solver": solver})
        stated = pose(with_model_file(config, Path(given)), posed.data)
        return stated.problem.unknowns.reference, None
    if not isinstance(given, StoredResult | Model | str | os.PathLike):
        # A bare array has to suit the medium, since it says nothing of its own law in frequency.
        flat = problem.operator.model(given)  # type: ignore[arg-type]
        given = flat.mapped(lambda field: field.reshape(grid.shape).astype(float))
    found, law = as_image("chi", given, grid), problem.medium.parametrisation
    model = model_on(grid, problem.medium, found)
    if model.parametrisation not in (CHI, law):
        model = maps_on(grid, law, found) if isinstance(law, Dispersion) else Model.of(model.chi)
    own = isinstance(found, StoredResult) and found.data.digest() == posed.data.digest()
    return problem.operator.model(model), found if own and isinstance(found, StoredResult) else None


def _suited(problem: Problem, model: Model) -> tuple[Problem, Model]:
    """The problem that the model is an answer to, and the model with no needless field."""
    absorbs = bool(model.chi.imag.any())
    problem = problem.suited_to(model.chi) if absorbs else problem
    if problem.unknowns.constraint.real and problem.plan.verdict == "noise":
        if absorbs:
            raise InputError(
                "chi: absorbs, so the config must allow that; set solver.constraint: none"
            )
        model = Model.of(model.chi.real, model.density, model.conductor)
    return problem, model


def _best_simulated(problem: Problem, image: Image) -> tuple[Image, tuple[float, ...]]:
    """Its maker's discretisation is not known, so it gets whichever of ours fits better."""
    rough = problem.measured(image)[0]
    # The first solve only says how accurate the others have to be, and must not stand for them.
    del problem.cache["predicted"]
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
        chi: χ in the grid's shape, and where the density varies it may be [χ, ρ]. Or a result or
            its `model`, or a file as for `--start`. A result of these very data keeps its
            instrument, and leaves out what it had left out.
        max_memory: In bytes.

    Returns:
        A result with the misfit, verdict, caveats and error bars, for `measure`, `plot` and
        `write_result`. No data were held out from the image, so it has no `validation_misfit`.

    Raises:
        InputError: If the config does not suit the data, or χ the grid.
        DctmcError: If the image cannot be simulated.
    """
    began, config, data = time.perf_counter(), as_config(config), as_data(data)
    posed = pose(config, data, None, as_bytes(max_memory)).with_arrivals()
    posed.warn_of_unused()
    model, own = _given(posed, chi)
    problem, model = _suited(posed.problem, model)
    image, correction = Image.unfitted(model), None
    if own is None and problem.plan.uses("instrument"):
        correction = JointDescent(problem).correction_for(image)
    used = (
        UsedData.as_in(own, posed.data)
        if own
        else UsedData.of(posed.data, problem.plan, correction)
    )
    problem = used.posed_in(problem)

    def result_for(state: State, noise: float | None) -> Result:
        row = history_row(posed, 0, state, used.measurements.rms, time.perf_counter() - began)
        fields = b"".join(values.tobytes() for values in model.values())
        digest = hashlib.sha256(posed.fingerprint.encode() + fields).hexdigest()
        result = result_of(posed, Moment(state, (row,), noise), used)
        return replace(result, method=GIVEN, plan=None, fingerprint=digest)

    if problem.plan.verdict == "echoes":
        problem = replace(problem, loss=replace(problem.loss, held_out=None))
        echoes = Echoes.of(problem)
        image = replace(image, misfit=echoes.fitted(image.chi, echoes.traces.some)[1])
        result = result_for(concluded(image, judge_echoes(problem, image)), None)
        result = migrated(problem, image, result, used.notes)
        warn_of(result.caveats)
        return result
    image, misfits = _best_simulated(problem, image)
    if not problem.by_shots and model.conductor is None and image.misfit > ACCURACY:
        # An image that was not fitted on these voxels has absorbed none of their error.
        voxels = discretisation_error(problem.frequencies[-1], image, ROUGH / 100)
        known = float(np.hypot(problem.loss.known_error, voxels))
        problem = replace(problem, loss=replace(problem.loss, known_error=known))
    state = concluded(image, judge(problem, image, misfits))
    result = result_for(state, overall_noise(problem.frequencies))
    result = assessed(problem, image, replace(result, predicted=problem.predict(image)), used.notes)
    warn_of(result.caveats)
    # The image itself is the likeliest cause of a misfit.
    return explained(problem.without("diagnosis"), with_figures(problem, result), advise=False)
