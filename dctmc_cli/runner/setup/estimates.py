"""Each path's peak memory on the host, in bytes. `budget.py` chooses among the paths by it."""

import math
from typing import NamedTuple

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.bars.sketched import SKETCH_BYTES, combination_count
from dctmc_cli.config.schema import Config
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.inverse.fast.support import FEWEST_TRANSDUCERS
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import COMPILED_POINTS
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.rows import ROW_BYTES, row_count
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.delays import HELD_WAVES
from dctmc_cli.propagators.finite_difference.loads import box_around
from dctmc_cli.propagators.finite_difference.mesh import node_count
from dctmc_cli.propagators.spectral.mesh import mesh_for
from dctmc_cli.propagators.spectral.readout import Layout

COMPLEX = 16
#: The interpreter, its libraries, and the blocks that Green's functions are computed in.
OVERHEAD = 200 * 2**20
#: Numba's libraries, where compiled loops are used.
COMPILER = 110 * 2**20
#: For each node of the sparse path: the factors, their fronts in the making, and a batch of fields.
NODE_BYTES = 4200
#: A mesh holds its coefficients too, and the differences of a batch of fields.
MESH_BYTES = 6500
#: For each voxel of the first-order descent: its memory of steps, its filters and its prior.
DESCENT_BYTES = 2500
#: With a camera: for each voxel of the steps on subsets, and for each pixel of the images.
VOLUME_BYTES, PIXEL_BYTES = 500, 70
#: For each voxel of each view that is marched beside the first two: its turned box, twice as large.
VIEW_BYTES = 52
#: For each point of the lens's plane, with a few views at a time.
PLANE_BYTES = 400
#: For each voxel of a migration.
MIGRATION_BYTES = 450
#: For each node of a spectral solve: a dozen Krylov vectors, and the FFT's work.
SOLVE_BYTES = 220
#: For each voxel and thread of the error bars. On the processor the solves have freed that much.
FILTER_BYTES = 50


def _compiler_bytes(grid: Grid) -> int:
    return COMPILER * (grid.size * 2**grid.ndim >= COMPILED_POINTS)


def _grid_bytes(grid: Grid) -> float:
    """Coordinates, images, and an FFT's kernel and work arrays on the padded grid."""
    return OVERHEAD + _compiler_bytes(grid) + float(grid.size) * (200 + 6 * COMPLEX * 2**grid.ndim)


def sparse_bytes(grid: Grid, transducers: int) -> float:
    """The factors, and each transducer's share of the way up, which grows with the perimeter."""
    if grid.ndim != 2:
        return np.inf
    return NODE_BYTES * node_count(grid.shape) + 160 * COMPLEX * sum(grid.shape) * transducers


def mesh_bytes(grid: Grid, survey: Survey, medium: Medium) -> float:
    """The same for a medium that has no other path, and 0 for a scalar one."""
    if medium.scalar or medium.born or survey.ndim != grid.ndim:
        return 0.0
    box, transducers = box_around(grid, survey, medium, grid.spacing, 0), len(survey.positions)
    # Each transducer inside the box loads a patch of nodes, and the boxes above them.
    rows = 160 * sum(box.shape) + min(300 * box.holds(survey.positions).sum(), 3.0 * box.size)
    return MESH_BYTES * node_count(box.shape, medium) + COMPLEX * rows * transducers


def matrix_bytes(count: float, side: float) -> float:
    """Of `count` dense matrices."""
    return count * COMPLEX * float(side) ** 2


def plane_bytes(operator: ForwardOperator) -> float:
    """Of the planes on which a lens works, which widen with the distance from the focus."""
    grid, survey, k = operator.grid, operator.survey, operator.wavenumbers.real.min()
    assert isinstance(survey, CameraSurvey)
    with np.errstate(over="ignore"):
        return PLANE_BYTES * float(np.prod(survey.period(grid, k) / grid.spacing))


def camera_bytes(config: Config, operator: ForwardOperator) -> float:
    """Only two views are worked on at a time, but all the images are held."""
    size, solver = float(operator.grid.size), config.solver
    parts = 1 if solver.physical_constraint().real else 2
    need = OVERHEAD + COMPILER + parts * VOLUME_BYTES * size
    need += PIXEL_BYTES * np.prod(operator.shape, dtype=float) + plane_bytes(operator)
    return need + {"fft": 800 * size, "dense": matrix_bytes(5, size)}.get(solver.path, 0)


def antenna_bytes(config: Config, operator: ForwardOperator, inverts: bool) -> float:
    """For vector fields and for materials. Each frequency has its kernel, and each thread its
    Krylov vectors. An inversion holds every antenna's field at every frequency, for two images."""
    solver, grid, survey, count = config.solver, operator.grid, operator.survey, operator.shape[0]
    antennas = survey.shape[0] if survey.monostatic else sum(survey.shape)
    components, on_matrices = 3 if survey.orientations else 1, solver.family in ("paper", "linear")
    fields = 4 * sum(survey.shape) + (18 if on_matrices else 2) * count * antennas * inverts
    # Where the scattering varies, diffuse light is held on each voxel's three links too.
    fields *= 4 if "density" in solver.unknowns else 1
    each = COMPLEX / 2 * components * (fields + 16 * count + 70 * thread_count() + 80)
    need = OVERHEAD + COMPILER + (each + DESCENT_BYTES * inverts) * float(grid.size)
    columns = components * float(grid.size)
    if inverts and solver.family == "paper":
        literal = solver.paper_options().how.rule == "least-squares"
        need += matrix_bytes(count + 2, columns) * (literal and not solver.is_cheap(int(columns)))
    elif inverts and not on_matrices:
        rows = ROW_BYTES * row_count(grid.size), SKETCH_BYTES * combination_count(grid.size)
        need += max(rows) * float(grid.size)
    return need


def spectral_bytes(config: Config, operator: ForwardOperator, inverts: bool) -> float:
    """Each thread solves one shot at a time, and each frequency keeps its kernel and its
    readout. A GPU holds all that in the host's place."""
    grid, need = operator.grid, 0.0
    rest = operator.medium, operator.backend.within(np.inf if inverts else 0), operator.background.k
    meshes = [mesh_for(Setting(grid, operator.survey, k, *rest)) for k in operator.wavenumbers]
    for mesh, k in zip(meshes, operator.wavenumbers, strict=True):
        held = Layout(operator.survey.detectors, complex(k), mesh).entries
        held *= thread_count() if operator.survey.moving else 1
        need += COMPLEX / 2 * (held + 4 * mesh.size)
    need += SOLVE_BYTES * thread_count() * max(mesh.size for mesh in meshes)
    need = need if operator.device.host else FILTER_BYTES * thread_count() * float(grid.size)
    parts = 1 + (not config.solver.physical_constraint().real) + operator.medium.dense
    need += 0.8 * OVERHEAD + _compiler_bytes(grid)
    need += (VOLUME_BYTES * parts if inverts else 100) * float(grid.size)
    return need + 6 * COMPLEX * np.prod(operator.shape, dtype=float)


def migration_bytes(config: Config, data: Measurements) -> float:
    """It holds a few images for each thread, a few copies of the data, and the waves."""
    voxels = math.prod(config.grid.shape)
    waves = 1.5 * min(len(data.survey.positions) * voxels, HELD_WAVES)
    return OVERHEAD + MIGRATION_BYTES * float(voxels) + COMPLEX * (14 * data.scattered.size + waves)


def simulation_bytes(config: Config, operator: ForwardOperator) -> float:
    """On a mesh; or else by the path that the config names, and by default by FFTs."""
    grid, path, (frequencies, detectors, sources) = (
        operator.grid,
        config.solver.path,
        operator.shape,
    )
    need = _grid_bytes(grid) + COMPLEX * (3 * frequencies + 3) * detectors * sources
    if mesh := mesh_bytes(grid, operator.survey, operator.medium):
        return need + mesh
    if path == "sparse":
        return need + sparse_bytes(grid, detectors + sources)
    fields = 3 * COMPLEX * min(float(grid.size) * sources, max(2**25, 8 * grid.size))
    return need + fields + matrix_bytes(2.5, grid.size) * (path == "dense")


def _fixed_bytes(operator: ForwardOperator) -> float:
    """The grid and the data of an inversion."""
    frequencies, detectors, sources = operator.shape
    return _grid_bytes(operator.grid) + COMPLEX * (6 * frequencies + 3) * detectors * sources


def part_count(config: Config) -> int:
    """The real unknowns of a voxel."""
    solver = config.solver
    return 1 + (not solver.physical_constraint().real) + ("density" in solver.unknowns)


def mesh_inversion_bytes(config: Config, operator: ForwardOperator, mesh: float) -> float:
    """Each frequency keeps its loads, and for Gauss-Newton's products its factors too."""
    kept = operator.shape[0] * (1 if config.solver.family == "gauss-newton" else 0.15)
    descent = DESCENT_BYTES * part_count(config) * float(operator.grid.size)
    return _fixed_bytes(operator) + descent + mesh * (1 + kept)


class ScalarBytes(NamedTuple):
    """For an inversion in a scalar medium.

    Steps on matrices take `least` on the smallest support, of `voxels`, and `per_voxel` for each
    further one. First-order steps take `descent`, and beside it either the sparse `factors` of one
    frequency, or the `fields` in single precision.
    """

    least: float
    voxels: float
    per_voxel: float
    descent: float
    factors: float
    fields: float


def scalar_bytes(config: Config, operator: ForwardOperator) -> ScalarBytes:
    solver, grid, (frequencies, detectors, sources) = config.solver, operator.grid, operator.shape
    size, fixed = float(grid.size), _fixed_bytes(operator)
    # A and B with their SVDs, then each frequency's modes, fields and Jacobian factors.
    modes = min(detectors, size) + min(sources, size)
    copies = {"linear": 3, "paper": 9}.get(solver.family, 4.5)
    per_voxel = COMPLEX * (2 * max(detectors, sources) + copies * frequencies * modes)
    fast = solver.family == "fast"
    voxels = min(size, 200) if fast and min(detectors, sources) >= FEWEST_TRANSDUCERS else size
    inverts = solver.family == "paper" and solver.paper_options().how.rule == "least-squares"
    inverts = inverts and not solver.is_cheap(grid.size)
    least = fixed + per_voxel * voxels
    if inverts or solver.path == "dense":
        least += matrix_bytes(frequencies + 1.75, voxels)
    factors = (
        sparse_bytes(grid, detectors + sources) if solver.path in ("auto", "sparse") else np.inf
    )
    if solver.path == "sparse":
        least += factors * (1 if fast else frequencies)
    fields = COMPLEX / 2 * size * (frequencies * (detectors + sources) + 3 * sources)
    return ScalarBytes(least, voxels, per_voxel, fixed + DESCENT_BYTES * size, factors, fields)
