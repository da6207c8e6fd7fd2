"""The survey and the target that a config describes, and checks on how they sit on the grid."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.config.presets import PAPER_TARGETS
from dctmc_cli.config.schema import Config, Target
from dctmc_cli.config.shapes import paint
from dctmc_cli.config.transducers import wave_kinds
from dctmc_cli.files.arrays import ArrayFile
from dctmc_cli.files.dataset import Truth
from dctmc_cli.physics import Array
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.survey import Survey
from dctmc_cli.solvers.judging.caveats import coarse_grid

log = logging.getLogger(__name__)

#: From this many times their own size away, transducers see nothing across the line of sight.
FARTHEST = 60


def build_survey(config: Config) -> Survey:
    points = []
    for key in ("sources", "detectors"):
        if getattr(config, key) is None:
            raise config.error(key, "is missing; add it (`dctmc init` writes an example)")
        try:
            points.append(getattr(config, key).points(len(config.grid.shape)))
        except ValueError as error:
            raise config.error(key, str(error)) from None
    assert config.sources is not None
    return Survey(points[0], points[1], True in wave_kinds(config.sources))


def build_wavenumbers(config: Config) -> Array:
    wavenumbers = config.medium.wavenumbers()
    if not len(wavenumbers):
        raise config.error("medium", "give a wavenumber, or a frequency and a wave_speed")
    return wavenumbers


def _finer(chi: Array, factor: int) -> Array:
    return np.kron(chi, np.ones((factor,) * chi.ndim))


def _from_file(config: Config, target: Target, grid: Grid) -> Array:
    file = ArrayFile(Path(target.path or ""))
    name = target.variable or (file.names[0] if len(file.names) == 1 else "chi")
    if target.variable is None and file.format == "hdf5":
        name = next((f"{g}/chi" for g in ("reconstruction", "truth") if g in file.names), name)
    chi = file.read(name, "name it with target.variable")
    if not np.isfinite(chi).all():
        raise config.error("target.path", f"{file.path} holds NaN or infinity; replace them")
    if chi.shape not in (grid.shape, tuple(config.grid.shape)):
        raise config.error(
            "target.path",
            f"{file.path} has shape {chi.shape}, but grid.shape is {config.grid.shape}; the "
            "axes are x, y, z",
        )
    return _finer(chi, grid.shape[0] // chi.shape[0])


def build_target(config: Config, grid: Grid) -> Truth:
    """The target on the config's grid, or on a refinement of it."""
    target = config.target
    if target is None:
        raise config.error("target", "is missing; add one, as in target: {kind: small}")
    contrast = 1 if target.contrast is None else target.contrast
    if target.kind == "file":
        chi = contrast * _from_file(config, target, grid)
    elif target.kind == "shapes":
        try:
            layers = [(s, s.chi(contrast, config.medium.wave_speed)) for s in target.shapes or []]
            chi = paint(grid, contrast * (target.background or 0), layers)
        except ValueError as error:
            raise config.error("target.shapes", str(error)) from None
    else:
        paper = PAPER_TARGETS[target.kind]
        if (factor := paper.refinement(grid.shape)) is None:
            raise config.error(
                "grid.shape",
                f"the {target.kind} target needs {list(paper.shape)} or a whole multiple; for "
                "another grid, build the target from shapes",
            )
        chi = contrast * _finer(paper.theta(), factor)
    if not chi.any():
        raise config.error(
            "target", "is zero in every voxel; check its contrast, and that it lies inside the grid"
        )
    chi = chi if chi.imag.any() else chi.real.astype(float)
    return Truth(chi, grid, float(abs(target.contrast or np.abs(chi).max())))


def check_placement(config: Config, grid: Grid, survey: Survey, wavenumbers: Array) -> None:
    """Refuse a grid on which the model has no meaning."""
    if survey.ndim != grid.ndim:
        raise config.error(
            "grid.shape",
            f"is {grid.ndim}D but the data are {survey.ndim}D; give {survey.ndim} entries",
        )
    for key, points in (("sources", survey.sources), ("detectors", survey.detectors)):
        hits = np.flatnonzero(grid.on_voxel_centre(points))
        if hits.size and not (key == "sources" and survey.plane_waves):
            raise config.error(
                key,
                f"number {hits[0]}, at {points[hits[0]].round(12).tolist()}, sits on a "
                "voxel centre, "
                "where the field is infinite; move it, or shift grid.center",
            )
    kh = np.abs(wavenumbers) * grid.spacing
    if kh.max() > 4 * np.pi or kh.min() < 1e-9:
        extreme = kh.max() if kh.max() > 4 * np.pi else kh.min()
        raise config.error(
            "grid.spacing",
            f"a voxel is {extreme / (2 * np.pi):.3g} wavelengths wide; give the spacing, the "
            "positions and the wavenumber in the same unit of length",
        )


def check_in_view(config: Config, grid: Grid, survey: Survey) -> None:
    """Refuse a grid from which all the transducers together look like one point."""
    low, high = survey.positions.min(axis=0), survey.positions.max(axis=0)
    middle, size = (
        (low + high) / 2,
        np.linalg.norm(high - low + grid.spacing * np.array(grid.shape)),
    )
    distance = np.linalg.norm(middle - grid.center)
    if distance > FARTHEST * size and np.any(high > low):
        raise config.error(
            "grid.center",
            f"the grid is nowhere near the transducers: they are {distance:.3g} away, around "
            f"[{', '.join(f'{x:.9g}' for x in middle)}]; move the grid there, or check "
            "the unit of length",
        )


def warn_if_coarse(grid: Grid, wavenumbers: Array, chi: Array | None = None) -> None:
    for caveat in coarse_grid(grid, wavenumbers.real.max(), chi):
        log.warning("%s", caveat.message)


def phase_shift(truth: Truth, k: float) -> float:
    """The paper's measure of nonlinearity: the largest Σ kh(√(1 + 4πχ) − 1) along z (2D: y)."""
    assert truth.grid is not None
    delay = k * truth.grid.spacing * (np.emath.sqrt(1 + 4 * np.pi * truth.chi).real - 1)
    return float(np.abs(delay.sum(axis=-1)).max())
