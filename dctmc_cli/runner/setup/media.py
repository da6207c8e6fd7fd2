"""The `Medium` that a config describes, and the combinations that are refused."""

import logging
from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.config.schema import Config
from dctmc_cli.config.target import Target
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.speeds import stated_in
from dctmc_cli.model.attenuation import Attenuation, Law
from dctmc_cli.model.background import Surface
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import CHI, Absorption
from dctmc_cli.numerics import Array
from dctmc_cli.runner.setup.diffusion import check_method, diffuse_medium

log = logging.getLogger(__name__)

#: A law of absorption is given up where it could give a body this negative loss tangent.
LARGEST_GAIN = 0.1

Keys = dict[str, object]


def _has_density(target: Target | None) -> bool:
    shapes = (target and target.shapes) or []
    return bool(target and (target.density_path or any(s.density or s.scattering for s in shapes)))


def _law(config: Config, key: str) -> Law | None:
    """The one law by which that section's shapes absorb."""
    target, background = getattr(config, key), config.medium.loss()
    laws = {loss[0] for shape in (target and target.shapes) or [] if (loss := shape.loss())}
    if laws and len(mixed := laws | ({background[0]} if background else set())) > 1:
        raise config.error(
            f"{key}.shapes",
            f"the absorption is given as {' and '.join(sorted(mixed))}; use one law throughout",
        )
    return next(iter(laws), None)


def _medium(
    config: Config, data: Dataset, te: bool, dense: Keys, law: Law | None
) -> tuple[Medium, list[str]]:
    """With the keys that take it off the scalar paths. `dense` has those that give it a density."""
    if data.tissue:
        return diffuse_medium(config, data, any(dense.values())), []
    section, grid = config.medium, config.grid.build()
    survey, wavenumbers = data.measurements.survey, data.measurements.wavenumbers
    extend, stated = section.beyond_grid == "extend", section.free_surface
    own = {"medium.free_surface": stated, "medium.beyond_grid": extend, "medium.polarization": te}
    keys = [key for key, used in (own | dense).items() if used]
    camera = isinstance(survey, CameraSurvey)
    if keys and camera:
        raise config.error(keys[0], "does not work with a camera; remove it")
    if config.solver.path == ("sparse" if camera else "marching"):
        raise config.error(
            "solver.path",
            f"{config.solver.path} does not serve "
            f"{'a camera' if camera else 'point detectors'}; use auto",
        )
    if config.solver.path == "spectral" and (grid.ndim != 3 or camera):
        raise config.error("solver.path", "spectral is for point detectors in 3D; use auto")
    if survey.moving and config.solver.path not in ("auto", "spectral"):
        raise config.error(
            "solver.path", "receivers that move with the source need auto or spectral"
        )
    if grid.ndim != 2 and any(own.values()):
        raise config.error(keys[0], "is for 2D grids only; remove it")
    if keys and config.solver.path in ("dense", "fft", *["sparse"] * (grid.ndim == 3)):
        needed = "sparse" if grid.ndim == 2 else "spectral"
        raise config.error(keys[0], f"needs the {needed} path; remove solver.path")
    if survey.orientations and (keys or config.solver.path not in ("auto", "fft")):
        raise config.error(
            [*keys, "solver.path"][0], "does not work with a vector field; remove it"
        )
    if te and any(dense.values()):
        raise config.error(keys[-1], "a TE wave has no density; remove one of the two")
    if extend and survey.plane_waves:
        raise config.error(
            "medium.beyond_grid", "plane waves need a uniform background; use point sources"
        )
    surface = Surface.beside(grid, stated.model_dump(exclude_none=True) if stated else None)
    if surface and surface.depth(grid.axes()[surface.axis]).min() < -0.5 * grid.spacing:
        half = grid.spacing * grid.shape[surface.axis] / 2
        raise config.error(
            "medium.free_surface",
            f"cuts through the grid; set grid.center's {'xy'[surface.axis]} to "
            f"{surface.level + half:.9g} or {surface.level - half:.9g}, on the medium's side",
        )
    exponent = stated_in("absorption_exponent", config.resolved(), data.config) or 1.0
    power, absorption = Attenuation(law, 1, exponent).power if law else 0, None
    background = replace(data.background, surface=surface, extend=extend)
    if power and np.ptp(wavenumbers.real):
        absorption = Absorption(power, background.k)
        if max(map(absorption.gain, wavenumbers)) > LARGEST_GAIN:
            log.warning(
                "the background's loss does not follow the law %s, under which a body with less "
                "loss would amplify the wave, so the body's loss follows the background's. For "
                "microwaves, state the background's permittivity",
                law,
            )
            absorption = replace(absorption, power=None)
    vector = survey.orientations is not None
    return Medium(background, te, any(dense.values()), absorption or CHI, vector), keys


def simulated_medium(config: Config, survey: Survey, wavenumbers: Array) -> Medium:
    te, dense = config.medium.polarization == "te", {"target: density": _has_density(config.target)}
    blank = Dataset(Measurements(survey, wavenumbers, np.empty(0)))
    return _medium(config, blank, te, dict(dense), _law(config, "target"))[0]


def operator_medium(config: Config, data: Dataset) -> Medium:
    """With all the physics that any section of the config speaks of."""
    dense: Keys = {
        f"{key}: density": _has_density(getattr(config, key)) for key in ("target", "initial")
    }
    dense["solver.unknowns"] = "density" in config.solver.unknowns
    law = config.solver.absorption or _law(config, "initial") or _law(config, "target")
    te = "te" in (config.medium.polarization, data.polarization)
    medium = _medium(config, data, te, dense, law)[0]
    return _parametrised(config, data, medium)


def _check_camera(config: Config, survey: Survey, medium: Medium) -> None:
    solver = config.solver
    if solver.family in ("paper", "gauss-newton"):
        raise config.error(
            "solver.variant" if solver.family == "paper" else "solver.method",
            f"{solver.label} needs the matrices A, B and Γ, and a camera has none; use the "
            "default solver, or rytov",
        )
    if config.calibration:
        raise config.error("calibration", "a camera's alignment is always fitted; remove it")
    if medium.parametrisation != CHI:
        raise config.error(
            "solver.absorption", "does not work with a camera; use solver.constraint: passive"
        )


def _check_migration(config: Config, data: Dataset, keys: list[str]) -> None:
    """`keys` are those that take the medium off the scalar paths."""
    solver, scan = config.solver, "echoes" if data.relative == "echoes" else "a difference"
    if solver.family != "fast" and solver.method not in ("born", "delay-and-sum"):
        raise config.error(
            "solver.variant" if solver.family == "paper" else "solver.method",
            f"{solver.label} needs data of a known scale, and {data.source} holds {scan}; use the "
            "default solver, which migrates them",
        )
    for key in [*keys, *config.given("initial", "calibration")][:1]:
        raise config.error(key, f"does not work with {scan}, whose scale is unknown; remove it")


def against_materials(config: Config, data: Dataset, medium: Medium) -> list[str]:
    """What keeps the body from being sought as materials."""
    solver, asked = config.solver, "materials" in config.solver.unknowns
    # Materials are passive, so that constraint is no contradiction where they are asked for.
    constrained = solver.states_constraint and not (asked and solver.constraint == "passive")
    own_ideas = [
        *["initial: density"] * medium.dense,
        *["receivers that move"] * data.measurements.survey.moving,
        *["solver.path"] * (solver.path not in ("auto", "fft")),
        *(f"solver.{key}" for key in solver.given("absorption", "bounds")),
        *["solver.constraint"] * constrained,
        *["solver.unknowns"] * (not asked and solver.unknowns != ["chi"]),
        *["solver.method"] * (solver.family not in ("fast", "gauss-newton")),
        *["medium"] * (medium.te or not medium.immersed),
    ]
    if (
        data.permittivity is None
        or data.hertz is None
        or data.relative
        or data.measurements.survey.measured != "field"
    ):
        own_ideas.append("a scan with no --permittivity or no phase")
    return own_ideas


def _parametrised(config: Config, data: Dataset, medium: Medium) -> Medium:
    """The body is sought as materials in a lossy background of stated permittivity, or wherever the
    field is a vector, unless the config says what χ may be."""
    own_ideas = against_materials(config, data, medium)
    asked = "materials" in config.solver.unknowns
    if asked and own_ideas:
        raise config.error(
            "solver.unknowns", f"materials does not work with {own_ideas[0]}; remove one"
        )
    if data.relative:
        return replace(medium, parametrisation=CHI, born=True)
    if data.permittivity is None or data.dispersion is None:
        return medium
    if own_ideas and not data.permittivity.lossless:
        log.warning(
            "with %s, the body is one χ for all frequencies, and no passive, dispersive material",
            own_ideas[0],
        )
    if own_ideas or not (asked or medium.vector or not data.permittivity.lossless):
        return medium
    return replace(medium, parametrisation=data.dispersion)


def inverted_medium(config: Config, data: Dataset) -> Medium:
    solver, section, measured = config.solver, config.medium, data.measurements
    if len({section.polarization, data.polarization} - {None}) > 1:
        raise config.error(
            "medium.polarization",
            f"is {section.polarization}, but {data.source} says {data.polarization}; remove it",
        )
    if (loss := section.loss()) and loss[1] and not measured.wavenumbers.imag.any():
        raise config.error(
            f"medium.{loss[0].replace('-', '_')}",
            f"{data.source} has a background with no loss; import it with --{loss[0]}",
        )
    made = data.config.get("medium", {})
    for key in ("free_surface", "beyond_grid"):
        if key in made and key not in config.resolved()["medium"]:
            log.warning("%s was simulated with medium.%s, which the config lacks", data.source, key)
    dense: Keys = {
        "initial: density": _has_density(config.initial),
        "solver.unknowns": "density" in solver.unknowns,
    }
    te = "te" in (section.polarization, data.polarization)
    law = solver.absorption or _law(config, "initial")
    medium, keys = _medium(config, data, te, dense, law)
    if data.tissue:
        check_method(config, data, medium)
    if data.relative:
        _check_migration(config, data, keys)
        return _parametrised(config, data, medium)
    if solver.method == "delay-and-sum":
        raise config.error(
            "solver.method",
            f"delay-and-sum is for echoes and differences, and {data.source} holds neither; import "
            "it with --echoes or --baseline, or use born",
        )
    if isinstance(measured.survey, CameraSurvey):
        _check_camera(config, measured.survey, medium)
    if solver.family not in ("fast", "gauss-newton") and measured.survey.measured == "amplitude":
        key = "solver.variant" if solver.family == "paper" else "solver.method"
        raise config.error(key, f"{solver.label} needs the phase; use the default solver")
    keys += ["solver.absorption"] * (medium.parametrisation != CHI)
    if solver.path == "spectral" and solver.family in ("paper", "linear"):
        raise config.error("solver.path", f"{solver.label} needs the paper's voxels; use auto")
    if keys and solver.family in ("paper", "linear"):
        what = "a TE wave is " if keys[0] == "medium.polarization" else "is "
        raise config.error(
            keys[0],
            f"{what}not supported by {solver.label}; use the default solver, or gauss-newton",
        )
    moving = set((config.calibration and config.calibration.fit) or []) - {"gains"}
    if measured.survey.moving and (moving or solver.family in ("paper", "linear")):
        key = "calibration.fit" if moving else "solver.method"
        raise config.error(key, "does not work with receivers that move with the source; remove it")
    if moving and not medium.immersed:
        raise config.error("calibration.fit", f"with {keys[0]}, only the gains can be fitted")
    return _parametrised(config, data, medium)
