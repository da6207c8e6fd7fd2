"""One run of a sweep. Tasks and their rows are JSON text, so any kind of worker can carry them."""

import hashlib
import json
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from dctmc_cli.config.loading import Document
from dctmc_cli.config.plugins import use_files
from dctmc_cli.config.schema import Config
from dctmc_cli.errors import DctmcError, Interrupted
from dctmc_cli.files.data_file import read_data, store_data
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.output import OutputBusyError, claimed
from dctmc_cli.numerics.threads import set_thread_count
from dctmc_cli.plugins.plugin import PluginError
from dctmc_cli.runner.experiment.job import JobOptions, invert_to_file
from dctmc_cli.runner.experiment.simulation import data_settings, simulate
from dctmc_cli.runner.result import read_result
from dctmc_cli.signals import interruptible
from dctmc_cli.studies.scores import scores_of
from dctmc_cli.text import read_bytes


def _shared_data(config: Config, folder: Path, options: JobOptions) -> Dataset:
    """The data of this config, simulated by whichever run asks for them first."""
    digest = hashlib.sha256(json.dumps(data_settings(config.resolved()), sort_keys=True).encode())
    for name in config.target.files() if config.target else []:
        digest.update(read_bytes(Path(name), 2**40))
    path = folder / "data" / f"{digest.hexdigest()[:16]}.h5"
    if not path.exists():
        with claimed(path, options.deadline or math.inf):
            if not path.exists():
                with interruptible(options.deadline):
                    data = simulate(config, max_memory=options.max_memory)
                store_data(path, data)
    return read_data(path)


def _run(task: dict[str, Any]) -> dict[str, Any]:
    options = JobOptions(**task["options"])
    use_files(task["plugins"])
    config = Document(task["config"], task["source"]).check()
    output = Path(task["output"])
    if task["threads"]:
        set_thread_count(task["threads"])
    data = read_data(task["data"]) if task["data"] else _shared_data(config, output.parent, options)
    start = read_result(task["start"]) if task["start"] else None
    before = output.stat() if output.exists() else None
    result = invert_to_file(config, data, output, replace(options, resume=True), start=start)
    after = output.stat()
    untouched = before is not None and (before.st_ino, before.st_mtime_ns) == (
        after.st_ino,
        after.st_mtime_ns,
    )
    return result.summary() | scores_of(result) | {"skipped": untouched}


def failure(reason: str, status: str = "failed") -> dict[str, Any]:
    return {"status": status, "reason": " ".join(reason.split()), "skipped": False}


def pending() -> dict[str, Any]:
    return failure("not finished; run the sweep again", "pending")


def run_task(task: str) -> str:
    """Run or resume a task, and give its row of the summary. A failure is a row too."""
    own = json.loads(task)
    deadline = own["options"]["deadline"] or math.inf
    try:
        row = _run(own) if time.time() < deadline else pending()
    except OutputBusyError as error:
        row = failure(str(error), "busy" if time.time() < deadline else "pending")
    except Interrupted as stop:
        if stop.number is not None:
            raise
        row = pending()
    except PluginError as error:
        row = failure(error.summary) | {"traceback": error.trace}
    except DctmcError as error:
        row = failure(str(error))
    except Exception as error:
        row = failure(f"{type(error).__name__}: {error}")
    return json.dumps(row)
