"""The change between two results of one sample."""

import hashlib
from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.bars.error_bars import error_bars, information
from dctmc_cli.appraisal.bars.random_field import RandomField
from dctmc_cli.config.loading import load_config
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Truth
from dctmc_cli.files.provenance import DIFFERENCE
from dctmc_cli.files.result import StoredResult
from dctmc_cli.numerics import Array
from dctmc_cli.problem.problem import Problem
from dctmc_cli.runner.arguments import ResultLike, as_result
from dctmc_cli.runner.experiment.uncertainty import Residual, entry_errors, size_of, with_bars
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import pose

_BARS = "uncertainty", "absorption_uncertainty", "density_uncertainty"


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
    backgrounds = [(r.data.wave_speed or 0, r.data.medium_index or 0) for r in (first, second)]
    if not np.allclose(backgrounds[0], backgrounds[1], rtol=0.05):
        raise InputError(f"{pair}: have different backgrounds; import both with the same flags")


def _in_background_of(first: StoredResult, second: StoredResult) -> Array:
    """The first one's χ, relative to the second one's background, which may be a little warmer."""
    ratio = (first.data.medium_index or 1) / (second.data.medium_index or 1)
    ratio *= (second.calibrated.wave_speed or 1) / (first.calibrated.wave_speed or 1)
    return first.chi if ratio == 1 else (ratio**2 * (1 + 4 * np.pi * first.chi) - 1) / (4 * np.pi)


def _as_fitted(result: StoredResult) -> Problem:
    # The files of a starting model may have moved, but the result holds what they gave.
    config = load_config({key: part for key, part in result.config.items() if key != "initial"})
    posed = pose(config, result.data)
    used = UsedData.of(posed.data, False, result.correction)
    problem = (used if result.left_out is None else used.without(result.left_out)).posed_in(
        posed.problem
    )
    reference = (
        result.initial.ravel() if result.initial is not None and result.initial.any() else None
    )
    return replace(problem, unknowns=replace(problem.unknowns, reference=reference))


def _same_acquisition(first: StoredResult, second: StoredResult) -> bool:
    one, other = first.data.measurements, second.data.measurements
    if one.scattered.shape != other.scattered.shape or np.iscomplexobj(
        first.chi
    ) != np.iscomplexobj(second.chi):
        return False
    near = first.grid.spacing * (1e-3 if one.survey.plane_waves else 1) / 10
    pairs = (
        (one.survey.sources, other.survey.sources),
        (one.survey.detectors, other.survey.detectors),
    )
    alike = all(np.allclose(a, b, rtol=1e-3, atol=near) for a, b in pairs)
    return alike and np.allclose(one.wavenumbers, other.wavenumbers, rtol=0.02)


def _unrelated(first: StoredResult, second: StoredResult, change: Result) -> Result:
    """Two acquisitions share no error, so their variances add."""
    sums = {}
    for name in _BARS:
        known = [bars for r in (first, second) if (bars := getattr(r, name)) is not None]
        sums[name] = np.linalg.norm(known, axis=0) if known else None
    return replace(change, **sums)  # type: ignore[arg-type]


def _cancelled(first: StoredResult, second: StoredResult, change: Result) -> Result:
    """With the bars of an image of the change alone, under the noise of both scans.

    Whatever detail and model error the two share is in neither that image nor its bars.
    """
    problems = _as_fitted(first), _as_fitted(second)
    pairs = zip(problems, (first, second), strict=True)
    residuals = [Residual.of(problem, np.asarray(result.predicted)) for problem, result in pairs]
    problem, chi = problems[1], second.chi.ravel()
    images = (
        problem.unknowns.pack(values.ravel(), None if r.density is None else r.density.ravel())
        for values, r in ((np.asarray(change.earlier), first), (second.chi, second))
    )
    parts = -np.subtract(*images).reshape(-1, *second.grid.shape)
    if not parts.any() or len(problems[0].frequencies) != len(problem.frequencies):
        return _unrelated(first, second, change)
    errors = np.linalg.norm([*map(entry_errors, problems, residuals)], axis=0).tolist()
    prior = RandomField.like_change(size_of(parts))
    model_error = float(np.hypot(residuals[1].excess, problem.operator.error(chi)))
    known = information(problem, chi, errors, second.predicted)
    bars = error_bars(known, parts, prior, model_error)
    found = with_bars(problem, replace(change, chi=second.chi, density=second.density), bars)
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

    Raises:
        InputError: If the grids, the backgrounds or the unknowns differ, or either is unfinished.
    """
    first, second = as_result(first), as_result(second)
    _check(first, second)
    shared, earlier = _same_acquisition(first, second), _in_background_of(first, second)
    reason = f"the change from {first.source} to {second.source}; " + (
        "what their errors share has cancelled"
        if shared
        else "they were measured differently, so their errors add"
    )
    failed = next((result for result in (first, second) if result.exit_code), None)
    caveats = {caveat.code: caveat for result in (first, second) for caveat in result.caveats}
    change = replace(
        Result.of(second),
        chi=second.chi - earlier,
        density=None if second.density is None else second.density - np.asarray(first.density),
        baseline=first.source,
        earlier=earlier,
        earlier_density=first.density,
        initial=None,
        maps=None,
        active=first.active | second.active,
        data=replace(second.data, truth=_true_change(first, second)),
        method=DIFFERENCE,
        status=failed.status if failed else second.status,
        reason=f"{failed.source} has failed: {failed.reason}" if failed else reason,
        caveats=tuple(caveats.values()),
        fingerprint=hashlib.sha256((first.fingerprint + second.fingerprint).encode()).hexdigest(),
        plan=None,
        source="difference",
    )
    return (_cancelled if shared else _unrelated)(first, second, change)
