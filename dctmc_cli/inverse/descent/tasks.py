"""What a recipe asks of the driver, and what it gets back."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from dctmc_cli.appraisal.cycles import skips_cycles
from dctmc_cli.appraisal.residual_noise import Residual, rms
from dctmc_cli.appraisal.voxels import unresolved
from dctmc_cli.data.frequency import EXACT_MISFIT
from dctmc_cli.inverse.descent.schedule import Iterate, Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.problem.problem import Image


@dataclass(frozen=True, eq=False)
class Task:
    """Run `stage` from a `start`, or go on from the iterate at which an earlier descent ended.

    The history calls its first row `opening`, and the rest `name`.
    """

    name: str
    stage: Stage
    start: Opening | Iterate
    opening: str | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """The end of a task, with each frequency's relative misfit and the descent's γ.

    It is `implausible` if it is too strong for its voxels or has skipped a cycle, so that no fit
    can vouch for it. It is `fitted` if it is not implausible, and fits the data to their noise.
    If data were held out, it keeps its `stage`, and a first-order descent its `iterate`, for the
    last steps on all the data.
    """

    image: Image
    misfits: tuple[float, ...]
    degrees: float
    implausible: bool
    fitted: bool
    stage: Stage | None = None
    iterate: Iterate | None = None
    #: Those that the descent took on its last rung.
    steps: int = 0

    @property
    def misfit(self) -> float:
        """The RMS over the frequencies, each of which counts alike."""
        return rms(self.misfits)


Value = TypeVar("Value")
#: A part of a recipe: it yields tasks, is sent how each ended, and returns a value.
Steps: TypeAlias = Generator[Task, Candidate, Value]


def candidate_at(stages: Stages, stage: Stage, iterate: Iterate) -> Candidate:
    image, misfits = stages.image(stage, iterate), stages.misfits(iterate)
    has_floor = stages.problem.plan.verdict == "noise"
    implausible = (has_floor and rms(misfits) > EXACT_MISFIT) and (
        unresolved(stages.frequencies, iterate.chi)
        or skips_cycles(stages.frequencies[0], image.chi)
    )
    # Steps on subsets always go on to the held-out data, and only then are all shots simulated.
    unfinished = stage.kind == "subsets" and stage.training
    judged = has_floor and not (implausible or unfinished)
    fitted = judged and Residual.of(stages.problem, image, misfits).at_noise
    end = Candidate(
        image, misfits, float(iterate.degrees), implausible, fitted, steps=iterate.steps
    )
    # A descent of a set number of steps is only a trial, which nothing goes on from.
    if not stage.training or stage.steps is not None:
        return end
    return replace(end, stage=stage, iterate=iterate if stage.first_order else None)


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """The least misfit, implausible images last. Of those at the noise, the latest."""
    return min(reversed(candidates), key=lambda c: (c.implausible, 0 if c.fitted else c.misfit))
