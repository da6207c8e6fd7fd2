"""The command group, and the one place where failures become exit codes."""

import atexit
import gc
import io
import os
import sys
from typing import Any

import click

from dctmc_cli import __version__
from dctmc_cli.cli import compute, convert, importing, inspect, learn, plot, report, sweep, table
from dctmc_cli.cli.groups import Group
from dctmc_cli.cli.options import limit_threads
from dctmc_cli.cli.terminal import forgiving
from dctmc_cli.errors import DctmcError, InputError, Interrupted
from dctmc_cli.memory import keep_freed_memory
from dctmc_cli.signals import interruptible

_MEMORY_CURES = {
    "import": "keep fewer frequencies with --at or --band, or crop the images",
    **dict.fromkeys(
        ("simulate", "invert", "run", "sweep"), "give a lower --max-memory, or a smaller grid"
    ),
}


class _Group(Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with interruptible():
                return super().invoke(ctx)
        except InputError as error:
            message, code = f"error: {error}", 2
        except DctmcError as error:
            message, code = f"error: {error}", 1
        except MemoryError:
            cure = _MEMORY_CURES.get(
                ctx.invoked_subcommand or "", "free some, or use a larger machine"
            )
            message, code = f"error: out of memory; {cure}", 1
        except BrokenPipeError:
            raise
        except OSError as error:
            message, code = f"error: {error}", 1
        except ValueError as error:
            # Named, not imported: NumPy must not load before the flags have set its threads.
            if type(error).__name__ != "LinAlgError":
                raise
            message = f"error: a matrix could not be factorized ({error}); check the units"
            code = 1
        except Interrupted as stop:
            message, code = f"stopped by {stop}", 128 + stop.number if stop.number else 3
        click.echo(message, err=True)
        ctx.exit(code)


@click.group("dctmc", cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dctmc")
def dctmc() -> None:
    """Images of wave speed, permittivity or refractive index, from scans with waves.

    The methods are full-waveform inversion and data-compatible T-matrix completion.

    \b
    Examples:
      dctmc example ring ring && sh ring/run.sh
      dctmc init experiment.yaml && dctmc run experiment.yaml -o out

    \b
    With a scan of your own (info suggests the flags of import):
      dctmc info scan.mat
      dctmc import scan.mat -o data.h5 --wave-speed 1500
      dctmc init grid.yaml --data data.h5
      dctmc invert grid.yaml --data data.h5 -o result.h5
      dctmc plot slices result.h5 -o slices.png

    \b
    Exit codes:
      0      done
      2      bad input; nothing was computed
      3      a result was written, but it is probably wrong or is unfinished
             (or, with --strict, has a caveat)
      1      anything else
      128+n  stopped by signal n
    """


for _command in (
    inspect.init,
    inspect.example,
    compute.simulate,
    compute.invert,
    compute.run,
    learn.learn,
    sweep.sweep,
    table.table,
    plot.plot,
    report.report,
    importing.import_,
    convert.export,
    convert.difference,
    inspect.info,
    inspect.measure,
    inspect.schema,
    inspect.completion,
):
    dctmc.add_command(_command)


def main() -> None:
    # NumPy and SciPy each bring an OpenBLAS whose idle threads spin, slowing the other's.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # Collecting the libraries' objects as Python ends would add half a second to every command.
    atexit.register(gc.freeze)
    # Nor are they searched for garbage again and again while the libraries load.
    gc.set_threshold(20_000, 10, 100)
    keep_freed_memory()
    limit_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.stderr = forgiving(sys.stderr)
    dctmc(prog_name="dctmc")
