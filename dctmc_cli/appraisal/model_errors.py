"""How far the model may miss the data, beyond their noise. Each error is measured on this scan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dctmc_cli.appraisal.caveats import VOXELS_PER_WAVELENGTH
from dctmc_cli.appraisal.cycles import may_skip_cycles
from dctmc_cli.appraisal.residual_noise import rms, shot_scatter
from dctmc_cli.data.consistency import unequal_gains
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.model.fields import CONDUCTOR
from dctmc_cli.model.polarizability import NO_WAVE
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import Image, Problem

#: Unequal gains, or errors that change from shot to shot, beyond this are a fault and no floor.
LARGEST_SCATTER = 0.15
#: A propagator that errs by more than this is the wrong one for the sample.
LARGEST_PROPAGATOR_ERROR = 0.25
#: A propagator's formula for its error, which was made for spheres, is good to this factor.
FORMULA_MARGIN = 2
#: Most of an instrument's error looks like a target's field; about 1/INSTRUMENT_FACTOR does not.
INSTRUMENT_FACTOR = 6
#: The image absorbs most of the voxels' error e: min(UNABSORBED·e, LARGEST_VOXEL_ERROR) is left.
UNABSORBED, LARGEST_VOXEL_ERROR = 0.35, 0.15
#: Up to this, all of the voxels' error is allowed; and no more where a cycle could be skipped.
SLIGHT = 0.015
#: That error can be measured if the image's shortest wavelength ≥ FEWEST_VOXELS·spacing.
FEWEST_VOXELS = 3
#: The voxels' error is measured on SHOTS shots, for an image blurred with σ = BLUR voxels.
SHOTS, BLUR = 5, 0.6
#: Where each shot is dear, it is measured on DEAR_SHOTS shots, with σ = HALF_VOXEL voxels.
DEAR_SHOTS, HALF_VOXEL = 2, 0.5

#: Each source of error, with its size relative to the data.
Errors = Iterator[tuple[str, float]]


def discretisation_error(frequency: FrequencyData, image: Image, tolerance: float) -> float:
    """How much Φ changes, relatively, when each voxel of the image is cut into 2ᵐ.

    The image is blurred first: a spiky one has a large error, and would excuse its own misfit.
    """
    grid, chosen = frequency.grid, evenly(len(frequency.survey.sources), SHOTS)
    operator = frequency.operator.subset(chosen).within(np.inf)

    def blurred(values: Array) -> Array:
        """Faint voxels are emptied, which spares the solves."""
        values = ndimage.gaussian_filter(values.reshape(grid.shape), BLUR)
        return np.where(np.abs(values) < 1e-3 * np.abs(values).max(), 0, values)

    model = image.model.mapped(blurred)

    def field(cuts: int) -> Array:
        finer = model.mapped(lambda values: np.kron(values, np.ones((cuts,) * grid.ndim)))
        return replace(operator, grid=grid.refined(cuts))(finer, tolerance)

    try:
        with np.errstate(all="ignore"):
            fields = [frequency.mask[:, chosen] * field(cuts) for cuts in (1, 2)]
            error = np.linalg.norm(fields[1] - fields[0]) / np.linalg.norm(fields[0])
    except ForwardSolveError:
        return 0.0
    return float(error) if np.isfinite(error) else 0.0


def unresolved(frequencies: list[FrequencyData], chi: Array, least: float = 2) -> bool:
    """Whether the image holds waves of under `least` voxels: its fit is then an accident."""
    index = np.sqrt(np.abs(1 + 4 * np.pi * chi).max())
    voxels = least * frequencies[-1].operator.voxels_per_wavelength / VOXELS_PER_WAVELENGTH
    highest = frequencies[-1]
    return bool(voxels * index > highest.survey.voxels_per_wavelength(abs(highest.k), highest.grid))


def _staircase(problem: Problem, image: Image) -> float:
    """Half of the relative change in Φ when the metal grows by a voxel."""
    grown = ndimage.binary_dilation(image.model[CONDUCTOR].reshape(problem.grid.shape)).ravel()
    larger = replace(image, model=image.model.with_fields(conductor=grown))
    change = problem.predict(larger) - problem.predict(image)
    sizes = [
        np.linalg.norm(f.mask * f.select(change)) / np.sqrt(f.energy) for f in problem.frequencies
    ]
    return min(rms(sizes) / 2, LARGEST_PROPAGATOR_ERROR)


def _compared(problem: Problem, part: FrequencyData, predicted: Array, change: Array) -> float:
    """The size of a `change` of Φ as the loss sees it, relative to those shots' data."""
    compared = problem.loss.compare(part, predicted)
    seen = compared.slope * change
    size = np.linalg.norm(seen if np.iscomplexobj(compared.residual) else seen.real)
    return float(size / (np.linalg.norm(part.field) or 1))


def _finest_detail(problem: Problem, image: Image, shots: Array) -> Array:
    """What blurring the image by half a voxel changes in Φ (frequencies, detectors, shots).

    The detail that the voxels cannot hold scatters about as much as the finest that they can.
    """
    model, change = problem.cache.get("finest detail", (None, None))
    if model != image.model:
        shape = problem.grid.shape
        model = image.model.mapped(lambda f: ndimage.gaussian_filter(f.reshape(shape), HALF_VOXEL))
        blurred = replace(image, model=model.mapped(np.ravel))
        change = problem.predict(image)[:, :, shots] - problem.predict_shots(blurred, shots)
        problem.cache["finest detail"] = image.model, change
    return change


def finest_detail_error(problem: Problem, image: Image) -> float:
    """The size of `_finest_detail`, relative to the data of a few shots."""
    shots = _dear_shots(problem)
    predicted, change, sizes = problem.predict(image), _finest_detail(problem, image, shots), []
    for frequency in problem.frequencies:
        part, field = frequency.select_shots(predicted[:, :, shots], shots)
        sizes.append(_compared(problem, part, field, frequency.select_shots(change, shots)[1]))
    return min(rms(sizes), LARGEST_VOXEL_ERROR)


def _dear_shots(problem: Problem) -> Array:
    shots = problem.frequencies[-1].sources
    few = len(shots) <= DEAR_SHOTS + 1
    return np.sort(shots if few else shots[evenly(len(shots), DEAR_SHOTS + 2)[1:-1]])


def approximation_errors(problem: Problem, image: Image) -> Errors:
    """What the propagator leaves out, the cheapest to measure first.

    Where each shot is dear, that includes the voxels' error: a finer grid would take too long.
    """
    error = min(problem.operator.error(image.chi), LARGEST_PROPAGATOR_ERROR)
    if not problem.by_shots:
        yield "the propagator's error", error
        return
    predicted, shots = problem.predict(image), _dear_shots(problem)
    parts = [f.select_shots(predicted[:, :, shots], shots) for f in problem.frequencies]
    # An amplitude alone is a small part of the field, but has half of the error's energy.
    sizes = [np.linalg.norm(f.select(predicted)) / np.sqrt(f.energy) for f in problem.frequencies]
    error *= FORMULA_MARGIN * max(1, np.sqrt(problem.loss.share) * rms(sizes))
    yield "the propagator's error", min(error, LARGEST_PROPAGATOR_ERROR)
    vector = [_compared(problem, part, field, part.vector_error(field)) for part, field in parts]
    yield "what a scalar wave leaves out", rms(vector)
    yield "the voxels' error", finest_detail_error(problem, image)


def expected_errors(problem: Problem, image: Image) -> Errors:
    """Those that leave no structure in the residual that a user could do anything about."""
    yield "the error of corrections and resampling", problem.loss.known_error
    yield from approximation_errors(problem, image)
    if not problem.by_shots:
        return
    predicted, sizes = problem.predict(image), []
    for frequency, compared in zip(problem.frequencies, problem.residuals(predicted), strict=True):
        size = shot_scatter(frequency, frequency.select(predicted), compared.residual)
        sizes.append(np.sqrt(max(size**2 - frequency.level**2, 0)))
    # An uneven background changes from shot to shot too, and must not count twice.
    uneven = rms([f.background_error(f.select(predicted)) for f in problem.frequencies])
    scatter = rms(sizes) if rms(sizes) <= LARGEST_SCATTER else 0.0
    if uneven > scatter:
        yield "the images' uneven background", uneven
    elif scatter:
        yield "errors that change from shot to shot", scatter


def known_errors(problem: Problem, image: Image, excess: float) -> Errors:
    """All that may leave a misfit of `excess` beyond the noise, the cheapest to measure first."""
    frequencies = problem.frequencies
    if problem.loss.model_error is not None:
        yield "solver.model_error", problem.loss.model_error
        return
    yield from expected_errors(problem, image)
    if problem.by_shots:
        return
    if image.model.conductor is not None:
        yield "what the metal's steps of a voxel leave", _staircase(problem, image)
        yield from _instrument_errors(problem, image)
        return
    tolerance = float(np.clip(0.03 * excess, 1e-5, 3e-3))
    # Voxels that resonate, or in which no wave travels, can mimic any field, and excuse nothing.
    if unresolved(frequencies, image.chi, FEWEST_VOXELS) or image.chi.real.min() < 2 * NO_WAVE:
        return
    # Cutting the voxels in two adds no detail, so it misses the specimen's finest texture.
    texture = min(finest_detail_error(problem, image), SLIGHT)
    yield "the voxels' error", texture
    voxels = rms(problem.each_frequency(lambda f: discretisation_error(f, image, tolerance)))
    most = 0 if may_skip_cycles(problem, image.chi) else LARGEST_VOXEL_ERROR
    yield "the voxels' error", max(texture, min(voxels, SLIGHT), min(UNABSORBED * voxels, most))
    yield from _instrument_errors(problem, image)


def _instrument_errors(problem: Problem, image: Image) -> Errors:
    frequencies = problem.frequencies
    instrument = rms(problem.each_frequency(lambda frequency: frequency.instrument_error))
    yield "the instrument's error", INSTRUMENT_FACTOR * instrument
    if problem.loss.gains_fitted or any(min(f.field.shape) < 4 for f in frequencies):
        return
    predicted = problem.predict(image)
    sizes = []
    for f in frequencies:
        # Where the total field was recorded, a gain multiplies the direct wave too.
        direct = f.direct if "pulse" in problem.plan.instrument else 0
        model = direct + f.mask * f.select(predicted)
        share = np.linalg.norm(model) / np.sqrt(f.energy)
        sizes.append(share * unequal_gains(direct + f.field, model))
    gains = rms(sizes)
    if gains <= LARGEST_SCATTER:
        yield "the transducers' unequal gains", gains


def accounting_for(excess: float, errors: Errors) -> tuple[str, float] | None:
    """The largest of the fewest errors that add up to the `excess`, in quadrature; else None."""
    sizes = {}
    for name, size in errors:
        sizes[name] = size
        if excess <= np.linalg.norm([*sizes.values()]):
            return max(sizes.items(), key=lambda item: item[1])
    return None
