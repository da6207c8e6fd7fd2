"""`plot` and its kinds of figure."""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dctmc_cli.cli import options
from dctmc_cli.cli.groups import Group
from dctmc_cli.cli.options import option
from dctmc_cli.errors import InputError
from dctmc_cli.files.output import new_output
from dctmc_cli.flag_types import Names, Parsed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dctmc_cli.files.result import StoredResult
    from dctmc_cli.plotting.view import View

#: More panels or curves than this make a figure that nobody can read.
MOST_FILES = 100
#: Each side of a figure is from SHORTEST_SIDE to LONGEST_SIDE inches long.
SHORTEST_SIDE, LONGEST_SIDE = 1.0, 40.0
_INCHES = {"cm": 1 / 2.54, "mm": 1 / 25.4, "in": 1.0}


def _inches(text: str) -> float:
    found = re.fullmatch(r"\s*(\d*\.?\d+)\s*(cm|mm|in)\s*", text.lower())
    inches = float(found[1]) * _INCHES[found[2]] if found else 0.0
    if not SHORTEST_SIDE <= inches <= LONGEST_SIDE:
        raise ValueError(f"{text!r} is not a size from 2.6cm to 100cm; give one as in 8.6cm")
    return inches


def _panels(text: str) -> tuple[str, ...]:
    names = [word.strip().lower().replace("-", "_") for word in text.split(",")]
    if not set(names) <= {"eta_chi", "eta_phi", "misfit"}:
        raise ValueError(f"{text!r} is not a list of eta-chi, eta-phi and misfit")
    return tuple(dict.fromkeys(names))


def _ordered(flag: str, limits: tuple[float, float] | None) -> None:
    if limits and not -math.inf < limits[0] < limits[1] < math.inf:
        raise InputError(f"{flag}: give two finite numbers, the lower first")


def _at_most(most: int, count: int) -> None:
    if count > most:
        raise InputError(f"this figure takes at most {most} file(s), not {count}; give fewer")


_SIZE = Parsed("size", _inches)


@click.group(cls=Group)
def plot() -> None:
    """Draw a figure, as PNG, PDF or SVG.

    \b
    Examples:
      dctmc plot slices result.h5 -o slices.png --quantity permittivity
      dctmc plot convergence a.h5 b.h5 -o figure.pdf --width 8.6cm --panels eta-chi,eta-phi
      dctmc plot compare study -o compare.png
      dctmc plot metric study --x target.contrast --y error -o error.pdf --width 8.6cm
      dctmc plot geometry experiment.yaml -o geometry.svg
    """


def _figure(metavar: str) -> Callable[[Callable[..., "Figure"]], click.Command]:
    """Make a command of a function that turns files into a figure; "..." allows several.

    A figure of a STUDY chooses among its runs, and so takes any number.
    """

    def register(draw: Callable[..., "Figure"]) -> click.Command:
        @functools.wraps(draw)
        def command(
            paths: tuple[Path, ...], output: Path | None, force: bool, **flags: Any
        ) -> None:
            from dctmc_cli.plotting.canvas import check_format, save
            from dctmc_cli.plotting.layout import Layout, drawing

            layout = Layout(*(flags.pop(key) for key in ("width", "height", "style")))
            output = output or Path(f"{paths[0].absolute().stem}-{draw.__name__}.png")
            check_format(output)
            if metavar != "STUDY...":
                _at_most(MOST_FILES if metavar.endswith("...") else 1, len(paths))
            with new_output(output, force, paths), drawing(layout):
                save(draw(paths, **flags), output)
            click.echo(output)

        return options.stacked(
            plot.command(),
            click.argument("paths", metavar=metavar, type=options.PATH, nargs=-1, required=True),
            options.output(
                "The figure: .png, .pdf or .svg; by default NAME-KIND.png, here.", False
            ),
            option("--title", help="The figure's title."),
            option("--width", type=_SIZE, help="Such as 8.6cm, 86mm or 3.4in."),
            option("--height", type=_SIZE, help="By default it follows from the width."),
            option("--style", metavar="STYLE", help="A Matplotlib style, or its name."),
            options.quiet,
        )(command)

    return register


_labels = option("--label", "labels", multiple=True, help="A name for each result, in order.")
_data = option("--data", type=options.PATH, help="The data file, if FILE gives only the grid.")
_slices = option(
    "--slice", "layers", type=int, multiple=True, help="A z-index to show; repeatable."
)
_view_flags = options.stacked(
    options.quantity,
    option("--range", "limits", type=(float, float), metavar="LOW HIGH", help="The colour range."),
    _slices,
)


def _results(paths: tuple[Path, ...], labels: tuple[str, ...]) -> list["StoredResult"]:
    from dctmc_cli.runner.result import read_result

    if labels and len(labels) != len(paths):
        raise InputError(f"--label: give one for each of the {len(paths)} results, or none")
    return [read_result(path) for path in paths]


def _view(**flags: Any) -> "View":
    from dctmc_cli.plotting.view import View

    _ordered("--range", flags.get("limits"))
    return View(**flags)


@_figure("RESULT...")
@_view_flags
@_labels
def slices(
    paths: tuple[Path, ...], labels: tuple[str, ...], at: float | None, **flags: Any
) -> "Figure":
    """The reconstruction, beside its uncertainty, start, truth and error."""
    from dctmc_cli.plotting.slices import slices_figure

    results = [result.at(at) for result in _results(paths, labels)]
    return slices_figure(results, _view(**flags), labels)


@_figure("STUDY...")
@_view_flags
@_labels
@option("--seed", type=click.IntRange(0), help="The one to show; by default the lowest.")
@options.where
def compare(
    paths: tuple[Path, ...],
    labels: tuple[str, ...],
    at: float | None,
    seed: int | None,
    where: tuple[str, ...],
    **flags: Any,
) -> "Figure":
    """One seed's images in a table of methods by contrasts, from a sweep's folder or results."""
    from dctmc_cli.plotting.compare import compare_figure
    from dctmc_cli.studies.runs import one_seed, read_runs

    if labels and (any(path.is_dir() for path in paths) or where or seed is not None):
        raise InputError("--label names the files as they are given; drop it, or give only results")
    runs, note = one_seed([] if labels else read_runs(paths, where), seed)
    paths = paths if labels else tuple(run.path for run in runs if run.has_image)
    if not paths:
        raise InputError("none of these runs has an image; summary.csv says why")
    _at_most(MOST_FILES, len(paths))
    results = [result.at(at) for result in _results(paths, labels)]
    return compare_figure(results, _view(**flags), labels, runs, note)


@_figure("STUDY...")
@option("--x", "x", required=True, metavar="KEY", help="The setting, such as target.contrast.")
@option(
    "--y", "y", default="error", metavar="METRIC", help="As for `dctmc table`; by default error."
)
@options.where
@option("--log-x/--linear-x", default=None, help="By default log, if the values differ tenfold.")
@option("--log-y/--linear-y", default=None, help="The same for the ordinate.")
def metric(
    paths: tuple[Path, ...], x: str, y: str, where: tuple[str, ...], **flags: Any
) -> "Figure":
    """A curve for each method of a sweep, with its standard deviation over the seeds."""
    from dctmc_cli.plotting.metric import metric_figure
    from dctmc_cli.studies.runs import known_key, known_metric, read_runs

    y, runs = known_metric("--y", y), read_runs(paths, where)
    return metric_figure(runs, known_key("--x", x, runs), y, **flags)


@_figure("RESULT...")
@option(
    "--against",
    type=Names("iteration", "seconds"),
    default="iteration",
    help="The abscissa; by default the iteration.",
)
@option(
    "--panels",
    type=Parsed("names", _panels),
    help="Of eta-chi, eta-phi and misfit, with commas; by default all.",
)
@option("--log-x/--linear-x", default=None, help="By default log, if the runs differ tenfold.")
@option("--xlim", "x_limits", type=(float, float), metavar="LOW HIGH", help="Of the abscissa.")
@option(
    "--ylim",
    "y_limits",
    type=(float, float),
    metavar="LOW HIGH",
    multiple=True,
    help="For all panels, or repeated for each.",
)
@option(
    "--colour", "--color", metavar="SETTING", help="The one that the colour follows: contrast, say."
)
@option("--dash", metavar="SETTING", help="The one that the dash follows: method, say.")
@_labels
def convergence(
    paths: tuple[Path, ...], labels: tuple[str, ...], title: str | None, **flags: Any
) -> "Figure":
    """The error histories, of finished or running jobs."""
    from dctmc_cli.plotting.convergence import Histories, convergence_figure

    _ordered("--xlim", flags["x_limits"])
    for limits in flags["y_limits"]:
        _ordered("--ylim", limits)
    flags["panels"] = flags["panels"] or ()
    return convergence_figure(_results(paths, labels), Histories(**flags), labels, title)


@_figure("FILE...")
@_view_flags
@options.overrides
def target(
    paths: tuple[Path, ...], overrides: tuple[str, ...], at: float | None, **flags: Any
) -> "Figure":
    """The true target of configs, data files or results."""
    from dctmc_cli.plotting.slices import target_figure
    from dctmc_cli.runner.inspection.layout import load_setup

    if at:
        raise InputError("--at: a target is drawn at its highest frequency; drop it")
    targets = []
    for path in paths:
        setup = load_setup(path, overrides)
        targets.append((path.stem, setup.data, *setup.truth()))
    return target_figure(targets, _view(**flags))


@_figure("FILE")
@options.overrides
@_data
def geometry(
    paths: tuple[Path, ...], overrides: tuple[str, ...], data: Path | None, title: str | None
) -> "Figure":
    """The sources, detectors and grid of a config, data file or result."""
    from dctmc_cli.plotting.geometry import geometry_figure
    from dctmc_cli.runner.inspection.layout import load_setup

    setup = load_setup(paths[0], overrides, data)
    return geometry_figure(
        setup.data.measurements.survey, setup.frame(), setup.grid is not None, title
    )


@_figure("FILE")
@options.overrides
@_data
def spectrum(
    paths: tuple[Path, ...], overrides: tuple[str, ...], data: Path | None, title: str | None
) -> "Figure":
    """The singular values of the paper's A and B, and the block of T that the data fix."""
    from dctmc_cli.plotting.spectrum import spectrum_figure
    from dctmc_cli.runner.inspection.layout import load_setup

    return spectrum_figure(*load_setup(paths[0], overrides, data).spectrum(), title)


@_figure("FILE")
@options.overrides
@_data
@option(
    "--noise",
    type=click.FloatRange(0, 1),
    help="Relative to the data; by default the config's or the data's own, or else 0.01.",
)
@_slices
def resolution(
    paths: tuple[Path, ...],
    overrides: tuple[str, ...],
    data: Path | None,
    noise: float | None,
    **flags: Any,
) -> "Figure":
    """What the geometry and noise of a config or data file can resolve, and where."""
    from dctmc_cli.plotting.resolution import resolution_figure
    from dctmc_cli.runner.inspection.layout import load_resolution

    return resolution_figure(*load_resolution(paths[0], overrides, data, noise), _view(**flags))


@_figure("FILE")
@option(
    "--frequency",
    type=int,
    metavar="INDEX",
    help="Its number, from 0; by default the highest, and echoes are drawn in time.",
)
def data(paths: tuple[Path, ...], frequency: int | None, title: str | None) -> "Figure":
    """The measured field, and for a result the predicted field and the residual."""
    from dctmc_cli.files.result import StoredResult
    from dctmc_cli.files.result_file import read_any
    from dctmc_cli.plotting.data import data_figure

    content = read_any(paths[0])
    if isinstance(content, StoredResult):
        return data_figure(content.calibrated, content.predicted, frequency, title, content.grid)
    return data_figure(content, None, frequency, title)


@_figure("RESULT")
def calibration(paths: tuple[Path, ...], title: str | None) -> "Figure":
    """What was fitted of the instrument: each channel's gain and place, or a camera's faults."""
    from dctmc_cli.plotting.calibration import calibration_figure

    return calibration_figure(_results(paths, ())[0], title)
