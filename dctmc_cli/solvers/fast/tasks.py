"""What the plan asks for, and what it gets back."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Image
from dctmc_cli.solvers.data.channel import EXACT_MISFIT
from dctmc_cli.solvers.descent.pace import USUAL_FREEDOM, Position
from dctmc_cli.solvers.descent.priors import FIRST_CORNER
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.judging.cycles import skips_cycles
from dctmc_cli.solvers.judging.verdict import at_noise, rms, unresolved


@dataclass(frozen=True, eq=False)
class Task:
    """Run `stage` from χ (N,). The history calls its first row `opening`, and the rest `name`."""

    name: str
    stage: Stage
    chi: Array
    opening: str | None = None
    corner: float = FIRST_CORNER
    freedom: float = USUAL_FREEDOM


@dataclass(frozen=True, eq=False)
class Candidate:
    """The end of a task, with each frequency's relative misfit and the descent's γ.

    It is `wild` if it is too strong for its voxels or has skipped a cycle, so that no fit can vouch
    for it. It is `fitted` if it is not wild, and fits the data to their noise.
    """

    image: Image
    misfits: tuple[float, ...]
    freedom: float
    wild: bool
    fitted: bool

    @property
    def misfit(self) -> float:
        """The RMS over the frequencies, each of which counts alike."""
        return rms(self.misfits)


Value = TypeVar("Value")
#: A part of the plan: it yields tasks, is sent how each ended, and returns a value.
Steps: TypeAlias = Generator[Task, Candidate, Value]


def candidate_at(stages: Stages, stage: Stage, position: Position) -> Candidate:
    image, misfits = stages.image(stage, position), stages.misfits(position)
    wild = rms(misfits) > EXACT_MISFIT and (
        unresolved(stages.channels, position.chi) or skips_cycles(stages.channels[0], image.chi)
    )
    fitted = not wild and at_noise(stages.channels, image, misfits)
    return Candidate(image, misfits, float(position.freedom), wild, fitted)


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """The least misfit, wild images last. Of those at the noise, the latest and most worked."""
    return min(reversed(candidates), key=lambda c: (c.wild, 0 if c.fitted else c.misfit))
