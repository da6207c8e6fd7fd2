"""A real `dctmc` process that is stopped by a signal at a chosen step."""

import signal
import subprocess
import sys

#: The real command, which signals itself in the middle of the step after a given iteration.
VICTIM = """
import os, sys
from dctmc_cli.cli.main import main
from dctmc_cli.runner.experiment import inversion

iteration, number = int(sys.argv.pop(1)), int(sys.argv.pop(1))
row = inversion.history_row

def doomed(posed, index, *rest):
    if index == iteration + 1:
        os.kill(os.getpid(), number)
    return row(posed, index, *rest)

inversion.history_row = doomed
main()
"""


def kill(line, iteration, number):
    command = [sys.executable, "-c", VICTIM, str(iteration), str(int(number)), *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == (-number if number == signal.SIGKILL else 128 + number), done.stderr
    assert "Traceback" not in done.stderr
