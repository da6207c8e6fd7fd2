"""A run's history, and its result at any moment. The truth is used here, and by no solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.files.result_file import MATERIALS
from dctmc_cli.instrument.corrections import Alignment, Calibration
from dctmc_cli.inverse.solver import State
from dctmc_cli.runner.experiment.used_data import UsedData
from dctmc_cli.runner.result import Result
from dctmc_cli.runner.setup.posing import Posed

#: One line of the history: iteration, stage, misfit, eta_phi, active_voxels, seconds, eta_chi.
Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Moment:
    """A state with the history up to it. They change together, whenever a signal may come."""

    state: State | None = None
    rows: tuple[Row, ...] = ()
    noise_level: float | None = None


def history_row(posed: Posed, iteration: int, state: State, rms: float, seconds: float) -> Row:
    """For a state that fits data of that `rms`."""
    image, truth = state.image, posed.data.truth
    row = {
        "iteration": iteration,
        "stage": state.stage,
        "misfit": image.misfit,
        "eta_phi": image.misfit * (rms / (truth.contrast if truth else 1)),
        "active_voxels": len(image.voxels),
        "seconds": seconds,
    }
    return row | {"eta_chi": truth.error(image.chi)} if truth else row


def result_of(posed: Posed, moment: Moment, used: UsedData) -> Result:
    """With no predicted field, error bars or caveats yet."""
    state, rows, grid, correction = moment.state, moment.rows, posed.problem.grid, used.correction
    assert state is not None
    image = state.outcome
    config = posed.config.resolved()
    # The stored config poses the problem that the image belongs to, whatever the data have decided.
    model, problem = image.model.mapped(lambda f: f.reshape(grid.shape)), posed.problem
    stated = posed.config.solver.physical_constraint()
    if "chi" not in problem.unknowns.names:
        config["solver"] |= MATERIALS
    elif (kind := problem.suited_to(image.chi).unknowns.constraint.kind) != stated.kind:
        config["solver"]["constraint"] = kind

    return Result(
        chi=image.chi.reshape(grid.shape),
        grid=grid,
        active=grid.image(image.voxels, np.ones(1, bool)).reshape(grid.shape),
        status=state.status or "interrupted",
        reason=state.reason or "stopped early; continue with --resume",
        method=posed.config.solver.label,
        misfit=image.misfit,
        validation_misfit=image.validation.misfit if image.validation else None,
        noise_level=moment.noise_level,
        history={name: np.array([row[name] for row in rows]) for name in rows[0]},
        data=posed.data,
        config=config,
        plan=posed.problem.plan.summary(),
        fingerprint=posed.fingerprint,
        left_out=used.left_out if used.left_out.any() else None,
        noise_law=used.noise_law,
        calibration=correction if isinstance(correction, Calibration) else None,
        alignment=correction if isinstance(correction, Alignment) else None,
        density=model.density,
        conductor=model.conductor,
        maps=None if "chi" in model else np.array([*model.values()]),
        initial=None if posed.initial is None else posed.initial.reshape(grid.shape),
        memory_limit=posed.budget.limit,
    )
