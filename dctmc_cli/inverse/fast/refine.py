"""Total variation suits no target perfectly. Another prior replaces it only on evidence.

Any of these priors can fit the data to their noise, so the misfit cannot choose between them. What
can is γ, the count of numbers that the data still have to supply: a prior that suits the target
foresees part of what was measured, and needs fewer.
"""

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from dctmc_cli.data.frequency import overall_noise
from dctmc_cli.inverse.descent.marquardt import Marquardt
from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.stages import Stage, Stages
from dctmc_cli.inverse.descent.subproblem import Subproblem
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, Task, best_of
from dctmc_cli.inverse.fast.support import TRACE, dilate, outline
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.priors import PRIORS, REFINEMENTS
from dctmc_cli.priors.base import penalty_at
from dctmc_cli.priors.faces import Faces
from dctmc_cli.priors.majorisers import FIRST_CORNER, LAST_CORNER, SHARP_CORNER, Variation

#: A prior must bring γ under SMOOTH or PLATEAU times the total variation's. One that adapts to the
#: image lowers γ on any target, and the more it commits to, the more it has to show.
SMOOTH, PLATEAU = 0.95, 0.84
#: The sharp prior commits to the most. Its image must have under FEW_REGIONS·γ uniform regions.
FEW_REGIONS = 0.07
#: A smooth prior whose γ is under PROMISING times the plateau's is tried again on ROOM times the
#: voxels.
PROMISING, ROOM = 1.15, 2.5
#: Rounds of reweighting that each prior takes to settle.
ROUNDS = {"total-variation": 3, "smooth": 6, "plateau": 12, "sharp": 18}
#: The χ² that a prior may add for each number that it saves. This is Akaike's criterion.
EXCHANGE = 2.0
#: An image is refined only if its misfit is under NEAR_NOISE·noise.
NEAR_NOISE = 1.5
#: Under a misfit of FAINTEST_NOISE, a real target's partly filled voxels matter more than any
#: noise.
FAINTEST_NOISE = 1e-4
#: The image is fitted again on a new support of n voxels if over WORTH_MOVING·n of them have
#: changed.
WORTH_MOVING = 0.15
#: Comparing priors takes the dense Gauss-Newton matrix.
REFINABLE_VOXELS = 3000


class PriorComparison:
    """Priors tried on the problem linearized at `base`, which takes no more forward solves."""

    def __init__(self, stages: Stages, base: Candidate, voxels: Array) -> None:
        self.problem, self.voxels = stages.problem, voxels
        self.faces = Faces(self.problem.grid, voxels)
        self.quick, self._misfit = base.image.quick, base.misfit
        stage = Stage("plain", voxels, len(stages.frequencies), quick=self.quick)
        descent = stages.descent(stage)
        assert isinstance(descent, Marquardt)
        self.at = stages.begin(
            stage, Opening(base.image.model, LAST_CORNER, base.degrees, base.misfit)
        )
        self.normal = descent.linearized(self.at)
        self.usual = self._settle("total-variation")[1]

    def _settle(self, kind: str) -> tuple[Array, float]:
        """The image (n,) under that prior, and its γ."""
        prior, rounds = (PRIORS | REFINEMENTS)[kind], ROUNDS[kind]
        chi, degrees = self.at.chi, self.at.degrees
        first = LAST_CORNER if kind == "total-variation" else FIRST_CORNER
        for index, corner in enumerate(np.geomspace(first, LAST_CORNER, rounds), 1 - rounds):
            if (penalty := penalty_at(prior, self.faces, chi, corner)) is None:
                return chi, np.inf
            weight = penalty.noise_weight * degrees / (Variation.noise_weight * self.at.degrees)
            model = Subproblem(
                self.normal.unknowns,
                self.normal,
                penalty,
                self.at.chi,
                weight * self.problem.prior.weight,
            )
            try:
                chi = model.minimise(1e-13, chi, rounds=1)[0]
                degrees = model.degrees(chi) if index % 4 == 0 else degrees
            except linalg.LinAlgError:
                return chi, np.inf
        return chi, degrees

    def score(self, kind: str) -> tuple[float, Task]:
        """The prior's γ over the total variation's, and the task that would finish its image."""
        chi, degrees = self._settle(kind)
        stage = Stage("plain", self.voxels, len(self.at.fits), prior=kind, quick=self.quick)
        model = Model.of(self.problem.grid.image(self.voxels, chi))
        start = Opening(model, SHARP_CORNER, degrees, self._misfit)
        return degrees / self.usual, Task("refine", stage, start)


def regions(grid: Grid, chi: Array) -> int:
    """How many uniform regions χ (N,) falls into."""
    jumps = Faces(grid, np.arange(grid.size)).jumps
    flat = abs(jumps[np.abs(jumps @ chi) < TRACE * np.abs(chi).max()])
    return int(csgraph.connected_components(flat.T @ flat)[0])


def _promising(
    stages: Stages, base: Candidate, comparison: PriorComparison, limit: int
) -> tuple[float, Task] | None:
    """The smooth prior or the plateau, whichever passes the comparison."""
    grid, voxels = stages.problem.grid, base.image.voxels
    blocky, smooth = comparison.score("plateau"), comparison.score("smooth")
    if smooth[0] < PROMISING * blocky[0]:
        # A smooth body has tails, which the total variation cut off.
        most = min(limit, ROOM * len(voxels))
        while len(voxels) < len(wider := dilate(grid, voxels)) <= most:
            voxels = wider
        if len(voxels) > len(base.image.voxels):
            smooth = PriorComparison(stages, base, voxels).score("smooth")
        if smooth[0] < min(SMOOTH, blocky[0]):
            return smooth
    return blocky if blocky[0] < PLATEAU else None


def _tried(stages: Stages, base: Candidate, share: float, task: Task) -> Steps[Candidate]:
    """The task's image if the numbers saved are worth the misfit added, and otherwise `base`."""
    refined = yield task
    pairs = zip(stages.frequencies, refined.misfits, base.misfits, strict=True)
    added = sum(2 * frequency.samples * ((new / old) ** 2 - 1) for frequency, new, old in pairs)
    # Within the scatter of χ² the data have no preference, and the image that claims less wins:
    # the smooth one before the total variation's, and that before one of uniform materials.
    saved = max(1 - share, 0) * base.degrees
    margin = np.sqrt(2 * base.degrees) if task.stage.prior == "smooth" else -np.sqrt(2 * saved)
    pays = added <= EXCHANGE * saved + margin
    return refined if pays and not refined.implausible else base


def refine(stages: Stages, base: Candidate) -> Steps[Candidate]:
    problem = stages.problem
    image = base.image
    limit = min(REFINABLE_VOXELS, stages.problem.limits.voxels)
    settled = image.first_order or base.misfit < FAINTEST_NOISE
    settled = settled or not problem.plan.uses("prior-selection")
    # γ is counted against the noise. At a floor far above that, it is no evidence for anything.
    noisy = base.fitted or base.misfit < NEAR_NOISE * (overall_noise(stages.frequencies) or 0)
    if settled or not noisy or len(image.voxels) > limit or not image.chi.any():
        return base
    comparison = PriorComparison(stages, base, image.voxels)
    share, task = comparison.score("sharp")
    simple = (
        share < PLATEAU and regions(problem.grid, task.start.model.chi) < FEW_REGIONS * base.degrees
    )
    if simple and (refined := (yield from _tried(stages, base, share, task))) is not base:
        return refined
    # Empty voxels flatter the other priors, so the support is first fitted to the image.
    voxels = outline(problem.grid, image)
    if WORTH_MOVING * len(voxels) < np.setxor1d(voxels, image.voxels).size and len(voxels) <= limit:
        stage = Stage("plain", voxels, len(stages.frequencies), quick=image.quick)
        start = Opening(image.model, SHARP_CORNER, base.degrees)
        base = best_of([base, (yield Task("newton", stage, start, "repair"))])
        comparison = PriorComparison(stages, base, base.image.voxels)
    promising = _promising(stages, base, comparison, limit)
    return (yield from _tried(stages, base, *promising)) if promising else base
