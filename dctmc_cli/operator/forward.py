"""The forward operator: from a model to the data of any shots and frequencies."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.errors import ForwardSolveError, InputError
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.materials import Dispersion
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import AntennaFields, Array
from dctmc_cli.operator.linearization import Linearization
from dctmc_cli.operator.matrices import Matrices, VectorMatrices
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.base import Memo, Propagator, Setting, Weigh
from dctmc_cli.propagators.finite_difference.propagator import FiniteDifference
from dctmc_cli.propagators.marching.propagator import Marching
from dctmc_cli.propagators.maxwell.propagator import Maxwell
from dctmc_cli.propagators.spectral.propagator import Spectral
from dctmc_cli.propagators.volume_integral.propagator import VolumeIntegral

#: The first that serves is used.
PROPAGATORS: list[type[Propagator]] = [
    Marching,
    Maxwell,
    Spectral,
    FiniteDifference,
    VolumeIntegral,
]


def _propagator(setting: Setting, chi: Array | None = None, tolerance: float = 0) -> Propagator:
    return next(kind for kind in PROPAGATORS if kind.serves(setting, chi, tolerance))(setting)


def _chosen(name: str, choice: Any, count: int) -> Array:
    try:
        numbers = np.atleast_1d(np.arange(count)[slice(None) if choice is None else choice])
    except (IndexError, TypeError, ValueError):
        numbers = np.empty(0, int)
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(
            f"{name}: give numbers from 0 to {count - 1}, a slice, or a mask of {count} entries, "
            "that choose at least one"
        )
    return numbers


@dataclass(frozen=True, eq=False)
class ForwardOperator:
    """Φ (frequencies, detectors, sources) of a model; for one bare wavenumber, with no first axis.

    A model is χ in the grid's shape, or flat. Where the density varies it may be [χ, ρ], stacked
    on a first axis; otherwise ρ is `density` (N,), or 1. Iterative solves stop at the relative
    residual `tolerance`, and from 10⁻⁵ on they run in single precision.
    """

    grid: Grid
    survey: Survey
    wavenumbers: Array
    medium: Medium = field(default_factory=Medium)
    backend: Backend = field(default_factory=Backend)
    density: Array | None = None
    #: The wavenumber that the grid was chosen for, if this is a subset that lacks it.
    highest: complex = 0
    memo: Memo = field(default_factory=Memo)

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process gets nothing that has been cached."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data."""
        return *np.shape(self.wavenumbers), *self.survey.shape

    @cached_property
    def _settings(self) -> list[Setting]:
        ks = [complex(k) for k in np.ravel(self.wavenumbers)]
        top = max([self.highest, *ks], key=lambda k: k.real)
        rest = self.medium, self.backend, top, self.memo
        return [Setting(self.grid, self.survey, k, *rest) for k in ks]

    @cached_property
    def _propagators(self) -> list[Propagator]:
        """Those for derivatives, which keep what they have worked out about the geometry."""
        return [_propagator(setting) for setting in self._settings]

    @property
    def direct(self) -> bool:
        """Whether `linearize` factorizes, so that many shots cost little more than one."""
        return all(propagator.direct for propagator in self._propagators)

    @property
    def by_shots(self) -> bool:
        """Whether each shot is dear and solved apart, so that a descent should take a few."""
        return self.survey.imaging or all(own.by_shots for own in self._propagators)

    @property
    def batches_shots(self) -> bool:
        """Whether several such shots are quicker in one call, as a camera's views are."""
        return self.survey.imaging

    @property
    def has_matrices(self) -> bool:
        plain = self.medium.plain and not self.survey.imaging
        return plain and all(own.has_matrices for own in self._propagators)

    @property
    def voxels_per_wavelength(self) -> float:
        """The fewest that its propagators need."""
        return max(own.voxels_per_wavelength for own in self._propagators)

    def error(self, chi: Array) -> float:
        """Roughly what their approximations, other than the voxels, change in Φ, relatively."""
        return max(own.error(chi) for own in self._propagators)

    def matter(self, model: Array) -> tuple[Array, Array | None]:
        """χ and ρ (N,)."""
        shapes = self.grid.shape, (self.grid.size,)
        stacked = self.medium.dense and model.shape[:1] == (2,) and model.shape[1:] in shapes
        if not (stacked or model.shape in shapes) or model.dtype.kind not in "biufc":
            raise InputError(
                f"chi: has shape {model.shape} and type {model.dtype}; give numbers in the grid's "
                f"shape, {self.grid.shape}"
            )
        if not np.isfinite(model).all():
            raise ForwardSolveError("chi: holds NaN or infinity")
        rows = model.reshape(-1, self.grid.size).astype(np.result_type(model, float), copy=False)
        if stacked or (self.medium.dense and self.density is None):
            return rows[0], rows[1].real if stacked else np.ones(self.grid.size)
        return rows[0], self.density

    def __call__(self, model: Array, tolerance: float = 0.0) -> Array:
        """Φ, in the order and units of `data.scattered`, and with no gaps."""
        model, fields, maps = np.asarray(model), [], len(Dispersion.NAMES)
        if self.medium.dispersion and model.size == maps * self.grid.size:
            chi, density = model.reshape(maps, -1), None
        else:
            chi, density = self.matter(model)
        for setting in self._settings:
            own = self.medium.at(setting.k, chi)
            fields.append(_propagator(setting, own, tolerance).field(own, density, tolerance))
        return np.reshape(fields, self.shape)

    def linearize(self, model: Array, tolerance: float = 0.0) -> Linearization:
        """Φ with the products by its Jacobian. Memory grows with the shots: see `subset`."""
        chi, density = self.matter(np.asarray(model))
        parts = [
            (p.setting.k, p.linearize(self.medium.at(p.setting.k, chi), density, tolerance))
            for p in self._propagators
        ]
        return Linearization(parts, self.medium, np.shape(model), self.shape, self.grid.size)

    @cached_property
    def _for_antennas(self) -> Maxwell | VolumeIntegral:
        (setting,) = self._settings
        return (Maxwell if self.medium.vector else VolumeIntegral)(setting)

    def antenna_fields(self, chi: Array, tolerance: float) -> AntennaFields:
        """For its one frequency, at which χ (N,) is given."""
        return self._for_antennas.antenna_fields(chi, tolerance)

    def gradient(self, model: Array, tolerance: float, weigh: Weigh) -> Array:
        """vjp(weigh(shots, Φ)) by χ and perhaps ρ (1 or 2, N), for one frequency and in one pass.

        For a real χ, the imaginary part may be left out.
        """
        (own,), (chi, density) = self._propagators, self.matter(model)
        k, real = own.setting.k, np.isrealobj(chi) and self.medium.plain
        rows = own.gradient(self.medium.at(k, chi), density, tolerance, weigh, real)
        return np.array([self.medium.at(k, rows[0], adjoint=True), *rows[1:]])

    def subset(
        self, shots: Any = None, frequencies: Any = None, detectors: Any = None
    ) -> "ForwardOperator":
        """Each is numbers, a slice or a mask, and all by default. No axis of the data is lost."""
        survey = self.survey.subset(
            _chosen("shots", shots, self.shape[-1]), _chosen("detectors", detectors, self.shape[-2])
        )
        ks = self.wavenumbers
        if frequencies is not None:
            ks = ks[_chosen("frequencies", frequencies, len(ks))]
        return replace(self, survey=survey, wavenumbers=ks, highest=self._settings[0].highest)

    def at_frequency(self, index: int) -> "ForwardOperator":
        k = np.asarray(self.wavenumbers[index])
        return replace(self, wavenumbers=k, highest=self._settings[0].highest)

    def moved(self, survey: Survey, wavenumbers: Array) -> "ForwardOperator":
        """For another survey. What was worked out for this one is let go, unless it is the same."""
        memo = self.memo if survey is self.survey else Memo()
        return replace(self, survey=survey, wavenumbers=wavenumbers, memo=memo)

    def within(self, slack: float) -> "ForwardOperator":
        """Free to take a quicker discretisation, whose Φ differs by that much, relatively."""
        return replace(self, backend=self.backend.within(slack))

    def matrices(self) -> Matrices:
        """A, B and Γ of its one frequency. Only the paper's methods take a vector field's."""
        if self.medium.vector and self.medium.absorption is None:
            return VectorMatrices(self._settings[0])
        if not self.has_matrices:
            raise InputError(
                "solver.method: needs the matrices A, B and Γ, and this medium or camera has "
                "none; use the default solver"
            )
        (setting,) = self._settings
        return Matrices(setting)
