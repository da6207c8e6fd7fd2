"""Linearized inversion: (W + λ²I)χ = υ_exp or (KᴴK + λ²I)χ = KᴴΦ, by conjugate gradients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dctmc_cli.appraisal.verdict import judge
from dctmc_cli.data.frequency import FrequencyData, overall_misfit
from dctmc_cli.data.modes import Modes
from dctmc_cli.data.singular_basis import GRAM_CUT
from dctmc_cli.errors import ForwardSolveError
from dctmc_cli.inverse.descent.normal import NormalEquations
from dctmc_cli.inverse.descent.objectives import Term, masked_term
from dctmc_cli.inverse.linear.approximations import Approximation, linearized
from dctmc_cli.inverse.linear.shifted import ShiftedCG
from dctmc_cli.inverse.solver import State
from dctmc_cli.model.fields import Model
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly
from dctmc_cli.problem.problem import ROUGH, Image, Problem, tolerance_for

#: λ² is divided by RUNG from one rung to the next.
RUNG = 10**0.5
LAST_RUNG = 24
STEADY = 0.3
CG_STEPS = 1200
#: The nonlinear misfit is taken on CHECKED_SHOTS shots.
CHECKED_SHOTS = 37


@dataclass(frozen=True)
class LinearOptions:
    """`regularisation` is λ² over the mean diagonal of the matrix; None chooses it."""

    approximation: Approximation = "born"
    whitened: bool = True
    regularisation: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearState(State):
    """One rung of the ladder in λ: its unconstrained `solution`, and the steadiest rung so far."""

    solution: Array
    rung: int = 0
    least_change: float = np.inf
    steadiest: int = 0
    searched: bool = False


class LinearSolver:
    """λ is the rung at which the image changes least from one to the next (quasi-optimality).

    The history's misfit is that of the linear model, and in its last row that of the full one.
    """

    def __init__(self, problem: Problem, options: LinearOptions) -> None:
        self.problem = problem
        self.options = options
        self.frequencies = problem.frequencies
        self._backpropagates = problem.plan.optimiser == "backpropagation"
        self.voxels = np.arange(problem.grid.size)

    @cached_property
    def _linearized(self) -> list[tuple[Modes, Array, Array]]:
        """Each frequency's modes, with its linearized data: as measured, and without gaps."""
        parts = []
        for frequency in self.frequencies:
            modes = Modes(
                frequency, self.voxels, max(GRAM_CUT, 0.1 * frequency.level / frequency.count**0.5)
            )
            data, mask = frequency.field, frequency.mask
            if frequency.filled is not None:
                data, mask = frequency.filled.data, np.ones_like(mask)
            data = linearized(
                self.options.approximation,
                data,
                mask,
                frequency.survey,
                frequency.k,
                frequency.grid,
            )
            parts.append((modes, frequency.mask * data, data))
        return parts

    def _term(self, modes: Modes, measured: Array, filled: Array) -> Term:
        detector, source, frequency = modes.detector, modes.source, modes.frequency
        if not frequency.complete and (frequency.filled is None or not self.options.whitened):
            return masked_term(modes, detector.rows, source.rows, measured, frequency.mask)
        core = modes.project(filled)
        floor = _known_floor(modes, core) if self.options.whitened else None
        left, right = detector.weights(floor)[:, None], source.weights(floor)[:, None]
        p, q = detector.rank(floor), source.rank(floor)
        return Term(
            (left * detector.rows)[:p], (right * source.rows)[:q], (left * core * right.T)[:p, :q]
        )

    @cached_property
    def _system(self) -> tuple[ShiftedCG, float]:
        """The solver for every λ, and the mean diagonal of the matrix."""
        terms = [self._term(*part) for part in self._linearized]
        weighted = [(1 / np.linalg.norm(term.residual) ** 2, term) for term in terms]
        normal = NormalEquations(weighted, self.problem, self.voxels, products=2 * CG_STEPS)
        steps = min(CG_STEPS, max(100, 10**7 // len(normal.gradient)))
        return ShiftedCG(normal, normal.gradient, steps), float(normal.diagonal.mean())

    def start(self) -> LinearState:
        chi = self.problem.unknowns.constraint.project(np.zeros(self.problem.grid.size))
        image, solution = self.problem.image_of(Model.of(chi)), self.problem.unknowns.split(0 * chi)
        return LinearState(image=image, stage="start", solution=solution)

    def _regularisation(self, rung: int) -> float:
        return max(RUNG ** (3 - rung), self.options.regularisation or 0.0)

    def _descend(self, state: LinearState) -> LinearState:
        (system, scale), unknowns, rung = self._system, self.problem.unknowns, state.rung + 1
        solution, solved = system.solve(self._regularisation(rung) * scale)
        chi = unknowns.constraint.project(unknowns.joined(solution))
        residuals = [
            np.linalg.norm(data - m.frequency.mask * m.single_scattering(chi)) ** 2
            for m, data, _ in self._linearized
        ]
        image = Image(Model.of(chi), overall_misfit(self.frequencies, residuals), self.voxels)
        relative = float(
            np.linalg.norm(solution - state.solution) / (np.linalg.norm(solution) or 1)
        )
        state = replace(state, image=image, stage="linear", solution=solution, rung=rung)
        if self.options.regularisation is not None:
            searched = self._regularisation(rung) <= self.options.regularisation
            return replace(state, steadiest=rung, searched=searched)
        # Where the linearization fails no rung is steady, and the first pause is the safest.
        if relative < state.least_change and (rung == state.steadiest + 1 or relative < STEADY):
            state = replace(state, kept=image, least_change=relative, steadiest=rung)
        # Once the steps run out the image stops changing, which must not pass for steadiness.
        return replace(state, searched=not solved or rung >= min(LAST_RUNG, state.steadiest + 4))

    def image(self) -> Array:
        """The linear image (N,), unjudged: a start for other solvers."""
        state = self.start()
        while not state.searched:
            state = self._descend(state)
        return state.outcome.chi

    def _backpropagate(self, state: LinearState) -> LinearState:
        parts = [f.backpropagation(self.options.approximation) for f in self.frequencies]
        chi = self.problem.unknowns.allowed(np.mean(parts, axis=0, dtype=complex))
        image = self.problem.measured(Image.unfitted(Model.of(chi)))[0]
        return replace(state, image=image, stage="linear", searched=True)

    def step(self, state: LinearState) -> LinearState:
        if not state.searched:
            return self._backpropagate(state) if self._backpropagates else self._descend(state)
        chosen = f"λ² = {self._regularisation(state.steadiest):.2g} of the mean diagonal"
        chosen = "by backpropagation" if self._backpropagates else chosen
        state = replace(state, image=state.outcome, kept=None, stage="verify")
        try:
            misfits = tuple(self._full_misfit(f, state.image.chi) for f in self.frequencies)
        except ForwardSolveError as error:
            return replace(
                state, status="stagnated", reason=f"the image could not be checked: {error}"
            )
        residuals = [m**2 * f.energy for m, f in zip(misfits, self.frequencies, strict=True)]
        image = replace(state.image, misfit=overall_misfit(self.frequencies, residuals))
        verdict = judge(self.problem, image, misfits)
        reason = f"the linearization holds ({chosen}): with multiple scattering, {verdict.reason}"
        if not verdict.explained:
            reason = (
                f"the linearization does not hold ({chosen}): with multiple scattering, "
                f"{verdict.reason}; use solver.method: dctmc"
            )
        return replace(state, image=image, status=verdict.status, reason=reason)

    def _full_misfit(self, frequency: FrequencyData, chi: Array) -> float:
        """The misfit with multiple scattering, on a sample of the sources."""
        chosen = evenly(len(frequency.survey.sources), CHECKED_SHOTS)
        model = frequency.operator.subset(chosen)(chi, tolerance_for(ROUGH))
        part = frequency.of_shots(chosen)
        return float(
            np.sqrt(self.problem.loss.compare(part, model).energy) / np.linalg.norm(part.field)
        )


def _known_floor(modes: Modes, core: Array) -> float:
    """The least σ/σ₁ to whiten down to, before errors swamp the weak modes.

    Beside the noise, the errors are what Rytov and mean field add to Φ: that part is made entry
    by entry, and so does not fall off with σ as a scattered field does.
    """
    assert modes.frequency.filled is not None
    added = core - modes.core
    share = np.linalg.norm(added) / np.linalg.norm(modes.core)
    for floor in np.geomspace(10 * GRAM_CUT, 1, 21):
        weights = np.outer(modes.detector.weights(floor), modes.source.weights(floor))
        tame = np.linalg.norm(weights * added) <= max(2 * share, 0.1) * np.linalg.norm(
            weights * modes.core
        )
        if tame and modes.noise_share(modes.frequency.filled.error, (floor, floor)) < 1e-2:
            return float(floor)
    return 1.0
