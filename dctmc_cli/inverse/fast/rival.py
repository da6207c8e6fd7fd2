"""Metal as a rival to the best dielectric: when it is tried, and when it wins."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.caveats import coarse_grid
from dctmc_cli.appraisal.verdict import Verdict
from dctmc_cli.data.frequency import EXACT_MISFIT, FrequencyData
from dctmc_cli.inverse.descent.schedule import USUAL_DEGREES
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.descent.tasks import Candidate
from dctmc_cli.inverse.fast.metal import conductor
from dctmc_cli.inverse.fast.search import CLOSE
from dctmc_cli.inverse.fast.trust import verdict_on
from dctmc_cli.model.polarizability import NO_WAVE

#: An outline in steps of a voxel leaves a misfit of up to STAIRCASE. Metal that fits so well is
#: believed in any band, and before a dielectric too strong for its voxels.
STAIRCASE = 0.15
#: A dielectric lets waves in, which ring, and no outline can mimic that where k_max/k_min ≥
#: BROAD_BAND. There, metal wins if its misfit is under FAR_BETTER times the dielectric's.
BROAD_BAND, FAR_BETTER = 2.0, 0.6
#: Half of what a conductor scatters is reflected, most of it backwards. So the pairs on one side of
#: it have over half of the mean power, and LEAST_ECHO leaves room for a plate that is seen edge on.
LEAST_ECHO = 0.05


def _may_reflect(data: FrequencyData) -> bool:
    """Whether the pairs that are under a right angle apart, if any, hold a conductor's echo."""
    survey, centre = data.survey, data.grid.center
    towards = survey.emitters.ray_starts(np.array([centre]), data.grid)[0] - centre
    behind = data.mask & (np.sum((survey.ray_ends - centre) * towards, axis=-1) > 0)
    power = np.abs(data.field[behind]) ** 2
    return bool(power.sum() >= LEAST_ECHO * data.rms**2 * len(power))


class MetalRival:
    def __init__(self, stages: Stages) -> None:
        self.stages, self.problem = stages, stages.problem
        bands = [frequency.background.band for frequency in stages.frequencies]
        self._broad = len(bands) > 2 and bands[-1] >= BROAD_BAND * bands[0]

    @property
    def is_likely(self) -> bool:
        """Whether a conductor explains a broad band, so that a dielectric gets only a trial."""
        tried = self._broad and self.problem.plan.uses("metal")
        if not (tried and _may_reflect(self.stages.frequencies[0])):
            return False
        return self.candidate is not None and verdict_on(self.stages, self.candidate).explained

    @property
    def fits(self) -> bool:
        """Whether a conductor explains the data as they are, and so rules out a mistake in them."""
        found = self.candidate if self.problem.plan.uses("metal") else None
        return found is not None and found.misfit < STAIRCASE

    @cached_property
    def candidate(self) -> Candidate | None:
        problem, stages = self.problem, self.stages
        if (image := conductor(stages, problem.plan.optimiser == "conductor")) is None:
            return None
        image, misfits = problem.measured(image)
        pairs = zip(stages.frequencies, problem.residuals(problem.predict(image)), strict=True)
        tested = stages.validation([f.split_energy(part.residual) for f, part in pairs])
        return Candidate(replace(image, validation=tested), misfits, USUAL_DEGREES, False, False)

    def winner(self, best: Candidate) -> tuple[Candidate, Verdict] | None:
        """A conductor that explains the data, where the `best` dielectric does not, or hardly."""
        problem, chi = self.problem, best.image.chi
        if not (problem.plan.uses("metal") and chi.any()):
            return None
        strange = (
            best.implausible or chi.real.min() < NO_WAVE or any(coarse_grid(problem.operator, chi))
        )
        if best.misfit < (EXACT_MISFIT if strange else CLOSE) or (metal := self.candidate) is None:
            return None
        better = (
            metal.misfit < max(best.misfit, STAIRCASE * strange)
            or not verdict_on(self.stages, best).explained
        )
        clear = metal.misfit < STAIRCASE or (
            self._broad and metal.misfit < FAR_BETTER * best.misfit
        )
        verdict = verdict_on(self.stages, metal)
        return (metal, verdict) if better and clear and verdict.explained else None
