"""Choosing, before any work, the device that a run computes on, and what it needs there."""

import re
from dataclasses import dataclass

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.errors import InputError
from dctmc_cli.memory import format_bytes
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.numerics.device import (
    HOST,
    Device,
    device_errors,
    even_size,
    lack_of,
    nvidia_driver,
    opened,
)
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.rows import row_count
from dctmc_cli.runner.setup.estimates import part_count

#: A GPU gains from WORTH core-seconds of work on, since PyTorch and CUDA take about five to load.
WORTH = 20.0
#: An inversion solves each shot about PASSES times, and a simulation or a linear method once.
PASSES = 15
#: For each real unknown: ADMM's variables and the momentum of steps on subsets, on their wider
#: lattice; and the same in double precision for quasi-Newton steps, with their memory.
SUBSET_BYTES, NEWTON_BYTES = 170, 450
#: For each entry of the rows of J, with their cosine transforms and a scaled copy.
ROW_BYTES = 32


@dataclass(frozen=True)
class Placement:
    """The `device`, the bytes that a run takes there, and the `reason` if a GPU is passed over."""

    device: Device = HOST
    need: float = 0.0
    reason: str | None = None

    def summary(self) -> dict[str, object]:
        used = not self.device.host
        return {
            "device": self.device.name,
            "device_memory": format_bytes(self.need) if used else None,
            "device_memory_bytes": int(self.need) if used else None,
            "device_reason": self.reason,
        }


def checked_name(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"auto|(torch-)?cpu|cuda(:\d{1,4})?", name)):
        raise InputError(
            f"--device: {name!r} is unknown; give auto, cpu, cuda, cuda:N or torch-cpu"
        )
    return name


def candidate(name: str) -> Device:
    """The device to plan for. For `auto` that is a GPU if NVIDIA's driver is installed, and neither
    that nor PyTorch is started yet. Raises InputError for any other that this machine lacks."""
    if checked_name(name) != "auto":
        return opened(name)
    return Device("cuda") if nvidia_driver() else HOST


def _on_matrices(config: Config, operator: ForwardOperator) -> bool:
    family = config.solver.family
    return family == "paper" or (family == "gauss-newton" and operator.has_matrices)


def _solving(config: Config, operator: ForwardOperator, inverts: bool) -> ForwardOperator:
    """As most of the run's solves take it: first-order steps allow the quickest discretisation."""
    materials = isinstance(operator.medium.parametrisation, Dispersion)
    exact = materials or (_on_matrices(config, operator) if inverts else operator.grid.ndim == 3)
    return operator if exact else operator.within(np.inf)


def _step_bytes(config: Config, operator: ForwardOperator) -> tuple[float, float]:
    """What a descent holds during its solves, and what its own step takes at most."""
    solver, medium, voxels = config.solver, operator.medium, float(operator.grid.size)
    if solver.family == "linear":
        return 0.0, 0.0
    if medium.vector or isinstance(medium.parametrisation, Dispersion):
        return 0.0, ROW_BYTES * row_count(operator.grid.size) * voxels
    step = (SUBSET_BYTES if operator.by_shots else NEWTON_BYTES) * part_count(config) * voxels
    return step / 2, step


def _need(
    config: Config, operator: ForwardOperator, inverts: bool, matrices: float, free: float
) -> float:
    """With batches as large as the `free` memory allows, but of one shot at least."""
    kept, step = _step_bytes(config, operator) if inverts else (0.0, 0.0)
    footprints = operator.footprints()
    # A simulation that is free of noise is solved in double precision.
    factor = 1 if inverts or config.noise.level or operator.by_shots else 2
    held = factor * sum(own.held for own in footprints)
    if inverts and _on_matrices(config, operator):
        held, kept, step = matrices, 0.0, 0.0
    room = (free - (held + kept) * operator.device.gpu) / factor
    sizes = (
        even_size(operator.shape[-1], own.batch(operator.device, free=room)) for own in footprints
    )
    batch = max(size * own.each for size, own in zip(sizes, footprints, strict=True))
    return held + max(step, kept + factor * batch)


def placed(
    config: Config, operator: ForwardOperator, name: str, inverts: bool, matrices: float
) -> Placement:
    """For an `operator` on the `candidate` for that name. Steps on matrices take `matrices` bytes.

    Raises InputError if the run does not fit on a device that was asked for by name.
    """
    operator, chosen = _solving(config, operator, inverts), name != "auto"
    device, effort = operator.device, operator.effort
    if effort is None:
        return Placement(reason="this scan's equation is solved on the processor alone")
    if not chosen:
        if effort / (1 if inverts and config.solver.family != "linear" else PASSES) < WORTH:
            return Placement(reason="the problem is too small to gain from a GPU")
        if reason := lack_of(device):
            return Placement(reason=reason)
    with device_errors():
        free = device.free_memory()
    need = _need(config, operator, inverts, matrices, free)
    if need <= free or not device.gpu:
        return Placement(device, need)
    lack = f"needs about {format_bytes(need)} on the GPU, but {format_bytes(free)} are free there"
    if not chosen:
        return Placement(reason=f"it {lack}")
    raise config.error(
        "grid.shape",
        f"{'inverting' if inverts else 'simulating'} on {config.grid.shape} {lack}; use a coarser "
        "grid, another GPU, or --device cpu",
    )
