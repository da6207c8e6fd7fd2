"""What every solver is given, and what it hands back after each step."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.backend import Backend
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.medium import Medium
from dctmc_cli.physics.response import field_in
from dctmc_cli.physics.survey import Measurements, Survey
from dctmc_cli.solvers.constraints import Constraint

Status = Literal["converged", "iteration_limit", "stagnated", "diverged", "interrupted"]
PriorKind = Literal["total-variation", "tikhonov", "none"]

#: Below this relative error, data are precise: their weak modes are worth weighting up.
PRECISE_LEVEL = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the grid, and what the user knows beforehand.

    `noise_level` and `model_error` are relative to the RMS of the data; None means unknown.
    `initial` (N,) is an image to start from, with its `initial_density`.
    `normal_limit` is the largest number of unknowns
    whose Gauss-Newton matrix fits in memory, and `max_voxels` the largest support that does;
    `descent_fits` says whether first-order steps on the whole grid do. With `free_gains` those
    refit each transducer's gain; `gains_fitted` says that the data have been corrected so.

    `origin` (N,) is the user's own model: the prior acts on the difference from it, and the voxels
    marked `fixed` (N,) keep its value. `density` (N,) is its ρ, which may be `free_density` too.
    """

    grid: Grid
    measurements: Measurements
    constraint: Constraint = field(default_factory=Constraint)
    noise_level: float | None = None
    model_error: float | None = None
    prior: PriorKind | None = None
    prior_weight: float = 1.0
    initial: Array | None = None
    backend: Backend = field(default_factory=Backend)
    normal_limit: int = 6000
    max_voxels: int = 10**9
    descent_fits: bool = True
    free_gains: bool = False
    gains_fitted: bool = False
    medium: Medium = field(default_factory=Medium)
    origin: Array | None = None
    fixed: Array | None = None
    density: Array | None = None
    free_density: bool = False
    initial_density: Array | None = None

    def blank(self) -> Array:
        """χ (N,) before the data have spoken."""
        return np.zeros(self.grid.size) if self.origin is None else self.origin

    def has_moved(self, chi: Array) -> bool:
        return bool(np.any(chi != self.constraint.project(self.blank())))

    def holding(self, chi: Array, voxels: Array | slice = slice(None)) -> Array:
        """χ (n,) on the `voxels`, with the fixed ones put back."""
        if self.fixed is None:
            return chi
        return np.where(self.fixed[voxels], self.blank()[voxels], chi)

    def start_image(self) -> Array:
        """χ (N,) to begin with."""
        start = self.blank() if self.initial is None else self.initial
        return self.holding(self.constraint.project(start))

    def start_density(self) -> Array | None:
        return self.density if self.initial_density is None else self.initial_density

    def field_of(self, image: "Image", survey: Survey, k: complex, tolerance: float) -> Array:
        """Φ (detectors, sources) of an image, by the model that it was fitted with."""
        matter = self.medium, self.grid, image.chi, image.density
        return field_in(*matter, survey, complex(k), self.backend_of(image), tolerance)

    def predict(self, image: "Image") -> Array:
        """Φ at every frequency, simulated afresh, so that a misfit owes nothing to the solver."""
        data, least = self.measurements, 1e-5 if image.misfit > 1e-4 else 0
        tolerance = float(np.clip(1e-2 * image.misfit, least, 1e-3))
        return np.array([self.field_of(image, data.survey, k, tolerance) for k in data.wavenumbers])

    def backend_for(self, error: float) -> Backend:
        """For data that are known to this relative error.

        Only data that our own voxel model made can tell it from the sparse path's.
        """
        foreign = self.model_error != 0 and error >= PRECISE_LEVEL
        return self.backend.within(np.inf if foreign else error / 2)

    def backend_of(self, image: "Image") -> Backend:
        """For simulating an image with the model that it was fitted with."""
        return self.backend.within(np.inf) if image.first_order else self.backend_for(image.misfit)

    def on_grid(self, voxels: Array, chi: Array) -> Array:
        """χ (N,) from its values (n,) on `voxels`."""
        image = np.zeros(self.grid.size, chi.dtype)
        image[voxels] = chi
        return image


@dataclass(frozen=True, eq=False)
class Image:
    """χ (N,), its misfit ‖Φ − model‖/‖Φ‖, and the voxels (n,) that were free to be non-zero.

    `first_order` steps take the sparse path wherever there is one. `density` (N,) is ρ, if not 1.
    """

    chi: Array
    misfit: float
    voxels: Array
    first_order: bool = False
    density: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that a solver needs for its next step: saving it is saving the run.

    `image` is the current iterate and `kept` the one to report if the run ended now, where they
    differ. `status` is None until the solver has finished; `reason` then explains it. A failure is
    `accounted` for if that names a limit or a mistake, so that no cause need be looked for.
    """

    image: Image
    stage: str
    kept: Image | None = None
    status: Status | None = None
    reason: str = ""
    accounted: bool = False

    @property
    def outcome(self) -> Image:
        return self.kept or self.image


@dataclass(frozen=True, eq=False, kw_only=True)
class Restart(State):
    """What is left of a state that this release's solver cannot take up: it starts from `image`."""


class Solver(Protocol):
    """`step` depends on the state alone, so a resumed run repeats an uninterrupted one."""

    #: The `data.channel.Channel` of each frequency, with all that has been worked out about it.
    channels: list[Any]

    def start(self) -> State: ...

    def step(self, state: Any) -> State: ...
