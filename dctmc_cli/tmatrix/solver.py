"""The DCTMC iteration of Levinson and Markel, with every option of their paper."""

from dataclasses import dataclass, field, replace

import numpy as np

from dctmc_cli.data.frequency import FrequencyData, overall_misfit
from dctmc_cli.data.modes import Modes
from dctmc_cli.inverse.linear.solver import LinearOptions, LinearSolver
from dctmc_cli.inverse.solver import State
from dctmc_cli.model import fields
from dctmc_cli.model.constraints import constrain_reciprocal
from dctmc_cli.model.polarizability import polarizability, susceptibility
from dctmc_cli.numerics import BREAKDOWNS, Array
from dctmc_cli.problem.problem import Image, Problem
from dctmc_cli.tmatrix.known_block import Diagonalisation, KnownBlock, Model
from dctmc_cli.tmatrix.sparsity import SCHEDULES, SparsitySchedule

#: Round-off in Φ, divided by this σ_μσ_ν/σ₁², is still small beside T.
EXACT_CUTOFF = 1e-12
#: A run has diverged after PATIENCE bad iterations in a row.
PATIENCE = 10
#: Single precision halves the cost of a domain this large, and is ample above this misfit.
SINGLE_VOXELS, SINGLE_MISFIT = 600, 1e-3


@dataclass(frozen=True)
class DctmcOptions:
    """`tikhonov` is λ² in α ← α_new − λ²α; `cutoff` None is set from the noise."""

    iterations: int = 900
    linear_start: bool = False
    how: Diagonalisation = field(default_factory=Diagonalisation)
    schedule: SparsitySchedule = SCHEDULES["standard"]
    tikhonov: float = 0.0
    cutoff: float | None = None
    paper_constraint: bool = False
    keep_best: bool = False


#: The paper's algorithms, of its sections IV and V D.
PRESETS = {
    "standard": DctmcOptions(),
    "improved": DctmcOptions(
        iterations=75,
        linear_start=True,
        how=Diagonalisation("weighted-sum", reciprocity=True),
        schedule=SCHEDULES["improved"],
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class DctmcState(State):
    """`strikes` (n,) counts failed sparsity checks, and `bad` the bad iterations, in a row.

    `single` is the precision in which the image was evaluated. The cheap form keeps the `anchor`
    that it is linearized at, and its `age` in iterations.
    """

    strikes: Array
    best: Image
    bad: int = 0
    single: bool = False
    anchor: Image | None = None
    age: int = 0


def known_cutoff(frequency: FrequencyData) -> float:
    """The least σ_μσ_ν/σ₁² at which the data's error does not swamp an entry of T̃exp."""
    if frequency.filled is None:
        # The edges of the gaps put spurious structure in every mode but the strongest.
        return 0.05
    return float(
        np.clip(30 * frequency.filled.error / np.sqrt(frequency.energy), EXACT_CUTOFF, 0.1)
    )


class DctmcSolver:
    """With several frequencies, an iteration takes each in turn, from low to high."""

    def __init__(self, problem: Problem, options: DctmcOptions) -> None:
        self.problem = problem
        self.options = options
        self.frequencies = problem.frequencies
        self._blocks: tuple[tuple[bytes, bool], list[KnownBlock]] | None = None
        self._model: tuple[Image, Model] | None = None

    def _known_blocks(self, voxels: Array, single: bool) -> list[KnownBlock]:
        """The known blocks, whose SVDs are redone whenever the domain shrinks."""
        key = (voxels.tobytes(), single)
        if self._blocks is None or self._blocks[0] != key:
            self._blocks, blocks = None, []
            for frequency in self.frequencies:
                cutoff = self.options.cutoff or known_cutoff(frequency)
                modes = Modes(frequency, voxels, min(cutoff, 1e-7))
                blocks.append(KnownBlock(modes, cutoff, self.options.how, single))
            self._blocks = key, blocks
        return self._blocks[1]

    def _state(self, image: Image, single: bool) -> DctmcState:
        strikes = np.zeros(len(image.voxels), int)
        return DctmcState(image=image, stage="start", strikes=strikes, best=image, single=single)

    def _evaluate(self, before: DctmcState | None, voxels: Array, chi: Array) -> DctmcState:
        """A first state at χ (n,), keeping the lowest frequency's model for the next iteration."""
        rough = before is None or before.image.misfit > SINGLE_MISFIT
        single = bool(len(voxels) > SINGLE_VOXELS and rough)
        models = [_model(block, chi) for block in self._known_blocks(voxels, single)]
        misfit = overall_misfit(self.frequencies, [model.residual for model in models])
        image = Image(fields.Model.of(self.problem.grid.image(voxels, chi)), misfit, voxels)
        self._model = (image, models[0])
        return self._state(image, single)

    def start(self) -> DctmcState:
        chi = self.problem.start_model().chi
        if self.options.linear_start and not chi.any():
            chi = LinearSolver(self.problem, LinearOptions()).image()
        return self._evaluate(None, np.arange(len(chi)), chi)

    def _constrained(self, index: int, voxels: Array, old: Array, new: Array) -> Array:
        """χ (n,) from the rule's `new` α at that frequency, damped and constrained."""
        s, unknowns = self.frequencies[index].matrices.self_term, self.problem.unknowns.on(voxels)
        alpha = new - self.options.tikhonov * (old - polarizability(unknowns.blank(), s))
        if self.options.paper_constraint:
            alpha = constrain_reciprocal(alpha, s, unknowns.constraint.kind)
        return unknowns.allowed(susceptibility(alpha, s))

    def _iterate(self, state: DctmcState) -> Array:
        image = state.image
        chi = image.chi[image.voxels]
        for index, block in enumerate(self._known_blocks(image.voxels, state.single)):
            if index == 0 and self._model is not None and self._model[0] is image:
                model = self._model[1]
            else:
                model = _model(block, chi)
            old = block.by_voxel(model.alpha)
            chi = self._constrained(index, image.voxels, old, block.next_alpha(model))
        return chi

    def step(self, state: DctmcState) -> DctmcState:
        options, iteration = self.options, state.iteration + 1
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                chi = self._iterate(state)
                strikes = options.schedule.check(iteration, chi, state.strikes)
                # A voxel of the user's own model is never pruned.
                strikes = strikes * (self.problem.unknowns.blank()[state.image.voxels] == 0)
                stay = strikes < options.schedule.strikes
                new = self._evaluate(state, state.image.voxels[stay], chi[stay])
        except BREAKDOWNS as error:
            return _diverged(state, f"iteration {iteration} broke down ({error})")
        image = new.image
        best = image if image.misfit <= state.best.misfit else state.best
        bad = not image.misfit <= min(2.0, max(0.1, 10 * best.misfit))
        state = replace(
            new,
            kept=best if options.keep_best else None,
            stage="completion",
            iteration=iteration,
            strikes=strikes[stay],
            best=best,
            bad=state.bad + 1 if bad else 0,
        )
        if state.bad >= PATIENCE:
            return _diverged(
                state, f"the misfit grew to {image.misfit:.2g} by iteration {iteration}"
            )
        if iteration >= options.iterations:
            reason = f"ran its {iteration} iterations"
            return replace(state, status="iteration_limit", reason=reason)
        return state


def _model(block: KnownBlock, chi: Array) -> Model:
    return block.model(polarizability(chi, block.modes.frequency.matrices.self_term))


def _diverged(state: DctmcState, cause: str) -> DctmcState:
    reason = f"{cause}; kept the iterate with the least misfit"
    return replace(state, kept=state.best, status="diverged", reason=reason)
