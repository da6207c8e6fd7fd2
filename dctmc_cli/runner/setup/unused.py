"""The settings of a config that are stated but have no effect on this inversion, with reasons."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.config.schema import Config
from dctmc_cli.config.shapes import MATERIAL_KEYS
from dctmc_cli.config.target import Mask
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.models import needless_keys
from dctmc_cli.model.parametrisation import CHI
from dctmc_cli.priors.denoiser import Denoiser
from dctmc_cli.problem.problem import Problem

#: A stated number agrees with the data file's if they differ by less than this, relatively.
AGREEMENT = 1e-4

Unused = Iterator[tuple[str, str]]


def _solver(config: Config, problem: Problem) -> Unused:
    solver, camera = config.solver, isinstance(problem.operator.survey, CameraSurvey)
    for key in solver.unused_keys():
        yield key, f"it belongs to another method than {solver.label}"
    if camera and solver.family == "linear":
        for key in solver.given("matrix", "regularisation"):
            yield key, "a camera's linear image is a backpropagation, which solves no system"
    chosen = problem.prior.chosen
    if isinstance(chosen, Denoiser) and solver.prior not in (None, chosen.name):
        yield "prior", "the denoiser takes its place"
    elif (
        solver.family in ("fast", "gauss-newton") and solver.prior == "none" and solver.prior_weight
    ):
        yield "prior_weight", "solver.prior is none"
    if solver.family == "gauss-newton" and solver.weighting and not problem.has_matrices:
        yield "weighting", "this scan has no matrices A and B whose singular values could weight it"
    if solver.method != "dctmc" and solver.variant != "fast":
        yield "variant", "it belongs to solver.method: dctmc"
    if (
        solver.absorption
        and problem.medium.parametrisation == CHI
        and solver.constraint != "transparent"
    ):
        yield "absorption", "solver.constraint lets the image absorb, and no law changes that here"
    if "metal" in solver.unknowns:
        stated = solver.given("iterations", "prior", "prior_weight", "absorption")
        for key in stated + ["constraint"] * (solver.constraint != "transparent"):
            yield key, "a conductor's outline has no χ, and is found in one step"
    if solver.family == "paper":
        yield from _paper(config, problem)


def _migration(config: Config) -> Unused:
    solver = config.solver
    used = {"method", "screening", *["iterations"] * (solver.method != "delay-and-sum")}
    for key, field in type(solver).model_fields.items():
        if key not in used and getattr(solver, key) != field.default:
            yield key, "echoes and differences are migrated, which takes no such setting"


def _paper(config: Config, problem: Problem) -> Unused:
    solver, how = config.solver, config.solver.paper_options().how
    if solver.summation and how.rule != "weighted-sum":
        yield "summation", "it belongs to the rules step and inverse-distance"
    if solver.form and (how.rule != "least-squares" or how.reciprocity):
        yield "form", "it belongs to the least-squares rule without reciprocity"
    if solver.constraint_form and problem.unknowns.constraint.kind == "none":
        yield "constraint_form", "solver.constraint is none"
    if solver.start and (problem.start is not None or problem.unknowns.has_reference):
        yield "start", "the iteration starts from the given image"
    if solver.noise_level is not None and solver.cutoff:
        yield "noise_level", "it would only set solver.cutoff, which is stated"


def _agrees(stated: complex | np.ndarray, found: complex | np.ndarray) -> bool:
    ours, theirs = np.sort(np.ravel(stated)), np.sort(np.ravel(found))
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, AGREEMENT, 0))


def _same_tissue(config: Config, data: Dataset) -> bool:
    """The config's is in the data's unit of length."""
    with suppress(ValueError):
        if (found := data.tissue) and (stated := config.medium.tissue(data.length_unit)):
            ours, theirs = (
                [t.absorption, t.scattering, t.index, t.axis, *t.ends] for t in (stated, found)
            )
            return bool(np.allclose(ours, theirs, AGREEMENT, 0))
    return False


def _medium(config: Config, data: Dataset) -> Unused:
    """The data file decides the background, so a config that contradicts it is not heeded."""
    medium, k = config.medium, data.measurements.wavenumbers
    index, speed = data.medium_index or medium.index or 1.0, data.wave_speed
    found = {
        "index": data.medium_index,
        "wave_speed": speed,
        "wavelength": 2 * np.pi * index / k.real if medium.wavelength else None,
        "frequency": 0 * k.real if data.hertz is None else data.hertz,
        "wavenumber": k if np.any(np.imag(medium.wavenumber or 0)) else k.real,
        "attenuation": k.imag if len(medium.attenuation or []) != 1 else np.unique(k.imag),
    }
    for key in medium.given(*found):
        if (value := found[key]) is not None and not _agrees(getattr(medium, key), value):
            listed = ", ".join(f"{number:.6g}" for number in np.ravel(value)[:4])
            more = ", …" * (np.size(value) > 4)
            yield key, f"the data have {listed}{more}; to change that, import them again"
    if medium.diffuse and not _same_tissue(config, data):
        has = "another bulk, or other boundaries" if data.tissue else "none"
        yield "diffuse", f"the data have {has}; to change that, import them again"
    if medium.material not in (None, data.permittivity):
        has = "another" if data.permittivity else "none"
        yield "permittivity", f"the data have {has}; to change that, import them again"
    if medium.index and not (data.medium_index or medium.wavelength):
        yield "index", "the data are not a camera's, so the image is relative to the background"


def _initial(config: Config, problem: Problem) -> Unused:
    if (initial := config.initial) is None:
        return
    if not problem.unknowns.has_reference and problem.unknowns.reference.density is None:
        for key in initial.given("smoothing", "contrast"):
            yield key, "the starting model is empty"
    if initial.path is not None:
        for key in initial.given(*needless_keys(Path(initial.path))):
            yield key, "it does not apply to a file of this format"
    for number, part in enumerate(initial.fixed or []):
        for key in [] if isinstance(part, Mask) else part.given(*MATERIAL_KEYS):
            if getattr(part, key) != 0:
                cure = "a fixed voxel keeps the starting model's value; set that in initial.shapes"
                yield f"fixed.{number}.{key}", cure


def unused_settings(config: Config, data: Dataset, problem: Problem) -> Unused:
    """Each dotted key with its reason. The sections that only `simulate` reads are left alone."""
    sections = {
        "solver": _migration(config) if data.relative else _solver(config, problem),
        "medium": _medium(config, data),
        "initial": _initial(config, problem),
    }
    for section, found in sections.items():
        yield from ((f"{section}.{key}", reason) for key, reason in found)
