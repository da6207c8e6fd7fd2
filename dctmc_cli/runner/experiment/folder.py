"""A whole experiment in one folder: simulate, invert, and draw the figures."""

import logging
from pathlib import Path

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.errors import InputError
from dctmc_cli.files.data_file import read_data, store_data
from dctmc_cli.files.dataset import Dataset
from dctmc_cli.files.output import claimed, new_output, refuse_overwrite, replace_content
from dctmc_cli.files.result_file import checkpoint_path
from dctmc_cli.runner.experiment.inversion import Progress
from dctmc_cli.runner.experiment.job import JobOptions, invert_to_file
from dctmc_cli.runner.experiment.simulation import data_settings, planned_data, prepare, simulate
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed, pose

log = logging.getLogger(__name__)

FIGURES, REPORT = ("slices.png", "convergence.png"), "report.html"


def pose_experiment(
    config: Config, start: Result | None = None, max_memory: int | None = None, device: str = "cpu"
) -> Posed:
    """Make every check of both the simulation and the inversion, on data that are not there yet."""
    experiment = prepare(config, max_memory, device)
    survey, k = experiment.survey, experiment.wavenumbers
    blank = Measurements(survey, k, np.broadcast_to(1 + 0j, (len(k), *survey.shape)))
    return pose(config, planned_data(config, blank), start, max_memory, device=device)


def _data(config: Config, path: Path, options: JobOptions) -> Dataset:
    if options.resume and path.exists():
        data = read_data(path)
        if data_settings(data.config) == data_settings(config.resolved()):
            return data
        if not options.force:
            raise InputError(
                f"{path}: was made from other settings, so this run cannot resume; choose another "
                "folder, or add --force to start afresh"
            )
    with new_output(path, options.force):
        log.info("simulating")
        store_data(path, simulate(config, max_memory=options.max_memory, device=options.device))
    return read_data(path)


def run_experiment(
    config: Config,
    folder: Path,
    options: JobOptions,
    start: Result | None = None,
    progress: Progress | None = None,
) -> Result:
    """Write data.h5, result.h5 and, unless the run was interrupted, figures and a report."""
    pose_experiment(config, start, options.max_memory, options.device)
    output = folder / "result.h5"
    for path in (
        folder / "data.h5",
        output,
        checkpoint_path(output),
        *(folder / name for name in FIGURES),
    ):
        refuse_overwrite(path, options.force or options.resume)
    with claimed(folder / "run"):
        data = _data(config, folder / "data.h5", options)
        result = invert_to_file(config, data, output, options, start=start, progress=progress)
        if result.status != "interrupted":
            # Matplotlib takes a second to load, which a refusal should not have to wait for.
            from dctmc_cli.plotting.canvas import save
            from dctmc_cli.plotting.convergence import convergence_figure
            from dctmc_cli.plotting.layout import drawing
            from dctmc_cli.plotting.slices import slices_figure
            from dctmc_cli.report.writing import report

            with drawing():
                save(slices_figure([result]), folder / FIGURES[0])
                save(convergence_figure([result]), folder / FIGURES[1])
            if (folder / REPORT).exists() and not (options.force or options.resume):
                log.warning("%s exists already, and is left as it is", folder / REPORT)
            else:
                replace_content(folder / REPORT, report(output, folder.resolve().name))
    return result
