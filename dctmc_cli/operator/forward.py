"""The forward operator: from a model to the data of any shots and frequencies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np

from dctmc_cli.acquisition.pairs import Pairs, Window
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.errors import ForwardSolveError, InputError
from dctmc_cli.model.background import Background, highest
from dctmc_cli.model.fields import DENSITY, Model
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.model.parametrisation import CHI, Parametrisation
from dctmc_cli.model.polarizability import METAL
from dctmc_cli.numerics import (
    SINGLE_PRECISION_TOLERANCE,
    AntennaFields,
    Array,
    is_tensor,
    namespace,
)
from dctmc_cli.numerics.arrays import beside, fetched, in_double, is_single, like
from dctmc_cli.numerics.device import Device
from dctmc_cli.numerics.precision import full_precision
from dctmc_cli.numerics.products import PairProducts
from dctmc_cli.operator.linearization import Linearization, by_fields
from dctmc_cli.operator.matrices import DiffuseMatrices, Matrices, VectorMatrices
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.base import Footprint, Memo, Propagator, Setting, Weigh
from dctmc_cli.propagators.born import Born
from dctmc_cli.propagators.delays import Delays
from dctmc_cli.propagators.diffusion.propagator import Diffusion
from dctmc_cli.propagators.finite_difference.propagator import FiniteDifference
from dctmc_cli.propagators.marching.propagator import Marching
from dctmc_cli.propagators.maxwell.propagator import Maxwell
from dctmc_cli.propagators.spectral.propagator import Spectral
from dctmc_cli.propagators.volume_integral.propagator import VolumeIntegral

#: The first that serves is used.
PROPAGATORS: list[type[Propagator]] = [
    Born,
    Diffusion,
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

    A model is a result's `model`, or an array in the grid's shape, or flat. The array is χ; or
    [χ, ρ] where the density varies, and otherwise ρ is `density` (N,) or 1; or for dispersive
    materials their four maps. Iterative solves stop at the relative residual `tolerance`, and from
    10⁻⁵ on they run in single precision.

    A PyTorch tensor is answered with a tensor of its device and precision, which autograd can
    differentiate. One on a GPU is solved on that GPU.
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
        ks = np.ravel(self.wavenumbers)
        rest = self.medium, self.backend, highest(np.append(ks, self.highest)), self.memo
        return [Setting(self.grid, self.survey, complex(k), *rest) for k in ks]

    @property
    def background(self) -> Background:
        """At its highest frequency."""
        return self.medium.background.at(highest(self.wavenumbers))

    @cached_property
    def _propagators(self) -> list[Propagator]:
        """Those for derivatives, which keep what they have worked out about the geometry."""
        return [_propagator(setting) for setting in self._settings]

    @property
    def direct(self) -> bool:
        """Whether `linearize` factorizes, after which further shots cost little."""
        return all(propagator.direct for propagator in self._propagators)

    @property
    def by_shots(self) -> bool:
        """Whether each shot is dear and solved apart, so that a descent should take a few."""
        return self.survey.batches_shots or all(own.by_shots for own in self._propagators)

    @property
    def batches_shots(self) -> bool:
        """Whether a few such shots are quicker in one call than in one each."""
        return self.survey.batches_shots or not self.device.host

    @property
    def device(self) -> Device:
        """Where it computes, as far as its propagators can."""
        return self.backend.device

    def on(self, device: Device) -> "ForwardOperator":
        """The same operator, computing on that device."""
        return replace(self, backend=replace(self.backend, device=device))

    @cached_property
    def _on_gpus(self) -> Callable[[str], "ForwardOperator"]:
        """By the GPU's name. Each keeps what it has worked out, from one call to the next."""
        return cache(lambda name: self.on(Device(name)))

    def _for_tensor(self, model: Any, tolerance: float) -> tuple["ForwardOperator", float]:
        """The operator that solves it, and the tolerance that its precision allows."""
        if not (model.is_floating_point() or model.is_complex()) or model.real.itemsize < 4:
            raise InputError(f"chi: has the type {model.dtype}; give single or double precision")
        operator = self._on_gpus(str(model.device)) if model.is_cuda else self
        return operator, max(tolerance, SINGLE_PRECISION_TOLERANCE * is_single(model))

    @property
    def effort(self) -> float | None:
        """Roughly the core-seconds of an inversion; None if it runs on the processor alone."""
        efforts = [own.effort for own in self._propagators if own.effort is not None]
        return sum(efforts) * self.grid.size * self.shape[-1] if efforts else None

    def footprints(self) -> list[Footprint]:
        """Of each frequency that runs on its device."""
        return [own.footprint() for own in self._propagators if own.effort is not None]

    @property
    def has_matrices(self) -> bool:
        plain = self.medium.plain and self.survey.has_matrix
        return plain and all(own.has_matrices for own in self._propagators)

    @property
    def voxels_per_wavelength(self) -> float:
        """The fewest that its propagators need."""
        return max(own.voxels_per_wavelength for own in self._propagators)

    def error(self, chi: Array) -> float:
        """Roughly what their approximations, other than the voxels, change in Φ, relatively."""
        return max(own.error(chi) for own in self._propagators)

    def model(self, given: Model | Array) -> Model:
        """With flat fields, checked against the grid and the medium."""
        shapes, own = (self.grid.shape, (self.grid.size,)), self.medium.parametrisation
        if isinstance(given, Model):
            if any(values.shape not in shapes for values in given.values()):
                raise InputError(f"model: is not on the operator's grid of {self.grid.shape}")
            if given.density is not None and not self.medium.dense:
                raise InputError("model: has a density; add it to the config's solver.unknowns")
            if not given.parametrisation.holds_in(own):
                raise InputError(
                    "model: is of materials, which need data of the same permittivity and unit, "
                    "and a config that seeks them; or else give the result's chi"
                )
            return given if given.chi.ndim == 1 else given.mapped(np.ravel)
        try:
            values = np.asarray(given)
        except ValueError:
            raise InputError("chi: its rows differ in length; give an array") from None
        layers = len(values) if values.shape[1:] in shapes and values.shape not in shapes else 0
        stacked = layers == 2 and self.medium.dense
        maps = layers == len(own.names) and "chi" not in own.names and np.isrealobj(values)
        if not (stacked or maps or values.shape in shapes) or values.dtype.kind not in "biufc":
            raise InputError(
                f"chi: has shape {values.shape} and type {values.dtype}; give numbers in the "
                f"grid's shape, {self.grid.shape}"
            )
        rows = values.reshape(-1, self.grid.size)
        if maps:
            return Model(dict(zip(own.names, rows, strict=True)), own)
        k = self.wavenumbers
        if "chi" not in own.names and np.size(k) > 1 and np.any(np.imag(k)):
            raise InputError(
                "chi: holds one frequency, but in this background the body is a dispersive "
                "material; give a result's model or its maps, or set solver.constraint: none for "
                "one χ at all frequencies"
            )
        return Model.of(rows[0], rows[1].real if stacked else None)

    def _parametrisation(self, model: Model) -> Parametrisation:
        """χ is at the highest frequency, and the medium's law carries it to the others."""
        own = self.medium.parametrisation
        return own if "chi" in model and "chi" in own.names else model.parametrisation

    def _coefficients(self, model: Model, k: complex) -> tuple[Array, Array | None]:
        """χ and ρ (N,) at the wavenumber k, in the model's precision and on its device."""
        law, density = self._parametrisation(model), model.density
        chi = model.chi if law == CHI else law.chi(model, k)
        xp = namespace(chi)
        if not all(part is None or xp.all(xp.isfinite(part)) for part in (chi, density)):
            raise ForwardSolveError("chi: holds NaN or infinity")
        if model.conductor is not None:
            chi = np.where(model.conductor, METAL, chi)
        density = self.density if density is None else density
        return chi, np.ones(self.grid.size) if density is None and self.medium.dense else density

    def coefficients(self, model: Model, k: complex) -> tuple[Array, Array | None]:
        """χ and ρ (N,) at the wavenumber k, in double precision, as the propagators take them."""
        chi, density = self._coefficients(model, k)
        return in_double(chi), None if density is None else in_double(density)

    @full_precision()
    def __call__(self, model: Model | Array, tolerance: float = 0.0) -> Array:
        """Φ, in the order and units of `data.scattered`, and with no gaps."""
        if is_tensor(model):
            from dctmc_cli.operator.autograd import differentiable

            own, tolerance = self._for_tensor(model, tolerance)
            return differentiable(
                model, *(partial(f, tolerance=tolerance) for f in (own, own.linearize))
            )
        model, fields = self.model(model), []
        for setting in self._settings:
            chi, density = self.coefficients(model, setting.k)
            fields.append(_propagator(setting, chi, tolerance).field(chi, density, tolerance))
        return np.reshape(fields, self.shape)

    @full_precision()
    def linearize(self, model: Model | Array, tolerance: float = 0.0) -> Linearization:
        """Φ with the products by its Jacobian. Memory grows with the shots: see `subset`."""
        if is_tensor(tensor := cast(Array, model)):
            own, tolerance = self._for_tensor(tensor, tolerance)
            found = own.linearize(fetched(tensor).copy(), tolerance)
            found.value = like(found.value, tensor)
            return found
        flat = self.model(model)
        parts = [
            (p.setting.k, p.linearize(*self.coefficients(flat, p.setting.k), tolerance))
            for p in self._propagators
        ]
        law, names = self._parametrisation(flat), tuple[str, ...]()
        if isinstance(model, Model):
            names = tuple(name for name in model if name in (*law.names, DENSITY))
            shape = len(names), *model.chi.shape
        else:
            names, shape = () if "chi" in flat else law.names, np.shape(model)
        return Linearization(parts, law, names, shape, self.shape, self.grid.size)

    @cached_property
    def _for_antennas(self) -> Maxwell | VolumeIntegral:
        (setting,) = self._settings
        return (Maxwell if self.medium.vector else VolumeIntegral)(setting)

    @full_precision()
    def antenna_fields(self, model: Model, tolerance: float) -> AntennaFields:
        """For its one frequency."""
        own = self._for_antennas
        return own.antenna_fields(self.coefficients(model, own.setting.k)[0], tolerance)

    def pair_products(self, model: Model, tolerance: float) -> PairProducts:
        """For its one frequency of diffuse light, with derivatives by χ and by any ρ."""
        (own,) = self._propagators
        assert isinstance(own, Diffusion)
        return own.products(*self.coefficients(model, own.setting.k), tolerance)

    @full_precision()
    def gradient(self, model: Model, names: Sequence[str], tolerance: float, weigh: Weigh) -> Array:
        """Jᴴ·weigh(shots, Φ) by the named fields (names, N), for one frequency and in one pass.

        The model may be on the operator's device, and the gradient is where the model is.
        """
        (own,), law = self._propagators, self._parametrisation(model)
        k, real = own.setting.k, "absorption" not in names and self.medium.plain
        chi, density = self._coefficients(model, k)
        rows = own.gradient(chi, density, tolerance, weigh, real)
        return by_fields(law, names, k, beside(rows, chi))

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
        medium = self.medium
        if medium.diffuse:
            medium = replace(medium, background=survey.background.at(highest(wavenumbers)))
        return replace(self, survey=survey, wavenumbers=wavenumbers, medium=medium, memo=memo)

    def within(self, slack: float) -> "ForwardOperator":
        """Free to take a quicker discretisation, whose Φ differs by that much, relatively."""
        return replace(self, backend=self.backend.within(slack))

    def delays(self, pairs: Pairs, k: Array, span: tuple[float, float], window: Window) -> Delays:
        """Single scattering on its grid in time, for migration."""
        return Delays(self.grid, pairs, k, span, window)

    def matrices(self) -> Matrices:
        """A, B and Γ of its one frequency. Only the paper's methods take a vector field's."""
        if self.medium.vector and self.medium.parametrisation == CHI:
            return VectorMatrices(self._settings[0])
        if not self.has_matrices:
            raise InputError(
                "solver.method: needs the matrices A, B and Γ, and this medium or camera has "
                "none; use the default solver"
            )
        (setting,) = self._settings
        return (DiffuseMatrices if self.medium.diffuse else Matrices)(setting)
