"""What the user sees: progress and logs on standard error, results on standard output."""

import contextlib
import io
import json
import logging
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import click

from dctmc_cli.text import plan_lines
from dctmc_cli.units import fitting_unit

log = logging.getLogger("dctmc_cli")

#: Off a terminal, a line is logged for each new stage, and otherwise at most this often.
LOG_SECONDS = 2.0
#: Of a list of more numbers than this, people are shown the range. JSON has them all.
MOST_NUMBERS = 8


class _Lossy(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content) or len(content)
        except OSError:
            return len(content)


def forgiving(stream: Any) -> Any:
    """Standard error that drops what it cannot write.

    A closed pipe or a full log file must not end the computation, nor change its exit code.
    """
    if stream is None:
        return open(os.devnull, "w")
    # A Windows console has a raw stream of its own kind, and is never full.
    buffer = getattr(stream, "buffer", None)
    if not isinstance(getattr(buffer, "raw", buffer), io.FileIO):
        return stream
    raw = _Lossy(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(
        io.BufferedWriter(raw), stream.encoding, "backslashreplace", line_buffering=True
    )


class _Handler(logging.Handler):
    """Says each warning once, and writes to whatever standard error is at the time."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message in self.warned:
                return
            self.warned.add(message)
            message = f"warning: {message}"
        print(message, file=sys.stderr, flush=True)


def start_logging(quiet: bool) -> None:
    log.handlers = [_Handler()]
    log.setLevel(logging.ERROR if quiet else logging.INFO)
    log.propagate = False


@contextlib.contextmanager
def status_line() -> Iterator[Callable[[str, bool], None]]:
    """show(text, important): a live line on a terminal, and plain log lines elsewhere."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = (
            SpinnerColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as live:
            task = live.add_task("starting", total=None)
            yield lambda text, important: live.update(task, description=text)
        return
    last = -math.inf

    def show(text: str, important: bool) -> None:
        nonlocal last
        if important or time.monotonic() - last >= LOG_SECONDS:
            log.info("%s", text)
            last = time.monotonic()

    yield show


@contextlib.contextmanager
def inversion_progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    stage = None
    with status_line() as show:

        def report(row: dict[str, Any]) -> None:
            nonlocal stage
            text = "{stage:<10} iteration {iteration:<4} misfit {misfit:<9.3g}"
            text += " active voxels {active_voxels}"
            show(text.format(**row), row["stage"] != stage)
            stage = row["stage"]

        yield report


def shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, dict) and value.keys() == {"code", "message"}:
        return str(value["code"])
    if isinstance(value, dict) and "optimiser" in value:
        return "\n".join(plan_lines(value))
    if isinstance(value, dict):
        return "\n".join(f"{key}  {item}" for key, item in value.items())
    if isinstance(value, list):
        if len(value) > MOST_NUMBERS and all(isinstance(item, float) for item in value):
            return f"{shown(min(value))} to {shown(max(value))} ({len(value)} values)"
        return ", ".join(map(shown, value))
    return "" if value is None else str(value)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_summary(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(_finite(facts), indent=2))
        return
    facts = facts | {
        key: "none" for key in ("caveats", "corrections", "instrument") if facts.get(key) == []
    }
    if widths := facts.get("resolution"):
        factor, unit = fitting_unit(max(widths), facts.get("length_unit"))
        text = " × ".join(f"{factor * width:.3g}" for width in widths)
        facts = facts | {"resolution": f"{text} {unit or ''}".strip()}
    lines = {
        key: shown(value) for key, value in facts.items() if value is not None and key != "config"
    }
    width = max(map(len, lines))
    for key, text in lines.items():
        click.echo(f"{key:<{width}}  " + re.sub(r"\n *", "\n" + " " * (width + 2), text))


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """Plain columns: never wrapped or cut, so that the table can be read by a script too."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for cells in (header, *rows):
        click.echo(
            "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip()
        )
