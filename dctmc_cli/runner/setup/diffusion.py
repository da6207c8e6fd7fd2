"""What a config means for diffuse light, and the settings that are refused with it."""

from dataclasses import replace

import numpy as np

from dctmc_cli.acquisition.fibres import SLACK, FibreSurvey
from dctmc_cli.config.schema import Config
from dctmc_cli.config.shapes import Shape, paint
from dctmc_cli.config.target import Target
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.model.constraints import Constraint
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.polarizability import NO_WAVE
from dctmc_cli.model.tissue import Tissue
from dctmc_cli.model.unknowns import WIDEST
from dctmc_cli.numerics import Array

#: The keys of the solver, and of a shape, that only a wave has.
_SOLVER_KEYS = "absorption", "weighting"
_SHAPE_KEYS = "permittivity", "wave_speed", "density", "q", "db_per_cm_mhz", "conductivity"


def with_unknowns(config: Config, data: Dataset) -> Config:
    """With `density` among the unknowns if μs′ is one: by default, wherever a descent has phases
    to tell it from μa."""
    solver = config.solver
    named = set(solver.unknowns) if "unknowns" in solver.model_fields_set else set()
    if not data.tissue:
        if "absorption" in named:
            cure = "for a wave, use solver.absorption or solver.constraint"
            raise config.error("solver.unknowns", f"absorption is for diffuse light; {cure}")
        return config
    if named & {"metal", "materials"}:
        raise config.error("solver.unknowns", "diffuse light has only absorption and scattering")
    separable = solver.family in ("fast", "gauss-newton") and np.any(data.hertz)
    both = named & {"scattering", "density"} if named else separable
    unknowns = ["chi", "density"] if both else ["absorption"]
    return config.model_copy(update={"solver": solver.model_copy(update={"unknowns": unknowns})})


def within_tissue(constraint: Constraint, tissue: Tissue, logarithmic: bool) -> Constraint:
    """μa is positive. Its logarithm needs an upper limit too, which unless it is stated lies where
    light is absorbed within one transport length, and so no longer diffuses."""
    upper = constraint.upper
    if logarithmic and np.isinf(upper):
        upper = (max(1 / (tissue.absorption * tissue.transport), WIDEST) - 1) / (4 * np.pi)
    return replace(constraint, lower=max(constraint.lower, NO_WAVE), upper=upper)


def _check_grid(config: Config, tissue: Tissue) -> None:
    grid, name = config.grid.build(), "xyz"[tissue.axis]
    if grid.ndim != 3 or min(grid.shape) < 2:
        raise config.error("grid.shape", "diffuse light needs 3 entries, each of 2 or more")
    centres, half = grid.axes()[tissue.axis][[0, -1]], grid.sides[tissue.axis] / 2
    if np.all((centres - tissue.ends) * [1, -1] >= -SLACK * tissue.transport):
        return
    low, high = tissue.ends + np.array([half, -half])
    cure = f"it is {2 * half:.6g} long along {name}, and the slab only {np.ptp(tissue.ends):.6g}"
    if low <= high:
        cure = f"set grid.center's {name} to {np.clip(grid.center[tissue.axis], low, high):.6g}"
    raise config.error("grid", f"reaches beyond the tissue's boundaries; {cure}")


def diffuse_medium(config: Config, data: Dataset, dense: bool) -> Medium:
    """`dense` says that μs′ varies."""
    solver, survey = config.solver, data.measurements.survey
    assert isinstance(survey, FibreSurvey)
    _check_grid(config, survey.tissue)
    for_waves = [
        *(f"medium.{key}" for key in config.medium.given("free_surface", "polarization")),
        *["medium.beyond_grid"] * (config.medium.beyond_grid != "uniform"),
        *(f"solver.{key}" for key in solver.given(*_SOLVER_KEYS)),
        *["solver.constraint"] * (solver.constraint != "transparent"),
        *["solver.path"] * (solver.path != "auto"),
        *["calibration.fit"]
        * bool(set((config.calibration and config.calibration.fit) or []) - {"gains"}),
    ]
    for key in for_waves[:1]:
        raise config.error(key, "is for waves, and not for diffuse light; remove it")
    return Medium(data.background, dense=dense)


def check_method(config: Config, data: Dataset, medium: Medium) -> None:
    """The paper's methods and the linear ones need Φ = A T B."""
    solver, survey = config.solver, data.measurements.survey
    assert isinstance(survey, FibreSurvey)
    if solver.family in ("paper", "linear") and (medium.dense or survey.attenuators):
        cannot = (
            "seek the scattering" if medium.dense else "fit pairs that have their own attenuators"
        )
        raise config.error(
            "solver.variant" if solver.family == "paper" else "solver.method",
            f"{solver.label} cannot {cannot}; use the default solver, or gauss-newton",
        )


def painted_tissue(target: Target, grid: Grid, tissue: Tissue) -> tuple[Array, Array | None]:
    """χ, and ρ if any shape states its scattering. Raises ValueError for a wave's keys."""
    shapes = target.shapes or []
    for key in (key for shape in shapes for key in shape.given(*_SHAPE_KEYS)):
        raise ValueError(f"{key} is for waves; give a shape's absorption and scattering")

    def chi(shape: Shape) -> float:
        if shape.absorption is None:
            return shape.chi(target.contrast, None).real
        return (shape.absorption / tissue.absorption - 1) / (4 * np.pi)

    def log_density(shape: Shape) -> float:
        absorption = tissue.absorption * (1 + 4 * np.pi * chi(shape))
        return float(
            np.log((absorption + (shape.scattering or tissue.scattering)) * tissue.transport)
        )

    around = (1 if target.contrast is None else target.contrast) * (target.background or 0)
    image = paint(grid, around, [(shape, chi(shape)) for shape in shapes])
    if not any(shape.scattering for shape in shapes):
        return image, None
    # A voxel that a boundary crosses gets the geometric mean, as a link between two voxels does.
    return image, np.exp(paint(grid, 0, [(shape, log_density(shape)) for shape in shapes]).real)
