"""Many scenes of a random family, simulated side by side for one acquisition."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import numpy as np

from dctmc_cli.appraisal.caveats import coarse_grid, warn_of
from dctmc_cli.config.schema import Config
from dctmc_cli.errors import DctmcError, InputError
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.sets import SceneSet
from dctmc_cli.memory import check_declared_size, keep_freed_memory
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.threads import set_thread_count, thread_count
from dctmc_cli.runner.experiment.simulation import Experiment, prepare, scanned
from dctmc_cli.runner.setup.images import build_target

#: A worker takes about START_SECONDS to load, so it must have at least that much to do.
START_SECONDS = 1.5
#: A worker is handed scenes for about BATCH_SECONDS at a time.
BATCH_SECONDS = 0.2

#: Each scene's χ and Φ, by its number.
Batch = dict[int, tuple[Array, Array]]


class Scenes:
    """Scene n is the config's own, with n added to `target.seed` and to `noise.seed`."""

    def __init__(self, config: Config, count: int, max_memory: int | None = None) -> None:
        if config.target is None or config.target.kind != "random":
            raise config.error(
                "target.kind",
                "--count needs a random target, such as {kind: random, family: cylinders}",
            )
        self.config, self.target = config, config.target
        self.seeds = (config.target.seed or 0) + np.arange(count)
        self.experiment = prepare(config, max_memory)
        entries = config.grid.build().size + int(np.prod(self.experiment.operator.shape))
        check_declared_size(f"--count: {count:,} scenes", count * entries, cure="make several sets")
        # A stack with too few images is refused before any work.
        self._scene(count - 1)

    def _scene(self, number: int) -> tuple[Config, Experiment]:
        config, own = self.config, self.experiment
        target = self.target.model_copy(update={"seed": int(self.seeds[0]) + number})
        noise = config.noise.model_copy(update={"seed": config.noise.seed + number})
        config = config.model_copy(update={"target": target, "noise": noise})
        try:
            truth = build_target(config, own.operator.grid, own.medium, own.survey, own.wavenumbers)
        except InputError as error:
            raise InputError(f"{error} (scene {number} of --count)") from None
        return config, replace(own, truth=truth)

    def data(self, number: int) -> Dataset:
        return scanned(*self._scene(number))

    def batch(self, numbers: range) -> Batch:
        found = zip(numbers, map(self.data, numbers), strict=True)
        return {number: (data.truth.chi, data.scattered) for number, data in found if data.truth}

    def _batches(self, numbers: range, seconds: float) -> Generator[Batch, None, None]:
        """Of scenes that each take about those `seconds`, in any order."""
        size, threads, budget = (
            int(BATCH_SECONDS / seconds) + 1,
            thread_count(),
            self.experiment.budget,
        )
        batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        limits = len(batches), budget.limit / budget.most, seconds * len(numbers) / START_SECONDS
        if (processes := int(min(threads, *limits))) < 2:
            yield from map(self.batch, batches)
            return
        # A fork would copy the locks of this process's threads.
        context, share = multiprocessing.get_context("spawn"), threads // processes
        pool = ProcessPoolExecutor(processes - 1, context, _serve, (self, share))
        try:
            set_thread_count(share)
            # The workers take batches from the front, and this process takes them from the back.
            waiting = deque((pool.submit(_batch, batch), batch) for batch in batches)
            while waiting:
                if not waiting[0][0].done() and waiting[-1][0].cancel():
                    yield self.batch(waiting.pop()[1])
                else:
                    yield waiting.popleft()[0].result()
        except BrokenProcessPool:
            raise DctmcError("a worker died; it may need more memory, so lower --threads") from None
        finally:
            set_thread_count(threads)
            pool.shutdown(cancel_futures=True)

    def simulated(self, progress: Callable[[int], None]) -> SceneSet:
        """The result does not depend on the workers. `progress` is told how many are done."""
        warn_of(coarse_grid(self.experiment.operator, self.experiment.truth.chi))
        first, numbers = self.data(0), range(len(self.seeds))
        assert first.truth is not None
        # The first scene has loaded the code, and the second shows how long one takes.
        began = time.process_time()
        found = {0: (first.truth.chi, first.scattered)} | self.batch(numbers[1:2])
        seconds = max(time.process_time() - began, 1e-3)
        with contextlib.closing(self._batches(numbers[2:], seconds)) as batches:
            for batch in batches:
                found |= batch
                progress(len(found))
        chi, scattered = (np.array([found[number][part] for number in numbers]) for part in (0, 1))
        return SceneSet(first, self.seeds, chi, scattered)


_served: list[Scenes] = []


def _serve(scenes: Scenes, threads: int) -> None:
    """Set a worker up. It leaves warnings and Ctrl+C to its parent, and ends with that."""
    _served.append(scenes)
    keep_freed_memory()
    set_thread_count(threads)
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def outlive_nobody() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()


def _batch(numbers: range) -> Batch:
    return _served[0].batch(numbers)
