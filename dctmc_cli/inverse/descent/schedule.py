"""What all descents share: the weight of the prior, where a descent stands, and when it stops.

Each step minimises

    Σ_f E_f/ε_f + 2·P(χ)/P(χ_now),     ε_f = noise_weight·γ·σ_f² + excess_weight·F·excess_f,

over the F frequencies in use. σ² is the white part of the residual and γ the number of unknowns
that the data determine: that term is MacKay's evidence rule. The second term makes whatever else
is left of the residual, be it model error or distance from the solution, hold the image smooth in
proportion (multiplicative regularisation; van den Berg and Abubakar). So a run starts strongly
regularised, and relaxes until it meets a floor; with exact data the prior vanishes.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dctmc_cli.inverse.descent.admm import Duals
from dctmc_cli.inverse.descent.objectives import Fit
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.priors.majorisers import FIRST_CORNER, LAST_CORNER, SHARP_CORNER
from dctmc_cli.problem.stopping import Progress, Stopping

Fits = tuple[Fit, ...]

#: A step of more than LONG_STEP·‖x‖ is long, and so is no sign of convergence.
LONG_STEP = 0.08
#: A descent whose last steps are still to come ends at a stride of HURRY·change.
HURRY = 2
#: Each step on subsets multiplies a schedule's `first_cap` by CAP_FALL.
CAP_FALL = 1 / 3
#: γ before any step has counted it, and the least that it is taken for.
USUAL_DEGREES, FEWEST_DEGREES = 100.0, 5.0


@dataclass(frozen=True, eq=False)
class Momentum:
    """Of steps on subsets: each starts from position + factor·move, on their wider lattice.

    `move` is what the last subset changed, and `stride` what the whole last step did.
    """

    factor: float
    position: Array
    move: Array
    stride: Array


@dataclass(frozen=True, eq=False)
class Migrated:
    """Of migration: the `pulse` (frequencies,), the image's field `born` (pairs, frequencies), the
    voxels' `weights`, and the last of the `steps`, as a change of χ and its field."""

    pulse: Array
    born: Array
    weights: Array
    steps: tuple[tuple[Array, Array], ...] = ()


@dataclass(frozen=True, eq=False)
class Opening:
    """Where a descent is to begin, with what is known there. The rest is as in `Iterate`.

    A `misfit` that is roughly known saves a solve at too loose a tolerance.
    """

    model: Model
    corner: float = FIRST_CORNER
    degrees: float = USUAL_DEGREES
    misfit: float = 1.0
    damping: float = 0.0


@dataclass(frozen=True, eq=False)
class Iterate(Progress):
    """Where a descent stands: a model on its support, with each frequency's fit.

    Attributes:
        damping: Relative to the mean diagonal of JᴴJ.
        corner: Where the prior's kink is rounded off, relative to the largest |χ|.
        degrees: γ.
        gradient, memory: Of quasi-Newton steps: Jᴴr, and earlier steps with their effect on it.
        hold: The least ε for the next quasi-Newton step.
        wary: Whether that step is to be shortened at once, since the last ones have overshot.
        tolerance: Of steps on rows: the relative residual to which the model's fields were solved.
    """

    model: Model
    fits: Fits
    damping: float
    corner: float
    degrees: float
    gradient: Array | None = None
    hold: float = 0.0
    wary: bool = False
    memory: tuple[tuple[Array, Array], ...] = ()
    duals: Duals = field(default_factory=Duals)
    momentum: Momentum | None = None
    migrated: Migrated | None = None
    tolerance: float = 0.0

    @property
    def chi(self) -> Array:
        return self.model.chi

    @property
    def loss(self) -> float:
        return sum(fit.value for fit in self.fits)

    @property
    def least_misfit(self) -> float:
        """The relative misfit of the frequency that is fitted best, to which solves must keep."""
        return float(np.sqrt(min(fit.value for fit in self.fits)))


class Descent(Protocol):
    """Steps with one form of JᴴJ. Their prior's weight and their end are the `Schedule`'s."""

    def begin(self, opening: Opening) -> Iterate: ...

    def resume(self, at: Iterate) -> Iterate:
        """Take up an iterate of slightly other data, with all that it has learnt."""

    def step(self, at: Iterate) -> Iterate:
        """One accepted step, or the same iterate marked done if none lowers the objective."""


@dataclass(frozen=True)
class Schedule(Stopping):
    """How a descent is regularised, and when it has gone far enough.

    excess_weight·excess saturates at `cap` times the data's energy. Left whole, it could shrink a
    poor first image to nothing, which would only raise the excess.

    Steps on subsets begin the lowest rung with the higher `first_cap`. Detectors that are too far
    apart fill a first image with speckle, whose P is large, so a prior that is weighted by 1/P
    would be too weak to remove it. Kept for longer, that cap would flatten fine texture.

    A step's gain is the fall of the objective, in which the prior counts 2. The prior's corner
    halves with each step.

    In first-order steps only the prior can supply the waves beyond the band, and only while it
    outweighs the damping. So ε is held above a value that starts at `hold` and falls to the share
    `release` of it each step, or faster once χ hardly changes. Where the band fills much of the
    grid's spectrum there is less to supply, and a step may count for `haste` steps.
    """

    excess_weight: float = 0.3
    cap: float = 0.01
    first_cap: float = 0.0
    hold: float = 3e-3
    release: float = 0.65
    haste: float = 1.0
    #: Whether the prior acts from the very first step.
    steady: bool = False
    #: Of steps on subsets, which also go through all the shots at least once.
    fewest: int = 3

    def hurried(self) -> "Schedule":
        """For a descent whose last steps are still to come, on the data that it holds out."""
        changes = {"change": HURRY * self.change, "fewest": self.fewest - 1, "idle": self.idle - 1}
        return replace(self, **changes)  # type: ignore[arg-type]

    def after(self, steps: int) -> "Schedule":
        """With the cap that holds after n = `steps` on subsets: max(cap, first_cap·CAP_FALLⁿ)."""
        return replace(self, cap=max(self.cap, self.first_cap * CAP_FALL**steps))

    def errors(
        self, fits: Fits, degrees: float, noise_weight: float | None, empty: Array | float = 1.0
    ) -> tuple[Array, bool]:
        """ε_f over the `empty` image's values, and whether the noise has a part in them.

        The `noise_weight` is the prior's, and None if no prior acts.
        """
        white = np.array([fit.variance for fit in fits]) * degrees / empty * (noise_weight or 1)
        rest = self.excess_weight * np.array([fit.excess for fit in fits]) / empty
        rest /= 1 + rest / self.cap
        # A frequency that is fitted already must not be held so tightly that the others
        # cannot move.
        rest = (len(rest) * rest + rest.sum()) / 2
        noisy = noise_weight is not None and bool(np.any(white > 0.2 * rest))
        return np.maximum(white + rest, 1e-34), noisy

    def moved(
        self,
        at: Iterate,
        model: Model,
        fits: Fits,
        stride: float,
        gain: float,
        settled: bool,
        noisy: bool,
    ) -> Iterate:
        """The iterate after a step, which is judged as in `stepped`."""
        settled = settled and (at.corner <= SHARP_CORNER or not noisy)
        progress = self.stepped(at, sum(fit.value for fit in fits), gain, stride, settled, noisy)
        corner = max(at.corner / 2, LAST_CORNER)
        return Iterate(model, fits, at.damping, corner, at.degrees, **vars(progress))
