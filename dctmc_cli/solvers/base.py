"""What every solver is given, and what it hands back after each step."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.physics.backend import Backend
from dctmc_cli.physics.grid import Grid
from dctmc_cli.physics.survey import Measurements
from dctmc_cli.solvers.constraints import Constraint

Status = Literal["converged", "iteration_limit", "stagnated", "diverged", "interrupted"]
PriorKind = Literal["total-variation", "tikhonov", "none"]

#: Below this relative error, data are precise: their weak modes are worth weighting up.
PRECISE_LEVEL = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the grid, and what the user knows beforehand.

    `noise_level` and `model_error` are relative to the RMS of the data; None means unknown.
    `initial` (N,) is an image to start from. `normal_limit` is the largest number of unknowns
    whose Gauss-Newton matrix fits in memory, and `max_voxels` the largest support that does;
    `descent_fits` says whether first-order steps on the whole grid do. With `free_gains` those
    refit each transducer's gain; `gains_fitted` says that the data have been corrected so.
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

    def start_image(self) -> Array:
        """χ (N,) to begin with."""
        start = np.zeros(self.grid.size) if self.initial is None else self.initial
        return self.constraint.project(start)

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

    `first_order` steps take the sparse path wherever there is one.
    """

    chi: Array
    misfit: float
    voxels: Array
    first_order: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that a solver needs for its next step: saving it is saving the run.

    `image` is the current iterate and `kept` the one to report if the run ended now, where they
    differ. `status` is None until the solver has finished; `reason` then explains it.
    """

    image: Image
    stage: str
    kept: Image | None = None
    status: Status | None = None
    reason: str = ""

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
