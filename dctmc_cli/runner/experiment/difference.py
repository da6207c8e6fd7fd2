"""The change between two results of one sample."""

import hashlib
from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.bars.error_bars import error_bars, information
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.appraisal.residual_noise import Residual
from dctmc_cli.appraisal.verdict import HIDDEN
from dctmc_cli.config.loading import load_config, without_plugins
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.provenance import DIFFERENCE
from dctmc_cli.files.result import StoredResult
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Image, Problem
from dctmc_cli.runner.arguments import ResultLike, as_result
from dctmc_cli.runner.experiment.common_frequency import (
    frequency_of,
    host_of,
    restated,
    same_frequency,
)
from dctmc_cli.runner.experiment.uncertainty import entry_errors, size_of, with_bars
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import pose

_BARS = "uncertainty", "absorption_uncertainty", "density_uncertainty"
#: Two scans are one acquisition if positions agree to SAME_PLACE·voxel, directions to
#: SAME_DIRECTION radians, k to SAME_WAVENUMBER·k, and all but SAME_PAIRS of the pairs are in both.
SAME_PLACE, SAME_DIRECTION, SAME_WAVENUMBER, SAME_PAIRS = 0.1, 1e-3, 0.02, 0.1


def _check(first: StoredResult, second: StoredResult) -> None:
    for result in first, second:
        if result.earlier is not None:
            raise InputError(f"{result.source}: is a difference already; give two inversions")
        if result.predicted is None:
            raise InputError(f"{result.source}: is unfinished; continue it with --resume")
        if result.data.relative:
            raise InputError(
                f"{result.source}: its scale is relative, so nothing can be subtracted from it; "
                "import one scan with the other as its --baseline"
            )
        if result.conductor is not None:
            raise InputError(f"{result.source}: is metal, which has no value to subtract")
    pair = f"{first.source} and {second.source}"
    if first.grid != second.grid or first.data.length_unit != second.data.length_unit:
        raise InputError(f"{pair}: are on different grids; invert both with one config")
    if (first.density is None) != (second.density is None):
        raise InputError(f"{pair}: only one has a density; give both the same solver.unknowns")
    if np.iscomplexobj(first.chi) != np.iscomplexobj(second.chi):
        raise InputError(f"{pair}: only one absorbs; invert both with solver.constraint: passive")


def _as_fitted(result: StoredResult) -> Problem:
    # The files of a starting model may have moved, but the result holds what they gave.
    config = load_config(without_plugins(result.config) | {"initial": None})
    posed = pose(config, result.data)
    problem = UsedData.as_in(result, posed.data).posed_in(posed.problem).in_chi()
    if result.initial is None:
        return problem
    reference = Model.of(result.initial.ravel())
    return replace(problem, unknowns=replace(problem.unknowns, reference=reference))


def _geometry(survey: Survey, voxel: float) -> list[tuple[Array, float]]:
    """Its positions and directions, each with the distance by which a repeat may differ."""
    near = SAME_PLACE * voxel
    if isinstance(survey, CameraSurvey):
        places, turns = survey.detectors, [survey.rotations]
    else:
        places, turns = survey.receivers.coordinates, [*(survey.orientations or [])]
    return [
        (survey.sources, SAME_DIRECTION if survey.plane_waves else near),
        (places, near),
        *((vectors, SAME_DIRECTION) for vectors in turns),
    ]


def _made_alike(first: StoredResult, second: StoredResult) -> bool:
    kinds = [
        (
            (type(survey := r.data.measurements.survey), survey.plane_waves, survey.measured),
            (bool(survey.orientations), r.data.polarization == "te"),
            r.data.scattered.shape,
            # A learned prior makes other errors than the default one does.
            r.history["stage"][-1] == "learned",
        )
        for r in (first, second)
    ]
    if kinds[0] != kinds[1]:
        return False
    one, other = first.data.measurements, second.data.measurements
    geometries = (_geometry(data.survey, first.grid.spacing) for data in (one, other))
    seen = ~np.isnan(one.scattered), ~np.isnan(other.scattered)
    return bool(
        all(np.abs(a - b).max() <= most for (a, most), (b, _) in zip(*geometries, strict=True))
        and np.allclose(one.wavenumbers, other.wavenumbers, rtol=SAME_WAVENUMBER, atol=0)
        and np.sum(seen[0] ^ seen[1]) <= SAME_PAIRS * np.sum(seen[0] | seen[1])
    )


def _unrelated(first: StoredResult, second: StoredResult, change: Result) -> Result:
    """Two acquisitions share no error, so their variances add."""
    sums = {}
    for name in _BARS:
        known = [bars for r in (first, second) if (bars := getattr(r, name)) is not None]
        sums[name] = np.linalg.norm(known, axis=0) if known else None
    return replace(change, **sums)  # type: ignore[arg-type]


def _residual(problem: Problem, result: StoredResult) -> Residual:
    return Residual.of(problem, Image.unfitted(result.model), predicted=result.predicted)


def _cancelled(first: StoredResult, second: StoredResult, change: Result) -> Result | None:
    """With the bars of an image of the change alone, under the noise of both scans.

    Whatever detail and model error the two share is in neither that image nor its bars.
    None if there is no such image.
    """
    problems = _as_fitted(first), _as_fitted(second)
    pairs = zip(problems, (first, second), strict=True)
    residuals = [_residual(*pair) for pair in pairs]
    # The problem holds χ at the highest frequency, whichever one `at` has chosen.
    later = (
        second.chi_at(float(np.asarray(second.data.hertz).max())) if second.hertz else second.chi
    )
    problem, chi = problems[1], later.ravel()
    images = (
        problem.unknowns.pack(Model.of(values, r.density).mapped(np.ravel))
        for values, r in ((later - change.chi, first), (later, second))
    )
    parts = -np.subtract(*images).reshape(-1, *second.grid.shape)
    if not parts.any() or len(problems[0].frequencies) != len(problem.frequencies):
        return None
    errors = np.linalg.norm([*map(entry_errors, problems, residuals)], axis=0).tolist()
    prior = RandomField.like_change(size_of(parts))
    model_error = float(np.hypot(HIDDEN * residuals[1].excess, problem.operator.error(chi)))
    known = information(problem, second.model.mapped(np.ravel), errors, second.predicted)
    bars = error_bars(known, parts, prior, model_error)
    found = with_bars(problem, replace(change, chi=later, density=second.density), bars)
    length = prior.length * second.grid.spacing
    return replace(found, chi=change.chi, density=change.density, correlation_length=length)


def _true_change(first: StoredResult, second: StoredResult) -> Truth | None:
    before, after = first.data.truth, second.data.truth
    if before is None or after is None or not (chi := after.chi - before.chi).any():
        return None
    heavy = before.density is not None and after.density is not None
    density = np.subtract(after.density, before.density) if heavy else None  # type: ignore[arg-type]
    return Truth(chi, after.grid, float(np.abs(chi).max()), density)


def difference(first: ResultLike, second: ResultLike) -> Result:
    """The change from one inversion of a sample to another, with error bars of its own.

    Args:
        first: A result, or its file.
        second: The same, on the same grid.

    Returns:
        A result for `measure`, `plot` and `write_result`, whose `chi` is the second's less the
        first's. Any other quantity of it is that quantity's change. It has failed if either has.
        It is at the highest frequency that both have reached; for another, give `result.at(hertz)`.

    Raises:
        InputError: If the grids, the backgrounds or the unknowns differ, if either is unfinished,
            or if there is no frequency at which both images are known.
    """
    first, second = as_result(first), as_result(second)
    _check(first, second)
    host, shared = host_of(first, second), _made_alike(first, second)
    before, after = restated(first, host), restated(second, host)
    moved = host.data.wave_speed and not same_frequency(first, second)
    at = f" at {frequency_of(host):.4g} Hz" if moved else ""
    reason = f"the change from {first.source} to {second.source}{at}; " + (
        "what their errors share has cancelled"
        if shared
        else "they were measured or imaged differently, so their errors add"
    )
    failed = next((result for result in (first, second) if result.exit_code), None)
    caveats = {caveat.code: caveat for result in (first, second) for caveat in result.caveats}
    change = replace(
        Result.of(host),
        chi=after.chi - before.chi,
        density=None if after.density is None else after.density - np.asarray(before.density),
        baseline=first.source,
        earlier=before.chi,
        earlier_density=before.density,
        initial=None,
        maps=None,
        active=first.active | second.active,
        data=replace(host.data, truth=_true_change(before, after)),
        method=DIFFERENCE,
        status=failed.status if failed else second.status,
        reason=f"{failed.source} has failed: {failed.reason}" if failed else reason,
        caveats=tuple(caveats.values()),
        fingerprint=hashlib.sha256((first.fingerprint + second.fingerprint).encode()).hexdigest(),
        plan=None,
        source="difference",
    )
    cancelled = _cancelled(first, second, change) if shared else None
    return cancelled or _unrelated(before, after, change)
