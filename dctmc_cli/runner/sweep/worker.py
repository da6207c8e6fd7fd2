"""A sweep's worker process: a task a line on standard input, its row on standard output."""

import logging
import os
import queue
import signal
import sys
import threading

from dctmc_cli.errors import Interrupted
from dctmc_cli.memory import keep_freed_memory
from dctmc_cli.runner.sweep.task import run_task
from dctmc_cli.signals import interruptible


def _listen(tasks: "queue.SimpleQueue[str]") -> None:
    # Unbuffered, because Python cannot shut down while a thread holds sys.stdin's buffer.
    with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as pipe:
        for line in pipe:
            tasks.put(line.decode())
    # The sweep has ended or been killed: save the run in hand, and leave no orphan behind.
    # The signal is raised, since on Windows `os.kill` ends a process without running its handler.
    signal.raise_signal(signal.SIGTERM)


def main() -> None:
    keep_freed_memory()
    logging.basicConfig(format="warning: %(message)s", level=int(sys.argv[1]))
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()
    # Only rows may reach the sweep, whatever a plug-in or a library that it calls may print.
    rows = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        with interruptible():
            threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
            while True:
                try:
                    task = tasks.get(timeout=0.1)
                except queue.Empty:
                    continue
                print(run_task(task), file=rows, flush=True)
    except (Interrupted, BrokenPipeError):
        os._exit(0)


if __name__ == "__main__":
    main()
