"""A run with a learned prior, in which its network and the data take turns.

The default prior's image already has the measured band. The network makes a whole image of that
band, and a few steps with no prior fit this to the data again. docs/learning.md has the tests that
it must pass to replace the default prior's image.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dctmc_cli.appraisal.residual_noise import Residual
from dctmc_cli.appraisal.verdict import judge, percent
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.descent.tasks import Candidate, Task
from dctmc_cli.inverse.driver import Driver, DriverState
from dctmc_cli.inverse.fast.plan import fast
from dctmc_cli.inverse.fast.trust import OWN_MODEL
from dctmc_cli.inverse.recipes import Judged, Recipe
from dctmc_cli.inverse.solver import State
from dctmc_cli.learning.band import LEAST_NOISE, Band
from dctmc_cli.learning.prior import NOISE_RANGE, LearnedPrior, Trial
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.priors.base import height
from dctmc_cli.problem.problem import Image, Problem

#: The turns, and the steps of each one's descent. More turns change the image little.
TURNS, STEPS = 2, 3
#: The image's misfit may be TOLERATED times the default prior's, with LEAST_NOISE added to that.
TOLERATED = 1.1
#: The prior may miss RIVAL times the power that total variation does. Just beyond a band the two
#: are about as good, and a learned prior gains farther out.
RIVAL = 4.0
#: A scan's score may be LENIENCE times one that is rare among the examples, since a real scan also
#: has errors that the band's filter lacks.
LENIENCE = 2.0
#: A specimen's χ is unlike the examples' in size if they differ by over this factor.
OTHER_SIZE = 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedState(State):
    """The `default` prior's finished state, if any, and the driver's while the `turns` go on.

    At the end it has either the `variances` (parts, …) of the image's errors, its `change` from the
    default prior's and its `score` in the test; or the `objection` for which that image stays.
    """

    default: State | None = None
    turns: DriverState | None = None
    variances: Array | None = None
    change: Array | None = None
    score: float = 0.0
    objection: str = ""


class _Unsuited(Exception):
    """With the reason why the prior is not to be believed on this scan."""


def is_worth_trying_first(problem: Problem) -> bool:
    """On precise data, the default prior's Newton steps take many times as long as all else, and
    add little to the band."""
    return all(frequency.ceiling <= LEAST_NOISE for frequency in problem.frequencies)


class LearnedSolver:
    """Without the `default` prior's finished state, it makes a first image by first-order steps."""

    def __init__(self, problem: Problem, prior: LearnedPrior, default: State | None) -> None:
        if default is None:
            problem = problem.without("completion", "metal", "prior-selection")
        self.default, self._turns = default, _Turns(problem, prior, default)
        self._driver = Driver(problem, Recipe(self._turns.steps, searches=default is None))

    def start(self) -> LearnedState:
        if self.default is None:
            first = self._driver.start()
            return LearnedState(image=first.image, stage=first.stage, turns=first)
        image = self.default.outcome
        turns = DriverState(image=image, stage="learned")
        return self.step(LearnedState(image=image, stage="learned", turns=turns))

    def step(self, state: LearnedState) -> LearnedState:
        assert state.turns is not None
        default = self.default
        try:
            own = self._driver.step(state.turns)
        except (_Unsuited, *BREAKDOWNS) as error:
            broken = "" if isinstance(error, _Unsuited) else "a step broke down: "
            end = default or replace(state, status="stagnated")
            return replace(self._ended(end, "fallback"), objection=f"{broken}{error}")
        if not isinstance(own, DriverState):
            return replace(self._ended(own, "learned"), **self._turns.found)
        # A run that is stopped now must not report an image that has not passed the tests.
        kept = self._turns.first or own.kept
        return LearnedState(image=own.image, stage=own.stage, kept=kept, default=default, turns=own)

    def _ended(self, end: State, stage: str) -> LearnedState:
        """With the image and the verdict of that `end`."""
        return LearnedState(
            image=end.outcome,
            stage=stage,
            status=end.status,
            reason=end.reason,
            accounted=end.accounted,
            default=self.default,
        )


class _Turns:
    """The recipe, with what it finds. As a part of the solver it would make a reference cycle with
    the driver, which keeps the problem's arrays after the run."""

    def __init__(self, problem: Problem, prior: LearnedPrior, default: State | None) -> None:
        self.problem, self.prior, self.default = problem, prior, default
        self.first = default.outcome if default else None
        #: The last fields of the state, once the image has passed.
        self.found: dict[str, Any] = {}

    def _precision(self, image: Image) -> Array:
        """That of the image's band. What it leaves of the data is taken for noise."""
        prior, residual = self.prior, Residual.of(self.problem, *self.problem.measured(image))
        band = Band.of(self.problem, np.hypot(residual.noises, residual.excesses()).tolist())
        if (louder := (prior.band.signal / band.signal) ** 0.5) > NOISE_RANGE:
            raise _Unsuited(
                f"this scan has {louder:.1f} times the noise that it was learned for; learn it "
                f"with solver.noise_level: {band.noise:.2g}"
            )
        band = replace(band, signal=min(band.signal, prior.band.signal * NOISE_RANGE**2))
        return prior.used * band.precision(band.power(prior.split(image.chi)))

    def _check_first(self, image: Image, explained: bool) -> None:
        record = self.prior.record
        assert record is not None
        obstacles = {
            "it did no better than total variation on its own examples": not record.gains,
            "no image has explained the data": not explained,
            "the data alone fix the image": image.misfit <= OWN_MODEL,
            "the specimen is of metal": image.model.conductor is not None,
            "the specimen absorbs, and the examples do not": self.prior.parts == 1
            and bool(image.chi.imag.any()),
        }
        for reason in (reason for reason, holds in obstacles.items() if holds):
            raise _Unsuited(reason)

    def _other_size(self, image: Image) -> str:
        """A clue to examples that were given in another quantity."""
        ours, theirs = height(np.abs(image.chi)), np.linalg.norm(self.prior.heights)
        if theirs / OTHER_SIZE < ours < theirs * OTHER_SIZE:
            return ""
        return f". Its |χ| = |ε − 1|/4π is about {ours:.2g}, and theirs was given as {theirs:.2g}"

    def _tried(self, image: Image, images: Array, precision: Array) -> Trial:
        """For an `image` whose band owes nothing to a prior."""
        prior = self.prior
        assert prior.record is not None
        trial = prior.tried(prior.split(image.chi), images, precision, self.problem.operator.device)
        missed = f"it misses {percent(trial.missed)} of the band's outer part when that is hidden"
        if not (times := trial.score / (prior.record.rare or 1e-30)) <= LENIENCE:
            raise _Unsuited(
                f"the specimen is unlike its examples: {missed}, and does {times:.1f} times worse "
                f"in that test than on nine in ten of them{self._other_size(image)}"
            )
        if trial.missed > RIVAL * trial.rival:
            raise _Unsuited(f"{missed}, and total variation only {percent(trial.rival)}")
        return trial

    def steps(self, stages: Stages, start: Model | None, taken_over: bool) -> Judged:
        if self.default is None:
            end, verdict = yield from fast(stages, start, taken_over)
            # A larger misfit is for the later stages to explain, with absorption or outliers.
            self.first, explained = end.image, verdict.explained and end.misfit <= LEAST_NOISE
        else:
            self.first, explained = self.default.outcome, self.default.status == "converged"
        self._check_first(self.first, explained)
        return (yield from self._taken(stages, self.first))

    def _proposed(self, image: Image, precision: Array) -> tuple[Array, Model]:
        """The network's images from that image's band, and the nearest model to their mean."""
        prior, problem = self.prior, self.problem
        images = prior.images(prior.split(image.chi), precision, problem.operator.device)
        return images, problem.unknowns.nearest(Model.of(prior.joined(images.mean(axis=0))))

    def _taken(self, stages: Stages, default: Image) -> Judged:
        problem, prior = self.problem, self.prior
        image, precision = default, self._precision(default)
        # In noisy data, the default prior has drawn even the band towards its own kind of image.
        noisy = bool(default.misfit > LEAST_NOISE)
        # A step on subsets is many steps, and more of those with no prior would fit the noise.
        steps = 1 if problem.plan.subsetting else STEPS
        images, model = self._proposed(image, precision)
        for turn in range(TURNS):
            if turn == (1 if noisy else 0):
                trial = self._tried(image, images, precision)
            stage = replace(stages.on_grid(model.chi, steps=steps), prior="none")
            image = (yield Task("learned", stage, Opening(model, misfit=default.misfit))).image
            if noisy or turn + 1 < TURNS:
                images, model = self._proposed(image, precision)
        most = TOLERATED * np.hypot(default.misfit, LEAST_NOISE)
        # Whichever has the last word, what the data and the network disagree on is in doubt.
        disputed = (prior.split(image.chi) - images.mean(axis=0)) ** 2
        # Steps with no prior fit some of the noise, so the network's own image is tried first.
        for own in [*[model] * noisy, image.model]:
            image, misfits = problem.measured(
                replace(image, model=own, validation=default.validation)
            )
            verdict = judge(problem, image, misfits, unique=True)
            if image.misfit <= most and verdict.explained:
                self.found = {
                    "variances": prior.variances(prior.signs(images, trial, precision)) + disputed,
                    "change": prior.split(image.chi - default.chi),
                    "score": trial.score,
                }
                return Candidate(image, misfits, 0.0, implausible=False, fitted=False), verdict
        raise _Unsuited(
            f"its image misses the data by {percent(image.misfit)}, and the default prior's by "
            f"{percent(default.misfit)}"
        )
