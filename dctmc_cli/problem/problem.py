"""What every solver is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dctmc_cli.data.frequency import FrequencyData, overall_misfit
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.model.fields import Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import CHI
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import CHEAPEST, SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.numerics.threads import threaded_map
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.priors.base import Prior
from dctmc_cli.problem.loss import Comparison, Loss
from dctmc_cli.problem.plan import Feature, Plan
from dctmc_cli.problem.pool import Pool

#: Below this relative error, data are precise: their weak modes are worth weighting up.
PRECISE_LEVEL = 1e-6
#: The relative residual of a forward solve that only has to be roughly right.
ROUGH = 1e-2
#: The least and the largest relative residual of a solve where each shot is dear.
LOOSE = 1e-3, 5e-2
#: A 2D solve on at most SMALL_GRID voxels gains little from a second thread.
SMALL_GRID = 20_000


@dataclass(frozen=True)
class PriorChoice:
    """The user's `chosen` prior, if any, and a factor on the weight that it sets for itself."""

    chosen: Prior | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Limits:
    """What fits in memory.

    `unknowns` bounds the side of a Gauss-Newton matrix, and `voxels` a support. The flags allow a
    first-order `descent` on the whole grid, and `absorption` that was not asked for.
    """

    unknowns: int = 6000
    voxels: int = 10**9
    descent: bool = True
    absorption: bool = True


@dataclass(frozen=True)
class Validation:
    """The relative `misfit` of the held-out data, and that of the `training` data, at the last
    step before the fit saw them."""

    misfit: float
    training: float


@dataclass(frozen=True, eq=False)
class Image:
    """A `model` of fields (N,), its misfit ‖Φ − prediction‖/‖Φ‖, and the `voxels` that were free.

    It comes from `first_order` steps or from steps on matrices, and was fitted with the `quick`
    discretisation or the voxel model.
    """

    model: Model
    misfit: float
    voxels: Array
    first_order: bool = False
    quick: bool = False
    validation: Validation | None = None

    @classmethod
    def unfitted(cls, model: Model) -> "Image":
        """On the whole grid, with a misfit that is not known yet."""
        return cls(model, 1.0, np.arange(len(model.chi)), True)

    @property
    def chi(self) -> Array:
        return self.model.chi

    @property
    def slack(self) -> float:
        """For an operator that is to give its field again."""
        if self.model.conductor is not None:
            return 0.0
        return np.inf if self.first_order else CHEAPEST if self.quick else self.misfit / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the `unknowns` whose `operator` has the least `loss`, from the model `start` if any."""

    operator: ForwardOperator
    loss: Loss
    unknowns: Unknowns
    prior: PriorChoice = field(default_factory=PriorChoice)
    start: Model | None = None
    limits: Limits = field(default_factory=Limits)
    pool: Pool = field(default_factory=Pool)
    plan: Plan = field(default_factory=Plan)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets nothing that has been cached, nor a prior, which may be a function."""
        state = {item.name: getattr(self, item.name) for item in fields(self)}
        return state | {"prior": PriorChoice()}

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    @property
    def medium(self) -> Medium:
        return self.operator.medium

    @property
    def has_matrices(self) -> bool:
        """Whether it is a matter of Φ = A T B alone, as completion and dense Newton steps need."""
        return self.operator.has_matrices and self.loss.linear and not self.loss.weighted

    def with_data(self, data: Measurements, **loss: Any) -> "Problem":
        """For other data, which may have another survey, and with those changes to the loss."""
        operator = self.operator.moved(data.survey, data.wavenumbers)
        if data.survey.shape != self.operator.survey.shape:
            loss["held_out"] = None
        if data.errors is None:
            loss["weighted"] = False
        other = replace(self, operator=operator, loss=replace(self.loss, measurements=data, **loss))
        same_waves = np.array_equal(data.wavenumbers, self.operator.wavenumbers)
        if data.survey is self.operator.survey and same_waves:
            other.cache["solved"] = self.cache.setdefault("solved", {})
        return other

    def at_reference(self, name: str, data: FrequencyData, solve: Callable[[], Array]) -> Array:
        """What `solve` works out for that frequency's pairs at the reference model. It does not
        depend on their values, and so is kept when those are corrected."""
        solved, key = self.cache.setdefault("solved", {}), (name, data.k, data.weighting.tobytes())
        if key not in solved:
            solved[key] = solve()
        return solved[key]

    def absorbing(self) -> "Problem":
        """With the absorption of a passive body among the unknowns."""
        passive = replace(self.unknowns.constraint, kind="passive")
        return replace(self, unknowns=replace(self.unknowns, constraint=passive))

    @property
    def may_absorb(self) -> bool:
        """Whether the image is real only until the data show absorption."""
        return self.plan.uses("absorption") and self.unknowns.constraint.real

    def suited_to(self, chi: Array) -> "Problem":
        """Where the data decide on absorption, a complex χ says that they have found it."""
        return self.absorbing() if self.may_absorb and np.iscomplexobj(chi) else self

    def in_chi(self) -> "Problem":
        """With the parts of χ at the highest frequency as its unknowns, whatever its fields are."""
        if "chi" in self.unknowns.names:
            return self
        other = replace(self, unknowns=self.unknowns.expressed_in(CHI))
        vars(other)["frequencies"] = self.frequencies
        return other

    def without(self, *features: Feature) -> "Problem":
        """With those features off in its plan."""
        off = dict.fromkeys(features, "an earlier stage has ruled it out") | self.plan.off
        other = replace(self, plan=replace(self.plan, off=off))
        vars(other).update(frequencies=self.frequencies, cache=self.cache)
        return other

    def weighted(self) -> "Problem":
        """With each entry divided by its error, which rules out the steps on matrices."""
        weighted = replace(self, loss=replace(self.loss, weighted=True))
        return weighted.without("completion", "metal", "prior-selection")

    def started_at(self, model: Model) -> "Problem":
        return replace(self, start=model, plan=self.plan.from_result())

    @cached_property
    def frequencies(self) -> list[FrequencyData]:
        """The data of those that hold any signal, from low to high."""
        loss, kind = self.loss, self.plan.frequency_data
        settings = loss.noise_level, loss.held_out, loss.weighted
        data = loss.measurements
        return [kind(self.operator, data, index, *settings) for index in data.with_signal]

    def start_model(self) -> Model:
        return self.unknowns.nearest(self.unknowns.reference if self.start is None else self.start)

    def linearize(self, data: FrequencyData, model: Model, tolerance: float = ROUGH) -> Derivatives:
        """One frequency's Φ, and the products with its Jacobian by the real unknowns."""
        unknowns = self.unknowns
        at = data.quick.linearize(model, max(tolerance, SINGLE_PRECISION_TOLERANCE))
        return Derivatives(
            at.value,
            lambda step: at.along(unknowns.tangent(model, step)),
            lambda residual: unknowns.gradient(model, at.by(unknowns.names, residual)),
        )

    def predict(self, image: Image) -> Array:
        """Φ at every frequency, simulated afresh, so that a misfit owes nothing to the solver."""
        # The end of a descent, the verdict and the result all ask for the same image's.
        model, solved_to, field = self.cache.get("predicted", (None, None, None))
        tolerance = tolerance_for(image.misfit)
        accuracy = None if self.by_shots else (image.slack, tolerance)
        if solved_to != accuracy or model != image.model:
            if self.by_shots:
                field = self.predict_shots(image, np.arange(self.operator.shape[-1]))
            else:
                field = self.operator.within(image.slack)(image.model, tolerance)
            self.cache["predicted"] = image.model, accuracy, field
        return field

    def predict_shots(self, image: Image, shots: Array) -> Array:
        """Φ (frequencies, detectors, shots) of the numbered shots, which are solved apart."""
        count = self.operator.shape[0]
        pieces = [(index, piece) for index in range(count) for piece in self.pieces(shots)]
        # An image learns to fit the error of the descent's own solves, so these are tighter.
        parts = self.map_shots(_simulated, (image.model, loose_tolerance(image.misfit / 5)), pieces)
        columns = np.concatenate([part.T for part in parts]) if parts[1:] else parts[0].T
        return columns.reshape(count, len(shots), -1).mT

    def pieces(self, shots: Array) -> list[Array]:
        """Of shots that are solved apart: a batch for each worker, or else each shot alone, so that
        the workers change nothing."""
        if not self.by_shots:
            return [shots]
        count = self.pool.workers if self.operator.batches_shots else len(shots)
        return np.array_split(shots, min(len(shots), count))

    @property
    def threads_share_frequencies(self) -> bool:
        """Whether a solve is so small that a thread is better spent on another frequency."""
        return self.grid.size <= SMALL_GRID and self.grid.ndim == 2

    def each_frequency(self, function: Callable[[FrequencyData], float]) -> list[float]:
        if self.threads_share_frequencies:
            return threaded_map(function, self.frequencies)
        return list(map(function, self.frequencies))

    def map_shots(self, function: Callable[..., Any], shared: Any, pieces: list[Any]) -> list[Any]:
        """function(problem, shared, piece) in the pool. A batch has threads of its own."""
        return self.pool.map(function, self, shared, pieces, not self.operator.batches_shots)

    @cached_property
    def by_shots(self) -> bool:
        return self.operator.by_shots

    def residuals(self, predicted: Array) -> list[Comparison]:
        """For each of the `frequencies`, from Φ in the shape of the data."""
        return [self.loss.compare(f, f.select(predicted)) for f in self.frequencies]

    def misfits(self, predicted: Array) -> tuple[float, ...]:
        """Each frequency's ‖residual‖/‖Φ‖."""
        pairs = zip(self.residuals(predicted), self.frequencies, strict=True)
        return tuple(float(np.sqrt(part.energy / data.energy)) for part, data in pairs)

    def measured(self, image: Image) -> tuple[Image, tuple[float, ...]]:
        """The image with its misfit, and each frequency's misfit, from one simulation."""
        misfits = self.misfits(self.predict(image))
        lefts = [m**2 * data.energy for m, data in zip(misfits, self.frequencies, strict=True)]
        return replace(image, misfit=overall_misfit(self.frequencies, lefts)), misfits

    def image_of(self, model: Model) -> Image:
        """A start, with its misfit. An empty one scatters nothing, and needs no forward solve."""
        image, reference = Image.unfitted(model), self.unknowns.reference
        empty = not model.chi.any() and (model.density is None or np.all(model.density == 1))
        if empty and self.medium.immersed:
            energies = [f.energy for f in self.frequencies]
        elif self.by_shots:
            energies = [part.energy for part in self.residuals(self.predict(image))]
        elif model != self.unknowns.nearest(reference):
            energies = [
                self.loss.compare(f, self.linearize(f, model, 0).value).energy
                for f in self.frequencies
            ]
        else:
            energies = self._blank_energies
        return replace(image, misfit=overall_misfit(self.frequencies, energies))

    @cached_property
    def _blank_energies(self) -> list[float]:
        def solve(data: FrequencyData) -> Array:
            return self.linearize(data, self.unknowns.reference, 0).value

        found = (self.at_reference("field", f, partial(solve, f)) for f in self.frequencies)
        return [
            self.loss.compare(*pair).energy for pair in zip(self.frequencies, found, strict=True)
        ]

    @cached_property
    def signal(self) -> list[float]:
        """The share of each frequency's energy that is left to explain at the reference model."""
        if not self.unknowns.has_reference and self.medium.immersed:
            return [1.0] * len(self.frequencies)
        left = np.divide(self._blank_energies, [f.energy for f in self.frequencies])
        return np.clip(left, PRECISE_LEVEL, 1).tolist()

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """For what others work out from this problem alone."""
        return {}


def tolerance_for(misfit: float) -> float:
    """The residual of forward solves that are well ahead of that relative misfit."""
    single = misfit > 10 * SINGLE_PRECISION_TOLERANCE
    return float(np.clip(ROUGH * misfit, SINGLE_PRECISION_TOLERANCE * single, ROUGH / 10))


def loose_tolerance(misfit: float) -> float:
    """The same where each product is dear: the error in Φ is then about a fifth of the misfit."""
    return float(np.clip(misfit / 2, *LOOSE))


def _simulated(problem: Problem, shared: tuple[Model, float], piece: tuple[int, Array]) -> Array:
    return problem.operator.within(np.inf).at_frequency(piece[0]).subset(piece[1])(*shared)
