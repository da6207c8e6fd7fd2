"""Total variation suits no target perfectly. Another prior replaces it only on evidence.

Any of these priors can fit the data to their noise, so the misfit cannot choose between them. What
can is γ, the count of numbers that the data still have to supply: a prior that suits the target
foresees part of what was measured, and needs fewer.
"""

import numpy as np
from scipy import linalg

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import PriorKind
from dctmc_cli.solvers.data.channel import overall_noise
from dctmc_cli.solvers.descent.marquardt import Marquardt
from dctmc_cli.solvers.descent.priors import (
    FIRST_CORNER,
    LAST_CORNER,
    SHARP_CORNER,
    Prior,
    Refinement,
    Variation,
)
from dctmc_cli.solvers.descent.stages import Stage, Stages
from dctmc_cli.solvers.descent.subproblem import Subproblem
from dctmc_cli.solvers.fast.support import dilate
from dctmc_cli.solvers.fast.tasks import Candidate, Steps, Task

#: The shares of the total variation's γ that a prior must get under. One that adapts to the image
#: lowers γ on any target, and the more it commits to, the more it has to show.
SMOOTH, PLATEAU, SHARP = 0.95, 0.84, 0.52
#: A smooth prior within this factor of the plateau's γ is heard again, on so many times the voxels.
PROMISING, ROOM = 1.15, 2.5
#: Rounds of reweighting that each prior takes to settle.
ROUNDS = {"total-variation": 3, "smooth": 6, "plateau": 12, "sharp": 18}
#: The χ² that a prior may add for each number that it saves. This is Akaike's criterion.
EXCHANGE = 2.0
#: An image is refined only if its misfit is within this factor of the noise.
NEAR_NOISE = 1.5
#: Below this misfit, a real target's partly filled voxels matter more than any noise.
FAINTEST_NOISE = 1e-4
#: Comparing priors takes the dense Gauss-Newton matrix.
REFINABLE_VOXELS = 3000


class Audition:
    """Priors tried on the problem linearized at `base`, which takes no more forward solves."""

    def __init__(self, stages: Stages, base: Candidate, voxels: Array) -> None:
        self.problem, self.voxels = stages.problem, voxels
        stage = Stage("plain", voxels, len(stages.channels))
        descent = stages.descent(stage)
        assert isinstance(descent, Marquardt)
        self.at = stages.begin(stage, base.image.chi, LAST_CORNER, base.freedom)
        self.normal = descent.linearized(self.at)
        self.usual = self._settle("total-variation")[1]

    def _settle(self, kind: PriorKind | Refinement) -> tuple[Array, float]:
        """The image (n,) under that prior, and its γ."""
        prior, rounds = Prior(kind, self.problem.grid, self.voxels), ROUNDS[kind]
        chi, freedom = self.at.chi, self.at.freedom
        first = LAST_CORNER if kind == "total-variation" else FIRST_CORNER
        for index, corner in enumerate(np.geomspace(first, LAST_CORNER, rounds), 1 - rounds):
            if (penalty := prior.at(chi, corner)) is None:
                return chi, np.inf
            weight = penalty.noise_pull * freedom / (Variation.noise_pull * self.at.freedom)
            model = Subproblem(self.problem, self.normal, penalty, self.at.chi, weight)
            try:
                chi = model.minimise(1e-13, chi, rounds=1)[0]
                freedom = model.freedom(chi) if index % 4 == 0 else freedom
            except linalg.LinAlgError:
                return chi, np.inf
        return chi, freedom

    def hear(self, kind: Refinement) -> tuple[float, Task]:
        """The prior's γ over the total variation's, and the task that would finish its image."""
        chi, freedom = self._settle(kind)
        pace = "sharp" if kind == "sharp" else None
        stage = Stage("plain", self.voxels, len(self.at.fits), prior=kind, pace=pace)
        start = self.problem.on_grid(self.voxels, chi)
        return freedom / self.usual, Task("refine", stage, start, None, SHARP_CORNER, freedom)


def _promising(stages: Stages, base: Candidate, limit: int) -> list[tuple[float, Task]]:
    """The priors that pass their audition, the most telling first."""
    grid, voxels = stages.problem.grid, base.image.voxels
    audition = Audition(stages, base, voxels)
    blocky, smooth = audition.hear("plateau"), audition.hear("smooth")
    if smooth[0] < PROMISING * blocky[0]:
        # A smooth body has tails, which the total variation cut off.
        most = min(limit, ROOM * len(voxels))
        while len(voxels) < len(wider := dilate(grid, voxels)) <= most:
            voxels = wider
        if len(voxels) > len(base.image.voxels):
            smooth = Audition(stages, base, voxels).hear("smooth")
        if smooth[0] < min(SMOOTH, blocky[0]):
            return [smooth]
    if blocky[0] > PLATEAU:
        return []
    sharp = audition.hear("sharp")
    return [sharp, blocky] if sharp[0] < SHARP else [blocky]


def _pays(stages: Stages, refined: Candidate, base: Candidate, share: float, smooth: bool) -> bool:
    """Whether the numbers saved are worth the misfit added."""
    pairs = zip(stages.channels, refined.misfits, base.misfits, strict=True)
    added = sum(2 * channel.count * ((new / old) ** 2 - 1) for channel, new, old in pairs)
    # Within the scatter of χ² the data have no preference, and an image without edges claims less.
    scatter = np.sqrt(2 * base.freedom) * smooth
    return not refined.wild and bool(added <= EXCHANGE * (1 - share) * base.freedom + scatter)


def refine(stages: Stages, base: Candidate) -> Steps[Candidate]:
    limit = min(REFINABLE_VOXELS, stages.problem.max_voxels)
    settled = stages.problem.prior or base.image.first_order or base.misfit < FAINTEST_NOISE
    # These priors are for a body in the background, not for a change to a model.
    settled = settled or stages.problem.origin is not None
    # γ is counted against the noise. At a floor far above that, it is no evidence for anything.
    noisy = base.fitted or base.misfit < NEAR_NOISE * (overall_noise(stages.channels) or 0)
    if settled or not noisy or len(base.image.voxels) > limit or not base.image.chi.any():
        return base
    for share, task in _promising(stages, base, limit):
        refined = yield task
        if _pays(stages, refined, base, share, task.stage.prior == "smooth"):
            return refined
    return base
