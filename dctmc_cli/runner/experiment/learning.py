"""`dctmc learn`: from a scan's acquisition and example images to a prior's file."""

import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from dctmc_cli.config.schema import Config
from dctmc_cli.errors import DctmcError, DeviceError, InputError, Interrupted
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.output import claimed, refuse_overwrite
from dctmc_cli.files.prior_file import read_prior, store_prior
from dctmc_cli.files.result_file import checkpoint_path
from dctmc_cli.inverse.rough import fitted_noise
from dctmc_cli.learning.band import Band
from dctmc_cli.learning.examples import Examples
from dctmc_cli.learning.prior import LearnedPrior
from dctmc_cli.learning.record import record_of
from dctmc_cli.learning.training import Training, untrained, width_for
from dctmc_cli.numerics.device import Device, device_errors, lack_of
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.problem.problem import Problem
from dctmc_cli.runner.arguments import ConfigLike, DataLike, as_config, as_data, check_functions
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.inspection.describe import describe_prior
from dctmc_cli.runner.setup.example_images import as_examples
from dctmc_cli.runner.setup.learned import check_served, mismatch
from dctmc_cli.runner.setup.placement import candidate, checked_name
from dctmc_cli.runner.setup.posing import pose
from dctmc_cli.signals import interruptible, postponed
from dctmc_cli.text import PathLike, as_path

log = logging.getLogger(__name__)

#: The held-out examples get TRIAL_SHARE of all the learning's time, but at most TRIAL_SECONDS.
TRIAL_SHARE, TRIAL_SECONDS = 0.1, 120
#: Two scans have about the same noise if it differs by under this factor.
SAME_NOISE = 1.5
#: In sizing the network, a GPU counts as GPU_CORES cores.
GPU_CORES = 30

Progress = Callable[[dict[str, Any]], None]


def _device(name: str) -> Device:
    """PyTorch does the learning on the processor too."""
    processor = Device("torch-cpu")
    if lack := lack_of(processor):
        raise InputError(f"learning: {lack}")
    device = candidate(name)
    return processor if device.host or lack_of(device) else device


def _scan(config: Config, data: Dataset) -> Problem:
    """As the default solver has it. The config may already name the prior that is to be made."""
    solver = config.solver.model_copy(update={"method": "dctmc", "variant": "fast", "prior": None})
    problem = pose(config.model_copy(update={"solver": solver}), data).problem
    check_served(config, problem)
    return problem


def _band(problem: Problem, data: Dataset) -> Band:
    """With the noise that the data show, or else that of a rough fit."""
    if not data.uncalibrated:
        used = UsedData.of(data, problem.plan)
        problem = used.posed_in(problem)
        if problem.has_matrices:
            problem = replace(used, noise_law=fitted_noise(problem)).posed_in(problem)
    return Band.of(problem, [frequency.level for frequency in problem.frequencies])


def _other_noise(theirs: Band, ours: Band) -> str | None:
    if ours.noise / SAME_NOISE < theirs.noise < ours.noise * SAME_NOISE:
        return None
    return f"was learned for a noise of {theirs.noise:.2g}, and not {ours.noise:.2g}"


def _earlier(
    output: Path, examples: Examples, problem: Problem, data: Dataset, force: bool, resume: bool
) -> LearnedPrior | None:
    """The prior to go on from, if there is one to `resume`."""
    checkpoint = checkpoint_path(output)
    if not resume:
        if checkpoint.exists() and not force:
            raise InputError(
                f"{checkpoint}: holds unfinished learning; add --resume to continue it, or --force "
                "to start afresh"
            )
        refuse_overwrite(output, force)
        return None
    if (path := next(filter(Path.exists, (checkpoint, output)), None)) is None:
        return None
    prior = read_prior(path)
    other = prior.examples_digest != examples.digest() and "was learned from other examples"
    reason = other or mismatch(prior, problem) or _other_noise(prior.band, _band(problem, data))
    if reason and not force:
        raise InputError(f"{path}: {reason}; choose another output, or add --force to start afresh")
    return None if reason else prior


def _better(first: LearnedPrior, last: LearnedPrior) -> LearnedPrior:
    """Learning further begins at the full rate again, and a short time does not make up for that.

    The two may have been tried on more or fewer examples, so total variation is the yardstick.
    """
    before, after = first.record, last.record
    if before is None or after is None or last.steps == first.steps:
        return last
    if after.error * before.variation_error <= before.error * after.variation_error:
        return last
    log.warning("learning further has made it worse, so it is kept as it was; give more time")
    return first


def _trained(
    training: Training,
    end: float,
    save: Callable[[LearnedPrior], None],
    every: float,
    progress: Progress | None,
) -> LearnedPrior:
    """After steps that take the rest of the schedule, until the `end` on `time.monotonic`."""
    began = saved = time.monotonic()
    try:
        while (now := time.monotonic()) < end:
            # A signal must not leave half of the weights changed.
            with postponed():
                training.step((now - began) / (end - began), now - began)
            if now - saved >= every:
                saved = time.monotonic()
                save(training.prior())
            if progress:
                progress(
                    {"steps": training.steps, "seconds_left": end - now, "error": training.error}
                )
    finally:
        with postponed():
            save(training.prior())
    return replace(training.prior(), progress=1.0)


def learn(
    config: ConfigLike,
    data: DataLike,
    examples: PathLike | ArrayLike,
    output: PathLike,
    *,
    time_limit: float = 600.0,
    device: str = "auto",
    force: bool = False,
    resume: bool = False,
    checkpoint_every: float = 60.0,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Learn a prior from example images, and write it to a file that `solver.prior` can name.

    It takes PyTorch. On a signal to stop, it writes a checkpoint and raises `Interrupted`.

    Args:
        config: Gives the grid.
        data: Any scan with the acquisition and about the noise that the prior is for.
        examples: χ (count, x, y, …) on that grid, a file that holds it, or a set.
        output: The prior's file.
        time_limit: In seconds. The learning takes all of it.
        device: auto, cpu, cuda, cuda:N or torch-cpu.
        force, resume: Whether to replace the output; and to go on from its checkpoint, or else to
            learn further from the output itself.
        checkpoint_every: In seconds.
        progress: Is called after each step, with its `steps`, `seconds_left` and `error`.

    Returns:
        What `dctmc info` says of the prior, with its errors on the examples that were held out.

    Raises:
        InputError: If the examples do not suit the grid, no learned prior serves such a scan, the
            output exists, or PyTorch is missing.
    """
    began, path = time.monotonic(), as_path("output", output)
    config, data = as_config(config), as_data(data)
    for name, seconds in (("time_limit", time_limit), ("checkpoint_every", checkpoint_every)):
        if not (isinstance(seconds, Real) and 0 <= seconds < math.inf):
            raise InputError(f"{name}: {seconds!r} is no duration; give seconds")
    check_functions(progress=progress)
    checked_name(device)
    problem = _scan(config, data)
    images, checkpoint = as_examples(examples, problem), checkpoint_path(path)
    files = [Path(examples)] if isinstance(examples, str | os.PathLike) else []
    refuse_overwrite(path, True, [Path(data.source), Path(config.source), *files])

    def save(prior: LearnedPrior) -> None:
        try:
            store_prior(checkpoint, prior, config.resolved())
        except DctmcError as error:
            log.warning("no checkpoint: %s", error)

    with claimed(path):
        first, place = _earlier(path, images, problem, data, force, resume), _device(device)
        effort = time_limit * (GPU_CORES if place.gpu else thread_count())
        first = first or untrained(images, problem.grid, _band(problem, data), width_for(effort))
        prior = replace(first, progress=first.progress % 1)
        if prior.inner.sum() in (0, prior.used.sum()):
            raise InputError(
                f"{data.source}: measures next to nothing of the examples above its noise; check "
                "solver.noise_level, and the grid's unit"
            )
        # The error bars and the test rest on the trial, so a short limit does not cut it short.
        trial = min(TRIAL_SHARE * (prior.seconds + time_limit), TRIAL_SECONDS)
        last_step = began + time_limit - min(trial, time_limit / 2)
        try:
            with interruptible(), device_errors():
                training = Training(images, prior, place, effort)
                prior = _trained(training, last_step, save, checkpoint_every, progress)
                end = time.monotonic() + trial
                record = record_of(prior, images, place, lambda: time.monotonic() < end)
        except (Interrupted, DeviceError):
            log.warning("%s holds the learning so far; continue with --resume", checkpoint)
            raise
        with interruptible(), postponed():
            prior = _better(first, replace(prior, record=record))
            store_prior(path, prior, config.resolved())
            checkpoint.unlink(missing_ok=True)
    if prior.record and not prior.record.gains:
        log.warning(
            "on the examples that were held out, the prior does no better than total variation, "
            "and so no run will use it; learn for longer with --resume, or from more examples"
        )
    return describe_prior(prior)
