"""Choosing, before any work, a way to compute that fits in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.bars.sketched import SKETCH_BYTES, combination_count
from dctmc_cli.config.schema import Config
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.inverse.fast.support import FEWEST_TRANSDUCERS
from dctmc_cli.memory import available_memory, format_bytes
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import COMPILED_POINTS
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.problem import Limits
from dctmc_cli.problem.rows import ROW_BYTES, row_count
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.base import Setting
from dctmc_cli.propagators.delays import HELD_WAVES
from dctmc_cli.propagators.finite_difference.loads import box_around
from dctmc_cli.propagators.finite_difference.mesh import node_count
from dctmc_cli.propagators.spectral.mesh import mesh_for
from dctmc_cli.propagators.spectral.readout import Layout
from dctmc_cli.propagators.volume_integral.propagator import VolumeIntegral
from dctmc_cli.runner.setup.placement import Placement, candidate, placed

COMPLEX = 16
#: The interpreter, its libraries, and the blocks that Green's functions are computed in.
OVERHEAD = 200 * 2**20
#: Numba's libraries, where compiled loops are used.
COMPILER = 110 * 2**20
#: Beyond DENSE_VOXELS voxels a factorization never beats the FFT by enough to be worth its memory.
DENSE_VOXELS = 6000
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
#: A fine 3D grid is inverted shot by shot if its side > WIDE·wavelength, and its fields would be
#: voxels·transducers·frequencies > HELD_FIELDS numbers.
WIDE, HELD_FIELDS = 5, 5e7


@dataclass(frozen=True)
class Budget:
    """How a run will compute. `least` and `most` are estimates of its peak memory, in bytes.

    They differ for `fast`, whose support is not known beforehand, nor whether its image absorbs.
    """

    backend: Backend
    least: float
    most: float
    limit: int
    limits: Limits = Limits(0, 0)  # noqa: RUF009
    choice: str | None = None
    placement: Placement = field(default_factory=Placement)

    def reach(self, grid: Grid) -> tuple[int, ...]:
        """All in which the limit on memory can change a run on that grid."""
        sizes = self.limits.voxels, self.backend.dense_limit, self.limits.unknowns / 2
        own = self.limits.descent, self.limits.absorption, self.backend.has_stencil(0, grid.shape)
        return *own, *(int(min(size, grid.size)) for size in sizes)

    def summary(self, grid: Grid) -> dict[str, Any]:
        backend, choices = self.backend, []
        if backend.dense_limit:
            choices.append(f"dense on up to {min(backend.dense_limit, grid.size)} voxels")
        if backend.has_stencil(0, grid.shape):
            choices.append("sparse")
        quicker = f"{' or '.join(choices)} where it is quicker, otherwise " if choices else ""
        path = backend.forced or self.choice or f"{quicker}fft"
        sizes = dict.fromkeys(map(format_bytes, (self.least, self.most)))
        return {
            "voxels": grid.size,
            "path": path,
            "memory": " to ".join(sizes),
            "memory_bytes": int(self.most),
            "memory_limit": format_bytes(self.limit),
        } | self.placement.summary()


def _limit(config: Config, need: float, max_memory: int | None, task: str) -> int:
    limit = min(max_memory or available_memory(), available_memory())
    if need > limit:
        cure = "raise --max-memory, " if limit == max_memory else ""
        raise config.error(
            "grid.shape",
            f"{task} on {config.grid.shape} needs about {format_bytes(need)} of memory, but the "
            f"limit is {format_bytes(limit)}; {cure}use a coarser grid, or fewer sources and "
            "detectors",
        )
    return limit


def _compiler_bytes(grid: Grid) -> int:
    return COMPILER * (grid.size * 2**grid.ndim >= COMPILED_POINTS)


def _grid_bytes(grid: Grid) -> float:
    """Coordinates, images, and an FFT's kernel and work arrays on the padded grid."""
    return OVERHEAD + _compiler_bytes(grid) + float(grid.size) * (200 + 6 * COMPLEX * 2**grid.ndim)


def _sparse_bytes(grid: Grid, transducers: int) -> float:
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


def _mesh_budget(config: Config, need: float, max_memory: int | None, task: str) -> Budget:
    limit = _limit(config, need, max_memory, task)
    return Budget(Backend(0, forced="sparse"), need, need, limit)


def _backend(config: Config, grid: Grid, spare: float, matrices: int, sparse: bool) -> Backend:
    """Each dense matrix gets spare/matrices bytes; `sparse` says whether the factors fit."""
    if (path := config.solver.path) != "auto":
        return Backend(10**9 if path == "dense" else 0, forced=path)
    dense = min(DENSE_VOXELS, int(np.sqrt(max(spare, 0) / (matrices * COMPLEX))))
    nodes = int(max(spare, 0) / (2 * NODE_BYTES))
    if grid.ndim == 2:
        whole = node_count(grid.shape)
        nodes = max(nodes, whole) if sparse else min(nodes, whole - 1)
    return Backend(dense, nodes)


def _plane_bytes(config: Config, operator: ForwardOperator, max_memory: int | None) -> float:
    """Of the planes on which the lens works, which widen with the distance from the focus."""
    grid, survey, k = operator.grid, operator.survey, operator.wavenumbers.real.min()
    assert isinstance(survey, CameraSurvey)
    with np.errstate(over="ignore"):
        need = PLANE_BYTES * float(np.prod(survey.period(grid, k) / grid.spacing))
    away = abs(survey.camera.focus - grid.center[-1])
    if need > min(max_memory or np.inf, available_memory()) and away > grid.sides.max():
        raise config.error(
            "detectors.focus" if config.detectors else "grid.center",
            f"the plane in focus is {away / grid.spacing:.3g} voxels from the grid, and the light "
            "spreads over more than fits in memory; check that both are in the grid's unit",
        )
    return need


def _camera_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget:
    """Only a few views are worked on at a time, but all the images are held."""
    grid, path = operator.grid, config.solver.path
    backend = Backend(
        DENSE_VOXELS if path == "dense" else 0, forced=None if path == "auto" else path
    )
    part, real = VOLUME_BYTES * float(grid.size), config.solver.physical_constraint().real
    need = OVERHEAD + COMPILER + (1 if real else 2) * part
    need += PIXEL_BYTES * np.prod(operator.shape, dtype=float)
    need += _plane_bytes(config, operator, max_memory)
    need += {"fft": 800.0 * grid.size, "dense": 5 * COMPLEX * float(grid.size) ** 2}.get(path, 0)
    limit = _limit(config, need, max_memory, task)
    open_question = task == "inverting" and real and not config.solver.states_constraint
    may_absorb = open_question and need + part <= limit
    limits = Limits(0, 0, absorption=may_absorb)
    choice = "marching, or fft on a small and fine grid"
    most, view = need + part * may_absorb, VIEW_BYTES * float(grid.size)
    # Further threads march further views, as far as the memory goes.
    more = int(np.clip((limit - most) // view, 0, backend.views - 2))
    most += view * min(more, max(thread_count() - 2, 0)) * operator.device.host
    return Budget(replace(backend, views=2 + more), need, most, limit, limits, choice)


def _antenna_budget(
    config: Config, grid: Grid, survey: Survey, count: int, max_memory: int | None, task: str
) -> Budget:
    """For vector fields and for materials. Each frequency has its kernel, and each thread its
    Krylov vectors. An inversion holds every antenna's field at every frequency, for two images."""
    solver, inverts = config.solver, task == "inverting"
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
        need += COMPLEX * (count + 2) * columns**2 * (literal and not solver.is_cheap(int(columns)))
    elif inverts and not on_matrices:
        rows = ROW_BYTES * row_count(grid.size), SKETCH_BYTES * combination_count(grid.size)
        need += max(rows) * float(grid.size)
    limit = _limit(config, need, max_memory, task)
    dense = min(DENSE_VOXELS, int(np.sqrt(0.3 * (limit - need) / ((2 * count + 1) * COMPLEX))))
    dense *= inverts and on_matrices
    forced = (on_matrices and survey.background.travels) or solver.path == "fft"
    backend = Backend(dense, forced="fft" if forced else None)
    most = need + (2 * count + 1) * COMPLEX * min(dense, columns) ** 2
    choice = (
        "maxwell" if survey.orientations else None if survey.background.travels else "diffusion"
    )
    return Budget(backend, need, most, limit, choice=choice)


def _is_spectral(config: Config, operator: ForwardOperator, inverts: bool) -> bool:
    """The paper's voxels are kept for its methods, and wherever they are accurate and
    affordable."""
    grid, solver, medium = config.grid.build(), config.solver, operator.medium
    if grid.ndim != 3 or medium.dense or solver.path != "auto":
        return grid.ndim == 3 and (medium.dense or solver.path == "spectral")
    if solver.family != "fast" or grid.size <= DENSE_VOXELS:
        return False
    voxels = operator.background.period / grid.spacing
    data_size = operator.shape[0] * sum(operator.survey.shape)
    wide = grid.size ** (1 / 3) > WIDE * voxels and grid.size * data_size > HELD_FIELDS
    return round(voxels, 1) < VolumeIntegral.voxels_per_wavelength or (inverts and wide)


def _spectral_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget:
    """Each thread solves one shot at a time, and each frequency keeps its kernel and its
    readout. A GPU holds all that in the host's place."""
    grid, inverts, need = operator.grid, task == "inverting", 0.0
    # The exact count takes an array the size of the mesh.
    _limit(config, SOLVE_BYTES * float(grid.size), max_memory, task)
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
    need += 6 * COMPLEX * np.prod(operator.shape, dtype=float)
    return Budget(operator.backend, need, need, _limit(config, need, max_memory, task))


def _own_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget | None:
    """For the paths that work shot by shot."""
    grid, survey, medium = operator.grid, operator.survey, operator.medium
    if isinstance(survey, CameraSurvey):
        return _camera_budget(config, operator, max_memory, task)
    if medium.vector or medium.diffuse or isinstance(medium.parametrisation, Dispersion):
        return _antenna_budget(config, grid, survey, operator.shape[0], max_memory, task)
    spectral = survey.moving or _is_spectral(config, operator, task == "inverting")
    if not (spectral and survey.ndim == grid.ndim):
        return None
    operator = replace(operator, backend=Backend(0, forced="spectral", device=operator.device))
    return _spectral_budget(config, operator, max_memory, task)


def _on_device(
    config: Config,
    operator: ForwardOperator,
    name: str,
    inverts: bool,
    budget_of: Callable[[ForwardOperator], Budget],
) -> Budget:
    """The budget on the device of that name, or else on the processor with the reason."""
    if (device := candidate(name)).host:
        return budget_of(operator)
    own = budget_of(operator.on(device))
    backend = replace(own.backend, device=device)
    placement = placed(
        config,
        replace(operator, backend=backend),
        name,
        inverts,
        (own.least if config.solver.family == "paper" else own.most) - OVERHEAD,
    )
    if placement.device.host:
        return replace(budget_of(operator), placement=placement)
    shared = 0 if device.gpu else placement.need
    least, most = own.least + shared, own.most + shared
    return replace(own, backend=backend, least=least, most=most, placement=placement)


def simulation_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, device: str = "cpu"
) -> Budget:
    own = partial(_simulation_budget, config, max_memory=max_memory)
    return _on_device(config, operator, device, False, own)


def inversion_budget(
    config: Config, dataset: Dataset, medium: Medium, max_memory: int | None, device: str = "cpu"
) -> Budget:
    data = dataset.measurements
    operator = ForwardOperator(config.grid.build(), data.survey, data.wavenumbers, medium)
    own = partial(_budget_with_absorption, config, dataset, max_memory=max_memory)
    return _on_device(config, operator, device, True, own)


def _budget_with_absorption(
    config: Config, dataset: Dataset, operator: ForwardOperator, max_memory: int | None
) -> Budget:
    """Where the data decide on absorption, a complex image is allowed only if it fits too."""
    solver, budget = config.solver, _inversion_budget(config, dataset, operator, max_memory)
    decided = solver.states_constraint or not solver.physical_constraint().real
    if decided or solver.family not in ("fast", "gauss-newton"):
        return budget
    passive = solver.model_copy(update={"constraint": "passive"})
    try:
        lossy = config.model_copy(update={"solver": passive})
        most = _inversion_budget(lossy, dataset, operator, max_memory).most
    except InputError:
        return replace(budget, limits=replace(budget.limits, absorption=False))
    return replace(budget, most=max(budget.most, most))


def _simulation_budget(config: Config, operator: ForwardOperator, max_memory: int | None) -> Budget:
    if own := _own_budget(config, operator, max_memory, "simulating"):
        return own
    grid, survey, medium = operator.grid, operator.survey, operator.medium
    (frequencies, detectors, sources), mesh = operator.shape, mesh_bytes(grid, survey, medium)
    fields = 3 * COMPLEX * min(float(grid.size) * sources, max(2**25, 8 * grid.size))
    need = _grid_bytes(grid) + COMPLEX * (3 * frequencies + 3) * detectors * sources
    if mesh:
        return _mesh_budget(config, need + mesh, max_memory, "simulating")
    sparse, path = _sparse_bytes(grid, detectors + sources), config.solver.path
    need += sparse if path == "sparse" else fields
    if path == "dense":
        need += 2.5 * COMPLEX * float(grid.size) ** 2
    limit = _limit(config, need, max_memory, "simulating")
    fits = need + sparse <= limit
    backend = _backend(config, grid, limit - need, 3, fits)
    dense = 2.5 * COMPLEX * min(backend.dense_limit, grid.size) ** 2
    return Budget(backend, need, need + max(dense, sparse if fits else 0) * (path == "auto"), limit)


def _migration_budget(config: Config, data: Measurements, max_memory: int | None) -> Budget:
    """It holds a few images for each thread, a few copies of the data, and the waves."""
    voxels = math.prod(config.grid.shape)
    waves = 1.5 * min(len(data.survey.positions) * voxels, HELD_WAVES)
    need = OVERHEAD + MIGRATION_BYTES * float(voxels) + COMPLEX * (14 * data.scattered.size + waves)
    limit = _limit(config, need, max_memory, "migrating")
    return Budget(Backend(0), need, need, limit, choice="single scattering")


def _inversion_budget(
    config: Config, dataset: Dataset, operator: ForwardOperator, max_memory: int | None
) -> Budget:
    data, medium = dataset.measurements, operator.medium
    if dataset.relative:
        return _migration_budget(config, data, max_memory)
    grid, survey, frequencies = config.grid.build(), data.survey, len(data.wavenumbers)
    if own := _own_budget(config, operator, max_memory, "inverting"):
        return own
    (detectors, sources), mesh = survey.shape, mesh_bytes(grid, survey, medium)
    solver, size = config.solver, float(grid.size)
    fixed = _grid_bytes(grid) + COMPLEX * (6 * frequencies + 3) * detectors * sources
    parts = 1 + (not solver.physical_constraint().real) + ("density" in solver.unknowns)
    if mesh:
        # Each frequency keeps its loads, and for Gauss-Newton's products its factors too.
        kept = frequencies * (1 if solver.family == "gauss-newton" else 0.15)
        need = fixed + DESCENT_BYTES * parts * size + mesh * (1 + kept)
        return _mesh_budget(config, need, max_memory, f"inverting with {solver.label}")
    # A and B with their SVDs, then each frequency's modes, fields and Jacobian factors.
    modes = min(detectors, size) + min(sources, size)
    copies = {"linear": 3, "paper": 9}.get(solver.family, 4.5)
    per_voxel = COMPLEX * (2 * max(detectors, sources) + copies * frequencies * modes)
    fast = solver.family == "fast"
    voxels = min(size, 200) if fast and min(detectors, sources) >= FEWEST_TRANSDUCERS else size
    matrices = 2 * frequencies + 1
    inverts = solver.family == "paper" and solver.paper_options().how.rule == "least-squares"
    inverts = inverts and not solver.is_cheap(grid.size)
    least = fixed + per_voxel * voxels
    if inverts or solver.path == "dense":
        least += COMPLEX * (frequencies + 1.75) * voxels**2
    factors = (
        _sparse_bytes(grid, detectors + sources) if solver.path in ("auto", "sparse") else np.inf
    )
    if solver.path == "sparse":
        least += factors * (1 if fast else frequencies)
    # First-order steps hold the factors of one frequency, or else the fields in single precision.
    descent = fixed + DESCENT_BYTES * size
    volume = COMPLEX / 2 * size * (frequencies * (detectors + sources) + 3 * sources)
    if fast and descent + factors < least:
        least, voxels = descent + factors, 0
    limit = _limit(config, least, max_memory, f"inverting with {solver.label}")
    sparse = (descent + factors if fast else least + frequencies * factors) <= limit
    descent += factors if sparse or solver.path == "sparse" else volume
    # Dense matrices get a share of what is spare, and the fields on the support the rest.
    spare = limit - least
    backend = _backend(config, grid, 0.3 * spare, matrices, sparse)
    normal = min(
        16000 if solver.family == "linear" else DENSE_VOXELS, int(np.sqrt(0.3 * spare / 48))
    )
    normal = 0 if solver.path == "fft" else normal
    unknowns = size * parts
    dense = matrices * COMPLEX * min(backend.dense_limit, size, DENSE_VOXELS) ** 2
    if sparse and solver.path == "auto":
        dense = max(dense, frequencies * factors)
    dense += 48 * min(normal, unknowns) ** 2
    max_voxels = int(min(size, voxels + max(spare - dense, 0) / per_voxel))
    descends = fast and descent <= limit and solver.path != "dense"
    most = max(least + per_voxel * (max_voxels - voxels) + dense, descent * descends)
    return Budget(backend, least, min(most, limit), limit, Limits(normal, max_voxels, descends))
