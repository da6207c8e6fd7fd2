"""The paper's sparsity checks, as data."""

from dataclasses import dataclass

import numpy as np

from dctmc_cli.numerics import Array


@dataclass(frozen=True)
class Phase:
    """After iteration `after`, check for |χ| < threshold·max|χ| once in `every` iterations."""

    after: int
    every: int
    threshold: float


@dataclass(frozen=True)
class SparsitySchedule:
    """A voxel that fails `strikes` checks in a row leaves the domain for good."""

    phases: tuple[Phase, ...] = ()
    strikes: int = 3

    def check(self, iteration: int, chi: Array, strikes: Array) -> Array:
        """Each voxel's run of failed checks (n,) after this iteration."""
        begun = [phase for phase in self.phases if phase.after < iteration]
        phase = max(begun, key=lambda phase: phase.after, default=None)
        if phase is None or (iteration - phase.after) % phase.every:
            return strikes
        size = np.abs(chi)
        return np.where(size < phase.threshold * size.max(), strikes + 1, 0)


_LATE = (Phase(200, 10, 1 / 100), Phase(400, 10, 1 / 60), Phase(600, 10, 1 / 40))

#: The schedules of the paper's sections III C, V A and V D.
SCHEDULES = {
    "standard": SparsitySchedule((Phase(50, 20, 1 / 100), *_LATE)),
    "linear-start": SparsitySchedule((Phase(5, 5, 1 / 500), Phase(15, 20, 1 / 100), *_LATE)),
    "improved": SparsitySchedule(
        (Phase(5, 5, 1 / 500), Phase(20, 5, 1 / 100), Phase(40, 5, 1 / 60))
    ),
    "none": SparsitySchedule(),
}
