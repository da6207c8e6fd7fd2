"""What a solver hands back after each step."""

from dataclasses import dataclass
from typing import Any, Protocol

from dctmc_cli.appraisal.verdict import Status, Verdict
from dctmc_cli.problem.problem import Image


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """All that a solver needs for its next step: saving it is saving the run.

    `image` is the current iterate and `kept` the one to report if the run ended now, where they
    differ. `status` is None until the solver has finished; `reason` then explains it. A failure is
    `accounted` for if that names a limit or a mistake, so that no cause need be looked for.
    `iteration` counts the steps so far towards solver.iterations.
    """

    image: Image
    stage: str
    kept: Image | None = None
    status: Status | None = None
    reason: str = ""
    accounted: bool = False
    iteration: int = 0

    @property
    def outcome(self) -> Image:
        return self.kept or self.image


@dataclass(frozen=True, eq=False, kw_only=True)
class Restart(State):
    """A solver is to start from `image`: for other data or unknowns, or in place of an earlier
    release's state."""


class Solver(Protocol):
    """`step` depends on the state alone, so a resumed run repeats an uninterrupted one."""

    def start(self) -> State: ...

    def step(self, state: Any) -> State: ...


OUT_OF_ITERATIONS = Verdict(False, "solver.iterations ran out; raise it", limited=True)


def concluded(image: Image, verdict: Verdict) -> State:
    return State(
        image=image,
        stage="verify",
        status=verdict.status,
        reason=verdict.reason,
        accounted=verdict.limited,
    )
