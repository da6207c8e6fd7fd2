"""Choosing, before any work, a way to compute that fits in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.memory import available_memory, format_bytes
from dctmc_cli.physics.forward import Backend
from dctmc_cli.physics.grid import Grid
from dctmc_cli.solvers.fast.support import FEWEST_TRANSDUCERS

COMPLEX = 16
#: The interpreter, its libraries, and the blocks that Green's functions are computed in.
OVERHEAD = 200 * 2**20
#: Beyond this many voxels a factorization never beats the FFT by enough to be worth its memory.
DENSE_VOXELS = 6000


@dataclass(frozen=True)
class Plan:
    """How a run will compute. `least` and `most` are estimates of its peak memory, in bytes.

    They differ for `fast`, whose support is not known beforehand: it may hold up to
    `max_voxels`. `normal_limit` bounds the unknowns of a dense Gauss-Newton matrix.
    """

    backend: Backend
    least: float
    most: float
    limit: int
    normal_limit: int = 0
    max_voxels: int = 0

    def summary(self, grid: Grid) -> dict[str, Any]:
        if self.backend.always_dense:
            path = "dense"
        elif self.backend.dense_limit == 0:
            path = "fft"
        else:
            most = min(self.backend.dense_limit, grid.size)
            path = f"dense on up to {most} voxels where it is quicker, otherwise fft"
        sizes = dict.fromkeys(map(format_bytes, (self.least, self.most)))
        return {
            "voxels": grid.size,
            "path": path,
            "memory": " to ".join(sizes),
            "memory_bytes": int(self.most),
            "memory_limit": format_bytes(self.limit),
        }


def _limit(config: Config, need: float, max_memory: int | None, task: str) -> int:
    limit = min(max_memory or available_memory(), available_memory())
    if need > limit:
        cure = "raise --max-memory, " if limit == max_memory else ""
        raise config.error(
            "grid.shape",
            f"{task} on {config.grid.shape} needs about {format_bytes(need)} of memory, "
            "but the limit "
            f"is {format_bytes(limit)}; {cure}use a coarser grid, or fewer sources and detectors",
        )
    return limit


def _grid_bytes(grid: Grid) -> float:
    """Coordinates, images, and an FFT's kernel and work arrays on the padded grid."""
    return OVERHEAD + float(grid.size) * (200 + 6 * COMPLEX * 2**grid.ndim)


def _backend(config: Config, spare: float, matrices: int) -> Backend:
    if config.solver.path != "auto":
        dense = config.solver.path == "dense"
        return Backend(10**9 if dense else 0, always_dense=dense)
    return Backend(min(DENSE_VOXELS, int(np.sqrt(max(spare, 0) / (matrices * COMPLEX)))))


def plan_simulation(
    config: Config, grid: Grid, shape: tuple[int, int, int], max_memory: int | None
) -> Plan:
    """For Φ of `shape` (frequencies, detectors, sources)."""
    frequencies, detectors, sources = shape
    fields = 3 * COMPLEX * min(float(grid.size) * sources, max(2**25, 8 * grid.size))
    need = _grid_bytes(grid) + COMPLEX * (3 * frequencies + 3) * detectors * sources + fields
    if config.solver.path == "dense":
        need += 2.5 * COMPLEX * float(grid.size) ** 2
    limit = _limit(config, need, max_memory, "simulating")
    backend = _backend(config, limit - need, 3)
    dense = 0 if backend.always_dense else 2.5 * COMPLEX * min(backend.dense_limit, grid.size) ** 2
    return Plan(backend, need, need + dense, limit)


def plan_inversion(
    config: Config, grid: Grid, shape: tuple[int, int, int], max_memory: int | None
) -> Plan:
    """For Φ of `shape` (frequencies, detectors, sources)."""
    frequencies, detectors, sources = shape
    solver, size = config.solver, float(grid.size)
    fixed = _grid_bytes(grid) + COMPLEX * (6 * frequencies + 3) * detectors * sources
    # A and B with their SVDs, then each frequency's modes, fields and Jacobian factors.
    modes = min(detectors, size) + min(sources, size)
    copies = {"linear": 3, "paper": 9}.get(solver.family, 4.5)
    per_voxel = COMPLEX * (2 * max(detectors, sources) + copies * frequencies * modes)
    sparse = solver.family == "fast" and min(detectors, sources) >= FEWEST_TRANSDUCERS
    voxels = min(size, 200) if sparse else size
    matrices = 2 * frequencies + 1
    inverts = solver.family == "paper" and solver.paper_options().how.rule == "least-squares"
    least = fixed + per_voxel * voxels
    if inverts or solver.path == "dense":
        least += COMPLEX * (frequencies + 1.75) * voxels**2
    limit = _limit(config, least, max_memory, f"inverting with {solver.label}")
    # Dense matrices get a share of what is spare, and the fields on the support the rest.
    spare = limit - least
    backend = _backend(config, 0.3 * spare, matrices)
    normal = min(
        16000 if solver.family == "linear" else DENSE_VOXELS, int(np.sqrt(0.3 * spare / 48))
    )
    normal = 0 if solver.path == "fft" else normal
    unknowns = size * (1 if solver.constraint == "transparent" else 2)
    dense = matrices * COMPLEX * min(backend.dense_limit, size, DENSE_VOXELS) ** 2
    dense += 48 * min(normal, unknowns) ** 2
    max_voxels = int(min(size, voxels + max(spare - dense, 0) / per_voxel))
    most = least + per_voxel * (max_voxels - voxels) + dense
    return Plan(backend, least, min(most, limit), limit, normal, max_voxels)
