"""What every solver is given."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dctmc_cli.data.frequency import FrequencyData, overall_misfit
from dctmc_cli.data.images import ImageData
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.polarizability import METAL
from dctmc_cli.model.unknowns import Unknowns
from dctmc_cli.numerics import SINGLE_PRECISION_TOLERANCE, Array, Derivatives
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.problem.loss import Comparison, Loss
from dctmc_cli.problem.plan import Plan
from dctmc_cli.problem.pool import Pool

PriorKind = Literal["total-variation", "tikhonov", "none"]

#: Below this relative error, data are precise: their weak modes are worth weighting up.
PRECISE_LEVEL = 1e-6
#: The relative residual of a forward solve that only has to be roughly right.
ROUGH = 1e-2
#: Its range where each shot is dear.
LOOSE = 1e-3, 5e-2
#: JᴴJ is probed with as many gradients as hold this many voxels, within these limits.
PROBED_VOXELS, PROBES = 40_000, (3, 8)


@dataclass(frozen=True)
class PriorChoice:
    """The user's `kind` of prior, if any, and a factor on the weight that it sets for itself."""

    kind: PriorKind | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Limits:
    """What fits in memory.

    That is a Gauss-Newton matrix of so many `unknowns`, a support of so many `voxels`, and perhaps
    a first-order `descent` on the whole grid.
    """

    unknowns: int = 6000
    voxels: int = 10**9
    descent: bool = True


@dataclass(frozen=True, eq=False)
class Image:
    """χ (N,), its misfit ‖Φ − model‖/‖Φ‖, and the voxels (n,) that were free to be non-zero.

    It comes from `first_order` steps or from steps on matrices, and was fitted with the `quick`
    discretisation or the voxel model. `density` (N,) is ρ, if not 1.
    """

    chi: Array
    misfit: float
    voxels: Array
    first_order: bool = False
    density: Array | None = None
    quick: bool = False
    #: The voxels (N,) of metal, in which χ is left at zero.
    conductor: Array | None = None

    @property
    def slack(self) -> float:
        """For an operator that is to give its field again."""
        if self.conductor is not None:
            return 0.0
        return np.inf if self.first_order or self.quick else self.misfit / 2

    @property
    def model(self) -> Array:
        """As the operator takes it."""
        if self.conductor is not None:
            return np.where(self.conductor, METAL, self.chi)
        return self.chi if self.density is None else np.array([self.chi, self.density])


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the `unknowns` whose `operator` has the least `loss`, from the model `start` if any."""

    operator: ForwardOperator
    loss: Loss
    unknowns: Unknowns
    prior: PriorChoice = field(default_factory=PriorChoice)
    start: Array | None = None
    limits: Limits = field(default_factory=Limits)
    pool: Pool = field(default_factory=Pool)
    plan: Plan = field(default_factory=Plan)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets nothing that has been cached."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def grid(self) -> Grid:
        return self.operator.grid

    @property
    def medium(self) -> Medium:
        return self.operator.medium

    @property
    def has_matrices(self) -> bool:
        """Whether it is a matter of Φ = A T B alone, as completion and dense Newton steps need."""
        return self.operator.has_matrices and self.loss.linear

    def with_data(self, data: Measurements, **loss: Any) -> "Problem":
        """For other data, which may have another survey, and with those changes to the loss."""
        operator = self.operator.moved(data.survey, data.wavenumbers)
        return replace(self, operator=operator, loss=replace(self.loss, measurements=data, **loss))

    def started_at(self, model: Array) -> "Problem":
        return replace(self, start=model, plan=self.plan.from_result())

    @cached_property
    def frequencies(self) -> list[FrequencyData]:
        """The data of those that hold any signal, from low to high."""
        data = self.loss.measurements
        kind = FrequencyData if not data.survey.imaging else ImageData
        return [
            kind(self.operator, data.scattered, index, self.loss.noise_level)
            for index in np.argsort(data.wavenumbers.real, kind="stable")
            if np.any(np.abs(data.scattered[index]) > 0)
        ]

    def start_image(self) -> tuple[Array, Array | None]:
        """χ and ρ (N,) to begin with."""
        rows = np.atleast_2d(self.unknowns.blank() if self.start is None else self.start)
        density = rows[1].real if len(rows) > 1 else self.unknowns.density
        return self.unknowns.allowed(rows[0]), density

    def linearize(
        self, data: FrequencyData, chi: Array, density: Array | None, tolerance: float = ROUGH
    ) -> Derivatives:
        """One frequency's Φ, and the products with its Jacobian by the real unknowns."""
        own, rho = self.unknowns, np.ones(len(chi)) if density is None else density
        model = np.array([chi, rho]) if self.medium.dense else chi
        at = data.quick.linearize(model, max(tolerance, SINGLE_PRECISION_TOLERANCE))
        return Derivatives(
            at.value,
            lambda step: at.jvp(own.tangent(chi, density, step)[: model.ndim].ravel()),
            lambda residual: own.gradient(chi, density, np.atleast_2d(at.vjp(residual))),
        )

    def predict(self, image: Image) -> Array:
        """Φ at every frequency, simulated afresh, so that a misfit owes nothing to the solver."""
        if not self.by_shots:
            return self.operator.within(image.slack)(image.model, tolerance_for(image.misfit))
        # Steps on subsets end with this very simulation.
        if not ((last := self._predicted) and np.array_equal(last[0], image.model)):
            count, _, shots = self.operator.shape
            pieces = [(f, own) for f in range(count) for own in self.pieces(np.arange(shots))]
            shared = image.model, loose_tolerance(image.misfit)
            parts = self.pool.map(_simulated, self, shared, pieces, not self.images)
            columns = np.concatenate([part.T for part in parts]) if parts[1:] else parts[0].T
            last[:] = image.model, columns.reshape(count, shots, -1).mT
        return last[1]

    def pieces(self, shots: Array) -> list[Array]:
        """A camera's views are marched in batches. Other shots go alone, so that no result depends
        on the workers."""
        return np.array_split(
            shots, min(len(shots), self.pool.workers if self.images else len(shots))
        )

    @cached_property
    def by_shots(self) -> bool:
        return self.operator.by_shots

    @cached_property
    def _predicted(self) -> list[Any]:
        return []

    @property
    def images(self) -> list[ImageData]:
        """The `frequencies`, if they are a camera's; otherwise none."""
        return [f for f in self.frequencies if isinstance(f, ImageData)]

    def residuals(self, predicted: Array) -> list[Comparison]:
        """For each of the `frequencies`, from Φ in the shape of the data."""
        return [self.loss.compare(f, f.select(predicted)) for f in self.frequencies]

    def image_of(self, chi: Array, density: Array | None) -> Image:
        """A start, with its misfit. An empty one scatters nothing, and needs no forward solve."""
        image, energies = Image(chi, 1.0, np.arange(len(chi)), True, density), []
        empty = not chi.any() and (self.medium.scalar or (self.by_shots and density is None))
        if self.by_shots and not empty:
            energies = [own.energy for own in self.residuals(self.predict(image))]
        for f in self.frequencies[len(energies) :]:
            field = None if empty else self.linearize(f, chi, density, 0).value
            energies.append(f.energy if field is None else self.loss.compare(f, field).energy)
        return replace(image, misfit=overall_misfit(self.frequencies, energies))

    @cached_property
    def signal(self) -> list[float]:
        """The share of each frequency's energy that is left to explain at the reference model."""
        own = self.unknowns
        if own.reference is None and self.medium.immersed:
            return [1.0] * len(self.frequencies)
        left = [
            self.loss.compare(f, self.linearize(f, own.blank(), own.density, 0).value).energy
            / f.energy
            for f in self.frequencies
        ]
        return np.clip(left, PRECISE_LEVEL, 1).tolist()

    @cached_property
    def _probes(self) -> dict[FrequencyData, Array]:
        return {}

    def probes(self, data: FrequencyData) -> Array:
        """Gradients (count, unknowns) at the reference for white noise, whose covariance is JᴴJ."""
        if data not in self._probes:
            at = self.linearize(data, self.unknowns.blank(), self.unknowns.density)
            count = int(np.clip(PROBED_VOXELS / self.grid.size, *PROBES))
            noises = np.random.default_rng(0).standard_normal((count, *data.mask.shape, 2))
            self._probes[data] = np.array([at.vjp(data.mask * (z @ [1, 1j])) for z in noises])
        return self._probes[data]


def tolerance_for(misfit: float) -> float:
    """The residual of forward solves that are well ahead of that relative misfit."""
    single = misfit > 10 * SINGLE_PRECISION_TOLERANCE
    return float(np.clip(ROUGH * misfit, SINGLE_PRECISION_TOLERANCE * single, ROUGH / 10))


def loose_tolerance(misfit: float) -> float:
    """The same where each product is dear: the error in Φ is then about a fifth of the misfit."""
    return float(np.clip(misfit / 2, *LOOSE))


def _simulated(problem: Problem, shared: tuple[Array, float], piece: tuple[int, Array]) -> Array:
    return problem.operator.within(np.inf).at_frequency(piece[0]).subset(piece[1])(*shared)
