"""Metal as a rival to the best dielectric: when it is tried, and when it wins."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.caveats import coarse_grid
from dctmc_cli.appraisal.validation import fails_to_predict
from dctmc_cli.appraisal.verdict import LARGEST_EXCESS, Verdict, percent
from dctmc_cli.data.frequency import EXACT_MISFIT, overall_misfit
from dctmc_cli.inverse.descent.schedule import USUAL_DEGREES
from dctmc_cli.inverse.descent.stages import Stages
from dctmc_cli.inverse.descent.tasks import Candidate
from dctmc_cli.inverse.fast.metal import conductor
from dctmc_cli.inverse.fast.search import CLOSE
from dctmc_cli.inverse.fast.trust import verdict_on
from dctmc_cli.model.polarizability import NO_WAVE

#: Metal with a misfit under STAIRCASE is believed before a dielectric too strong for its voxels.
STAIRCASE = 0.15
#: A dielectric lets waves in, which ring, and no outline can mimic that where k_max/k_min ≥
#: BROAD_BAND. There, metal wins if its misfit is under FAR_BETTER times the dielectric's.
BROAD_BAND, FAR_BETTER = 2.0, 0.6


class MetalRival:
    def __init__(self, stages: Stages) -> None:
        self.stages, self.problem = stages, stages.problem
        bands = [frequency.background.band for frequency in stages.frequencies]
        self._broad = len(bands) > 2 and bands[-1] >= BROAD_BAND * bands[0]

    @property
    def is_likely(self) -> bool:
        """Whether a conductor explains a broad band, so that a dielectric gets only a trial."""
        if not (self._broad and self.problem.plan.uses("metal")):
            return False
        return self.candidate is not None and self.candidate.misfit < LARGEST_EXCESS

    @cached_property
    def candidate(self) -> Candidate | None:
        problem, stages = self.problem, self.stages
        if (image := conductor(stages, problem.plan.optimiser == "conductor")) is None:
            return None
        compared = problem.residuals(problem.predict(image))
        lefts = [part.energy for part in compared]
        pairs = zip(stages.frequencies, compared, strict=True)
        tested = stages.validation([f.split_energy(part.residual) for f, part in pairs])
        misfits = np.sqrt(np.divide(lefts, [f.energy for f in stages.frequencies]))
        image = replace(image, misfit=overall_misfit(stages.frequencies, lefts), validation=tested)
        return Candidate(image, tuple(misfits.tolist()), USUAL_DEGREES, False, False)

    def verdict(self, metal: Candidate, dielectric: float = 1.0) -> Verdict:
        """Beside the least misfit that a `dielectric` has reached."""
        verdict = verdict_on(self.stages, metal)
        better = metal.misfit < min(FAR_BETTER * dielectric, LARGEST_EXCESS)
        stated = self.problem.loss.model_error is not None
        if (
            verdict.explained
            or stated
            or not (self._broad and better)
            or fails_to_predict(self.problem, metal.image)
        ):
            return verdict
        other = f", where the best dielectric leaves {percent(dielectric)}" * (dielectric < 1)
        return Verdict(True, f"one conductor explains most of the data at every frequency{other}")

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
        verdict = self.verdict(metal, best.misfit) if better else None
        return (metal, verdict) if verdict and verdict.explained else None
