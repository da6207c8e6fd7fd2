"""An inversion that writes a result file, and survives being killed."""

import contextlib
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dctmc_cli.errors import DctmcError, DeviceError, InputError, Interrupted
from dctmc_cli.files.checkpoint import read_checkpoint, store_checkpoint
from dctmc_cli.files.output import claimed, refuse_overwrite
from dctmc_cli.files.result import StoredResult
from dctmc_cli.files.result_file import checkpoint_path, store_result
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.priors.denoiser import Denoise
from dctmc_cli.runner.arguments import (
    ConfigLike,
    DataLike,
    ImageLike,
    as_bytes,
    as_data,
    as_options,
    check_functions,
    started,
)
from dctmc_cli.runner.cluster import pool_of
from dctmc_cli.runner.experiment.inversion import Inversion, Progress, Watch
from dctmc_cli.runner.experiment.recording import Row
from dctmc_cli.runner.result import Result, read_result
from dctmc_cli.runner.setup.budget import inversion_budget
from dctmc_cli.signals import interruptible, postponed
from dctmc_cli.text import PathLike, as_path

log = logging.getLogger(__name__)

#: By default, checkpoints are max(CHECKPOINT_SECONDS, VOXEL_SECONDS·voxels) apart. Writing one
#: takes about 0.35 µs a voxel, and so a twentieth of the run at most.
CHECKPOINT_SECONDS, VOXEL_SECONDS = 60.0, 7e-6


@dataclass(frozen=True)
class JobOptions:
    """How `invert_to_file` runs.

    Attributes:
        force, resume: Whether to replace the output, and to go on from its checkpoint.
        checkpoint_every: In seconds. By default 60, and more on a grid of over 200³ voxels.
        deadline: When to stop, on the clock of `time.time`.
        max_memory: In bytes.
        jobs, scheduler: Dask workers on this machine, or the address of a scheduler.
        worker_threads: The threads of each.
        device: auto, cpu, cuda, cuda:N or torch-cpu.
    """

    force: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    deadline: float | None = None
    max_memory: int | None = None
    jobs: int = 1
    scheduler: str | None = None
    worker_threads: int | None = None
    device: str = "auto"


def _same_run(inversion: Inversion, earlier: StoredResult, options: JobOptions) -> bool:
    if earlier.fingerprint == inversion.posed.fingerprint or options.force:
        return earlier.fingerprint == inversion.posed.fingerprint
    what = "data" if earlier.data.digest() != inversion.data.digest() else "settings"
    what += " or code" * (what == "settings" and inversion.config.solver.plugin is not None)
    raise InputError(
        f"{earlier.source}: was made from other {what}, so this run cannot resume it; choose "
        "another output, or add --force to start afresh"
    )


def _has_more_room(inversion: Inversion, earlier: Result) -> bool:
    """Whether that run failed where memory held it back, and this one is held back less."""
    if earlier.exit_code == 0:
        return False
    if earlier.memory_limit is None:
        return "--max-memory" in earlier.reason
    if inversion.budget.limit <= earlier.memory_limit:
        return False
    try:
        before = inversion_budget(
            inversion.config,
            inversion.data,
            inversion.problem.medium,
            earlier.memory_limit,
        )
    except InputError:
        return True
    return before.reach(inversion.grid) != inversion.budget.reach(inversion.grid)


def _pick_up(inversion: Inversion, output: Path, options: JobOptions) -> Result | None:
    """Load the checkpoint, if there is one to resume. Returns the result if it is finished."""
    checkpoint = checkpoint_path(output)
    if not options.resume:
        if checkpoint.exists() and not options.force:
            raise InputError(
                f"{checkpoint}: holds an unfinished run; add --resume to continue it, or --force "
                "to start afresh"
            )
        refuse_overwrite(output, options.force)
        return None
    if checkpoint.exists():
        unfinished, state, stage = read_checkpoint(checkpoint)
        if _same_run(inversion, unfinished, options):
            inversion.resume(unfinished, state, stage)
            log.info("resuming after iteration %d", unfinished.history["iteration"][-1])
    elif output.exists():
        earlier = read_result(output)
        if _same_run(inversion, earlier, options) and earlier.status != "interrupted":
            if not _has_more_room(inversion, earlier):
                log.info("%s is finished already", output)
                return earlier
            log.info("%s failed with less memory, and is run again", output)
    return None


def invert_to_file(
    config: ConfigLike,
    data: DataLike,
    output: PathLike,
    options: JobOptions | Mapping[str, Any] | None = None,
    *,
    start: ImageLike | None = None,
    progress: Progress | None = None,
    prior: Denoise | None = None,
    on_image: Watch | None = None,
) -> Result:
    """Invert, with checkpoints beside `output`.

    At the deadline this writes and returns an `interrupted` result. On a signal to stop it
    writes the same, and then raises `Interrupted`.

    Args:
        config: As for `invert`, and so are `data`, `start`, `progress`, `prior` and
            `on_image`. A run with a `prior` cannot be resumed.
        output: The result file.
        options: Whether to replace or resume it, the limits, and the workers.

    Raises:
        InputError: As `invert` does; or if the output exists, or is from other data or settings.
    """
    output, options = as_path("output", output), as_options(JobOptions, options)
    options = replace(options, max_memory=as_bytes(options.max_memory))
    check_functions(progress=progress, on_image=on_image)
    (config, first), data = started(config, start), as_data(data)
    if prior is not None and options.resume:
        raise InputError(
            "prior: does not work with resume, since a checkpoint cannot tell one function from "
            "another; give the earlier result as start"
        )
    # A GPU in this machine says nothing of a scheduler's workers.
    device = "cpu" if options.device == "auto" and options.scheduler else options.device
    inversion = Inversion(config, data, first, options.max_memory, prior, device)
    refuse_overwrite(output, True, [Path(data.source), Path(config.source), *config.files()])
    serial = config.solver.family in ("paper", "linear", "plug-in") or data.relative
    if (options.jobs > 1 or options.scheduler) and serial:
        flag = "--scheduler" if options.scheduler else "--jobs"
        method = "migration" if data.relative else config.solver.label
        raise InputError(f"{flag}: {method} runs in one process; use --threads")
    threads = options.worker_threads or (1 if options.scheduler else thread_count() // options.jobs)
    checkpoint = checkpoint_path(output)
    saved, interval = time.monotonic(), options.checkpoint_every
    if interval is None:
        interval = max(CHECKPOINT_SECONDS, VOXEL_SECONDS * inversion.grid.size)

    def snapshot() -> None:
        if (state := inversion.moment.state) is not None:
            result = replace(inversion.result(), status="interrupted")
            try:
                store_checkpoint(checkpoint, result, state, inversion.stage)
            except DctmcError as error:
                # The disk may have room again by the end; stopping now would lose more.
                log.warning("no checkpoint: %s", error)

    def after_step(row: Row) -> None:
        nonlocal saved
        if time.monotonic() - saved >= interval:
            snapshot()
            saved = time.monotonic()
        if progress:
            progress(row)
        if options.deadline is not None and time.time() >= options.deadline:
            raise Interrupted(None)

    # A signal that has waited for the last write raises `Interrupted` too.
    with claimed(output), interruptible():
        if (finished := _pick_up(inversion, output, options)) is not None:
            return finished
        try:
            with (
                pool_of(
                    options.jobs, options.scheduler, max(1, threads), inversion.plan.device
                ) as pool,
                interruptible(options.deadline),
            ):
                result = inversion.run(after_step, pool, on_image)
        except Interrupted as stop:
            with postponed():
                snapshot()
                reason = f"stopped by {stop}; continue with --resume"
                result = replace(inversion.best_so_far(), reason=reason)
                store_result(output, result)
            if stop.number is None:
                return result
            log.warning("%s holds the best image so far; continue with --resume", output)
            raise
        except DeviceError as error:
            with postponed():
                snapshot()
                reason = f"{error}; continue with --resume, and --device cpu if it fails again"
                store_result(output, replace(inversion.best_so_far(), reason=reason))
            raise DeviceError(f"{output} holds the best image so far: {reason}") from None
        with postponed():
            store_result(output, result)
            # Windows cannot remove a checkpoint that a viewer has open, and the run has succeeded.
            with contextlib.suppress(FileNotFoundError, PermissionError):
                checkpoint.unlink()
    return result
