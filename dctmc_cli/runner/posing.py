"""From a config and its data to a solver's `Problem`, with every check that needs no computing."""

import hashlib
import json
from dataclasses import replace
from functools import cached_property

import numpy as np

from dctmc_cli.config.schema import Config
from dctmc_cli.errors import InputError
from dctmc_cli.files.dataset import Dataset, Truth
from dctmc_cli.files.result import Result
from dctmc_cli.physics import Array
from dctmc_cli.physics.medium import Medium
from dctmc_cli.runner.geometry import check_in_view, check_placement
from dctmc_cli.runner.images import build_initial
from dctmc_cli.runner.media import inverted_medium
from dctmc_cli.runner.plan import Plan, mesh_bytes, plan_inversion
from dctmc_cli.solvers.base import Problem


def _check_data(config: Config, data: Dataset, medium: Medium) -> None:
    measurements = data.measurements
    if config.grid.unit and data.length_unit and config.grid.unit != data.length_unit:
        raise config.error(
            "grid.unit",
            f"is {config.grid.unit}, but {data.source} is in {data.length_unit}; give the "
            "grid in that",
        )
    check_placement(
        config, config.grid.build(), measurements.survey, measurements.wavenumbers, medium
    )
    if data.model_grid != config.grid.build():
        check_in_view(config, config.grid.build(), measurements.survey)
    if not 1e-100 < data.rms < 1e100:
        raise InputError(
            f"{data.source}: /data/scattered: its RMS is {data.rms:g}, so there is "
            "nothing to invert"
        )


class Posed:
    """`data` has its truth on the grid. The `problem` has none."""

    def __init__(
        self, config: Config, data: Dataset, start: Result | None, max_memory: int | None
    ) -> None:
        self.config, solver = config, config.solver
        self.grid = grid = config.grid.build()
        self.medium = medium = inverted_medium(config, data)
        self._measurements = measurements = data.measurements
        self.plan = self.plan_within(max_memory)
        _check_data(config, data, medium)
        parts = (config.calibration and config.calibration.fit) or ["gains"]
        if data.uncalibrated and "gains" not in parts:
            raise config.error("calibration.fit", f"{data.source} is in arbitrary units; add gains")
        if solver.family == "linear" and (start or config.initial):
            raise config.error(
                "solver.method", "a linear method has no use for a start; drop --start and initial"
            )
        self.data = replace(
            data,
            truth=data.truth.on(grid, medium.extend) if data.truth else None,
            length_unit=data.length_unit or config.grid.unit,
            wave_speed=data.wave_speed or config.medium.wave_speed,
        )
        self.calibrates = data.uncalibrated or config.calibration is not None
        self.own_model = (
            data.model_grid == grid
            and medium.plain
            and solver.model_error is None
            and not self.calibrates
        )
        model = build_initial(config, medium, self.data)
        constraint = solver.physical_constraint(bool(measurements.wavenumbers.imag.any()))
        if constraint.real and model.chi is not None and np.iscomplexobj(model.chi):
            raise config.error("initial", "absorbs, so the image must too; add solver.absorption")
        initial, density = self._started(start) if start else (None, None)
        self.problem = Problem(
            grid,
            measurements,
            constraint,
            noise_level=solver.noise_level,
            model_error=0.0 if self.own_model else solver.model_error,
            prior=solver.prior,
            prior_weight=solver.prior_weight or 1.0,
            initial=initial,
            backend=self.plan.backend,
            normal_limit=self.plan.normal_limit,
            max_voxels=self.plan.max_voxels,
            descent_fits=self.plan.descent_fits,
            medium=medium,
            origin=model.chi,
            fixed=model.fixed,
            density=model.density,
            free_density="density" in solver.unknowns,
            initial_density=density if "density" in solver.unknowns else None,
        )

    def plan_within(self, max_memory: int | None) -> Plan:
        frequencies, detectors, sources = self._measurements.scattered.shape
        mesh = mesh_bytes(self.grid, self._measurements.survey, self.medium)
        return plan_inversion(
            self.config, self.grid, (frequencies, detectors, sources), max_memory, mesh
        )

    def _started(self, start: Result) -> tuple[Array, Array | None]:
        image = Truth(start.chi, start.grid, 1.0, start.density).on(self.grid, self.medium.extend)
        if image is None:
            raise InputError(
                f"{start.source}: is {start.grid.ndim}D, and cannot start a {self.grid.ndim}D run"
            )
        return image.chi.ravel(), None if image.density is None else image.density.ravel()

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the result: data, grid, medium, solver and start."""
        grid, problem, settings = self.grid, self.problem, self.config.resolved()
        # Stored fingerprints hold this very text.
        lattice = f"Grid(shape={grid.shape}, spacing={grid.spacing}, center={grid.center})"
        digest = hashlib.sha256(self.data.digest().encode())
        digest.update(json.dumps([lattice, settings["solver"]], sort_keys=True).encode())
        if self.calibrates:
            digest.update(json.dumps(settings.get("calibration")).encode())
        if problem.initial is not None:
            digest.update(problem.initial.astype("<c16").tobytes())
        for name in ("origin", "fixed", "density", "initial_density"):
            if (image := getattr(problem, name)) is not None:
                digest.update(name.encode() + np.round(image + 0j, 12).astype("<c16").tobytes())
        if not (medium := self.medium).plain:
            law = medium.absorption and medium.absorption.power
            facts = settings["medium"].get("free_surface"), medium.extend, medium.te, law
            digest.update(json.dumps(facts).encode())
        return digest.hexdigest()
