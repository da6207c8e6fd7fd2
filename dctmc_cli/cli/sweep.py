"""`sweep`."""

import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.options import option
from dctmc_cli.cli.terminal import log, print_summary, print_table, shown, status_line
from dctmc_cli.flag_types import Parsed


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not int(match[1]) <= int(match[2]) > 0:
        raise ValueError(f"{text!r} is not a shard; give I/N, with I from 1 to N or from 0 to N-1")
    return int(match[1]), int(match[2])


@click.command()
@options.config
@options.output("The folder for the results and summary.csv.")
@option(
    "--data",
    type=options.PATH,
    multiple=True,
    help="Invert this data file instead of simulating; repeatable.",
)
@options.workers
@option("--shard", type=Parsed("I/N", _shard), default="1/1", help="Do every N-th run only.")
@options.job
@options.resources
@options.as_json
@options.quiet
def sweep(
    config_path: Path,
    overrides: tuple[str, ...],
    output: Path,
    data: tuple[Path, ...],
    jobs: int,
    scheduler: str | None,
    shard: tuple[int, int],
    start: Path | None,
    threads: int | None,
    dry_run: bool,
    as_json: bool,
    strict: bool,
    **job: Any,
) -> None:
    """Run every combination in the config's sweep section, on each data file.

    A sweep always resumes: finished runs are skipped. With --force, results that were made from
    other settings are replaced.

    \b
    Examples:
      dctmc sweep study.yaml -o study --jobs 2
      dctmc sweep one.yaml -o study --set 'sweep.target.contrast=[0.1, 0.5, 1]'
      dctmc sweep study.yaml -o study --plugin my_solver.py
      dctmc sweep study.yaml -o study --shard 3/10
      dctmc sweep grid.yaml -o scans --data monday.h5 --data tuesday.h5
    """
    from dctmc_cli import api
    from dctmc_cli.config.loading import read_document
    from dctmc_cli.config.sweep import as_text
    from dctmc_cli.runner.setup.model_files import with_start
    from dctmc_cli.runner.sweep.study import Sweep, SweepOptions, sweep_exit_code

    options.check_workers(jobs, scheduler)
    document, start = with_start(read_document(config_path).with_overrides(overrides), start)
    settings = SweepOptions(api.JobOptions(**job), jobs, scheduler, shard, threads, data, start)
    study = Sweep(document, output, settings)
    for path in data:
        api.read_data(path)
    if start is not None:
        api.read_result(start)
    if dry_run:
        files = [f"{point.name}.h5" for point in study.points]
        print_summary(
            {"runs": len(files), "files": files if as_json else "\n".join(files)}, as_json
        )
        return
    done = 0
    with status_line() as show:

        def report(row: dict[str, Any]) -> None:
            nonlocal done
            done += 1
            outcome = "skipped" if row["skipped"] else row["status"]
            show(f"[{done}/{len(study.points)}] {outcome} {row['file']}", not row["skipped"])
            if row["status"] in ("failed", "busy"):
                lines = f"{row['file']}: {row['reason']}", row.get("traceback")
                log.error("%s", "\n".join(filter(None, lines)))

        logging.getLogger("dctmc_cli.runner").setLevel(max(logging.WARNING, log.level))
        try:
            rows = study.run(report)
        finally:
            logging.getLogger("dctmc_cli.runner").setLevel(logging.NOTSET)
    counts = dict(Counter(row["status"] for row in rows))
    skipped = sum(row["skipped"] for row in rows)
    doubted = sum(bool(row.get("caveats")) for row in rows)
    if as_json:
        facts = {"summary": str(study.summary_path), "counts": counts, "skipped": skipped}
        print_summary(facts | {"with_caveats": doubted, "runs": rows}, True)
    else:
        figures = ["status", "misfit", "error", "eta_chi", "iterations", "seconds", "caveats"]
        cells = [
            [*map(as_text, row["values"].values()), *(shown(row.get(f)) for f in figures)]
            for row in rows
        ]
        print_table([*study.keys, *figures], cells)
        tally = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no runs"
        tally += f", {doubted} with caveats" * bool(doubted)
        click.echo(f"{tally} ({skipped} skipped as finished); see {study.summary_path}")
    click.get_current_context().exit(sweep_exit_code(rows, strict))
