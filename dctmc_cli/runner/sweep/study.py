"""A sweep: one result for each combination of values, and a table of them all."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from dctmc_cli.config.fields import name
from dctmc_cli.config.loading import Document
from dctmc_cli.config.plugins import files_in_use
from dctmc_cli.config.solver import named_plugin
from dctmc_cli.config.sweep import DATA, SweepPoint, labelled, sweep_axes, sweep_points, swept_keys
from dctmc_cli.errors import InputError, blaming
from dctmc_cli.files.output import claimed, replace_content
from dctmc_cli.files.result import EXIT_CODES
from dctmc_cli.files.tables import csv_bytes
from dctmc_cli.memory import available_memory
from dctmc_cli.numerics.threads import thread_count
from dctmc_cli.runner.experiment.job import JobOptions
from dctmc_cli.runner.sweep import pools
from dctmc_cli.runner.sweep.task import failure, pending
from dctmc_cli.signals import postponed
from dctmc_cli.studies.scores import SCORES

FIGURES = (
    "misfit",
    "eta_chi",
    "eta_phi",
    "iterations",
    "seconds",
    "active_voxels",
    "wrongly_pruned",
    *SCORES,
)

Row = dict[str, Any]


@dataclass(frozen=True)
class SweepOptions:
    """`shard` (i, n) takes every n-th run, from the i-th.

    The `data` files replace the simulations, and each gets every combination of values.
    """

    job: JobOptions = field(default_factory=JobOptions)
    jobs: int = 1
    scheduler: str | None = None
    shard: tuple[int, int] = (1, 1)
    threads: int | None = None
    data: tuple[Path, ...] = ()
    start: Path | None = None


class Sweep:
    """The runs of this shard. A config that is wrong in every run is refused at once, and so
    is one that names an unknown method or prior in any."""

    def __init__(self, document: Document, folder: Path, options: SweepOptions) -> None:
        self.data = labelled(options.data)
        self.axes = sweep_axes(document, list(self.data))
        self.keys = swept_keys(self.axes)
        self.document = replace(document, values=document.values | {"sweep": None})
        self.folder = folder.absolute()
        self.options = options
        index, count = options.shard
        points = list(sweep_points(self.axes))
        self._refuse_unknown_names()
        self._refuse_if_hopeless(points)
        self.points = points[(index - 1) % count :: count]
        self.summary_path = folder / (
            "summary.csv" if count == 1 else f"summary-{index}-of-{count}.csv"
        )

    def _refuse_unknown_names(self) -> None:
        for point in sweep_points(
            {axis: own for axis, own in self.axes.items() if "solver" in axis}
        ):
            document = point.applied_to(self.document)
            section = document.values.get("solver")
            for key in ("method", "prior") if isinstance(section, dict) else ():
                if isinstance(stated := name((section or {}).get(key)), str):
                    with blaming(f"{document.where(('solver', key))}: solver.{key}"):
                        named_plugin(key, stated)

    def _refuse_if_hopeless(self, points: list[SweepPoint]) -> None:
        errors = []
        for point in points[:: len(points) // 500 + 1]:
            try:
                point.applied_to(self.document).check()
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _task(self, point: SweepPoint) -> str:
        options, job, threads = self.options, self.options.job, self.options.threads
        if options.scheduler is None and options.jobs > 1:
            threads = max(1, (threads or thread_count()) // options.jobs)
            job = replace(job, max_memory=(job.max_memory or available_memory()) // options.jobs)
        config = point.applied_to(self.document).check().restated()
        label = point.values.get(DATA, next(iter(self.data), None))
        task = {
            "config": config,
            "source": self.document.source,
            "output": str(self.folder / f"{point.name}.h5"),
            "data": label and str(self.data[label]),
            "start": options.start and str(options.start.absolute()),
            "options": asdict(job),
            "threads": threads,
            "plugins": files_in_use(),
        }
        return json.dumps(task)

    def run(self, report: Callable[[Row], None] | None = None) -> list[Row]:
        """Run what is not finished, and write the summary, even if interrupted."""
        options, rows = self.options, {}

        def record(number: int, outcome: Row) -> None:
            rows[number] = self._row(number, outcome)
            if report:
                report(rows[number])

        def tasks() -> Iterator[tuple[int, str]]:
            for number, point in enumerate(self.points):
                if options.job.deadline is not None and time.time() >= options.job.deadline:
                    return
                try:
                    yield number, self._task(point)
                except InputError as error:
                    record(number, failure(str(error)))

        if options.scheduler is not None:
            pool = pools.on_cluster(tasks(), options.scheduler, options.job.deadline)
        elif options.jobs > 1:
            pool = pools.in_workers(tasks(), min(options.jobs, len(self.points)))
        else:
            pool = pools.in_process(tasks())
        with claimed(self.summary_path):
            try:
                with contextlib.closing(pool):
                    for number, outcome in pool:
                        record(number, json.loads(outcome))
            finally:
                table = [rows.get(n) or self._row(n, pending()) for n in range(len(self.points))]
                if rows or not self.points:
                    with postponed():
                        replace_content(self.summary_path, self._csv(table))
        return table

    def _row(self, number: int, outcome: Row) -> Row:
        point = self.points[number]
        return {"file": f"{point.name}.h5", "values": point.values} | outcome

    def _csv(self, rows: list[Row]) -> bytes:
        lines: list[list[Any]] = [
            ["file", *self.keys, "status", *FIGURES, "reason", "caveats", "caveat_codes"]
        ]
        for row in rows:
            figures = [row.get(figure) for figure in FIGURES]
            cells = [row["file"], *row["values"].values(), row["status"], *figures, row["reason"]]
            codes = [caveat["code"] for caveat in row.get("caveats", [])]
            lines.append([*cells, len(codes), " ".join(codes)])
        return csv_bytes(lines)


def sweep_exit_code(rows: list[Row], strict: bool = False) -> int:
    """1 if any run failed, else 3 if any is unfinished or does not explain its data, else 0."""
    codes = {(EXIT_CODES | {"pending": 3}).get(row["status"], 1) for row in rows}
    codes |= {3 for row in rows if strict and row.get("caveats")}
    return 1 if 1 in codes else max(codes, default=0)
