"""Choosing, before any work, a way to compute that fits in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dctmc_cli.acquisition.camera import CameraSurvey
from dctmc_cli.config.schema import Config
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.memory import available_memory, format_bytes
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.problem import Limits
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.finite_difference.mesh import node_count
from dctmc_cli.propagators.volume_integral.propagator import VolumeIntegral
from dctmc_cli.runner.setup import estimates
from dctmc_cli.runner.setup.estimates import COMPLEX, NODE_BYTES, OVERHEAD, matrix_bytes
from dctmc_cli.runner.setup.placement import Placement, candidate, placed

#: Beyond DENSE_VOXELS voxels a factorization never beats the FFT by enough to be worth its memory.
DENSE_VOXELS = 6000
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


def _check_focus(config: Config, operator: ForwardOperator, max_memory: int | None) -> None:
    grid, survey, need = operator.grid, operator.survey, estimates.plane_bytes(operator)
    assert isinstance(survey, CameraSurvey)
    away = abs(survey.camera.focus - grid.center[-1])
    if need > min(max_memory or np.inf, available_memory()) and away > grid.sides.max():
        raise config.error(
            "detectors.focus" if config.detectors else "grid.center",
            f"the plane in focus is {away / grid.spacing:.3g} voxels from the grid, and the light "
            "spreads over more than fits in memory; check that both are in the grid's unit",
        )


def _camera_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget:
    _check_focus(config, operator, max_memory)
    grid, path = operator.grid, config.solver.path
    backend = Backend(
        DENSE_VOXELS if path == "dense" else 0, forced=None if path == "auto" else path
    )
    need, real = estimates.camera_bytes(config, operator), config.solver.physical_constraint().real
    part, view = estimates.VOLUME_BYTES * float(grid.size), estimates.VIEW_BYTES * float(grid.size)
    limit = _limit(config, need, max_memory, task)
    open_question = task == "inverting" and real and not config.solver.states_constraint
    may_absorb = open_question and need + part <= limit
    limits = Limits(0, 0, absorption=may_absorb)
    choice = "marching, or fft on a small and fine grid"
    most = need + part * may_absorb
    # Further threads march further views, as far as the memory goes.
    more = int(np.clip((limit - most) // view, 0, backend.views - 2))
    most += view * min(more, max(thread_count() - 2, 0)) * operator.device.host
    return Budget(replace(backend, views=2 + more), need, most, limit, limits, choice)


def _antenna_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget:
    """For vector fields and for materials."""
    solver, survey, inverts = config.solver, operator.survey, task == "inverting"
    columns = (3 if survey.orientations else 1) * float(operator.grid.size)
    need, count = estimates.antenna_bytes(config, operator, inverts), operator.shape[0]
    on_matrices = solver.family in ("paper", "linear")
    limit = _limit(config, need, max_memory, task)
    dense = min(DENSE_VOXELS, int(np.sqrt(0.3 * (limit - need) / ((2 * count + 1) * COMPLEX))))
    dense *= inverts and on_matrices
    forced = (on_matrices and survey.background.travels) or solver.path == "fft"
    backend = Backend(dense, forced="fft" if forced else None)
    most = need + matrix_bytes(2 * count + 1, min(dense, columns))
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
    # The exact count takes an array the size of the mesh.
    _limit(config, estimates.SOLVE_BYTES * float(operator.grid.size), max_memory, task)
    need = estimates.spectral_bytes(config, operator, task == "inverting")
    return Budget(operator.backend, need, need, _limit(config, need, max_memory, task))


def _own_budget(
    config: Config, operator: ForwardOperator, max_memory: int | None, task: str
) -> Budget | None:
    """For the paths that work shot by shot."""
    grid, survey, medium = operator.grid, operator.survey, operator.medium
    if isinstance(survey, CameraSurvey):
        return _camera_budget(config, operator, max_memory, task)
    if medium.vector or medium.diffuse or isinstance(medium.parametrisation, Dispersion):
        return _antenna_budget(config, operator, max_memory, task)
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
    grid, need = operator.grid, estimates.simulation_bytes(config, operator)
    if estimates.mesh_bytes(grid, operator.survey, operator.medium):
        return _mesh_budget(config, need, max_memory, "simulating")
    sparse, path = estimates.sparse_bytes(grid, sum(operator.survey.shape)), config.solver.path
    limit = _limit(config, need, max_memory, "simulating")
    fits = need + sparse <= limit
    backend = _backend(config, grid, limit - need, 3, fits)
    dense = matrix_bytes(2.5, min(backend.dense_limit, grid.size))
    return Budget(backend, need, need + max(dense, sparse if fits else 0) * (path == "auto"), limit)


def _migration_budget(config: Config, data: Measurements, max_memory: int | None) -> Budget:
    need = estimates.migration_bytes(config, data)
    limit = _limit(config, need, max_memory, "migrating")
    return Budget(Backend(0), need, need, limit, choice="single scattering")


def _inversion_budget(
    config: Config, dataset: Dataset, operator: ForwardOperator, max_memory: int | None
) -> Budget:
    if dataset.relative:
        return _migration_budget(config, dataset.measurements, max_memory)
    if own := _own_budget(config, operator, max_memory, "inverting"):
        return own
    grid, solver, frequencies = operator.grid, config.solver, operator.shape[0]
    if mesh := estimates.mesh_bytes(grid, operator.survey, operator.medium):
        need = estimates.mesh_inversion_bytes(config, operator, mesh)
        return _mesh_budget(config, need, max_memory, f"inverting with {solver.label}")
    least, voxels, per_voxel, descent, factors, fields = estimates.scalar_bytes(config, operator)
    size, fast, matrices = float(grid.size), solver.family == "fast", 2 * frequencies + 1
    if fast and descent + factors < least:
        least, voxels = descent + factors, 0
    limit = _limit(config, least, max_memory, f"inverting with {solver.label}")
    sparse = (descent + factors if fast else least + frequencies * factors) <= limit
    descent += factors if sparse or solver.path == "sparse" else fields
    # Dense matrices get a share of what is spare, and the fields on the support the rest.
    spare = limit - least
    backend = _backend(config, grid, 0.3 * spare, matrices, sparse)
    normal = min(
        16000 if solver.family == "linear" else DENSE_VOXELS, int(np.sqrt(0.3 * spare / 48))
    )
    normal = 0 if solver.path == "fft" else normal
    unknowns = size * estimates.part_count(config)
    dense = matrix_bytes(matrices, min(backend.dense_limit, size, DENSE_VOXELS))
    if sparse and solver.path == "auto":
        dense = max(dense, frequencies * factors)
    dense += 48 * min(normal, unknowns) ** 2
    max_voxels = int(min(size, voxels + max(spare - dense, 0) / per_voxel))
    descends = fast and descent <= limit and solver.path != "dense"
    most = max(least + per_voxel * (max_voxels - voxels) + dense, descent * descends)
    return Budget(backend, least, min(most, limit), limit, Limits(normal, max_voxels, descends))
