"""The real numbers x that a solver moves: a model's difference from the reference model.

They are the free fields one after another, each for all n voxels: those of the parametrisation,
then ρ if that is free. In a medium that is not plain, ε and ρ may span an order of magnitude and
must stay positive. There Re ε = ε₀·exp(4πx) and ρ = ρ₀·exp(4πx), which for a weak contrast is the
same.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dctmc_cli.model.constraints import Constraint
from dctmc_cli.model.fields import DENSITY, Model
from dctmc_cli.model.parametrisation import Parametrisation
from dctmc_cli.numerics import Array

#: The reference model's ε and ρ may change by this factor, unless the user's bounds say otherwise.
WIDEST = 25.0
#: A start's ε is taken as at least this, so that it has a logarithm.
LEAST_PERMITTIVITY = 0.01


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Around the `reference`, the user's own model or else the background, whose fields are (n,).

    The prior acts on the difference from it, and the voxels marked `fixed` (n,) keep its values.
    """

    reference: Model
    constraint: Constraint = field(default_factory=Constraint)
    fixed: Array | None = None
    free_density: bool = False
    logarithmic: bool = False

    @property
    def size(self) -> int:
        return len(self.reference.chi)

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        ranges = self.reference.parametrisation.limits(self.constraint)
        return ranges | {DENSITY: (0, np.inf)} if self.free_density else ranges

    @property
    def names(self) -> tuple[str, ...]:
        """Of the fields that are free."""
        return tuple(self._ranges)

    @property
    def parts(self) -> int:
        return len(self.names)

    @cached_property
    def free(self) -> Array:
        """Which of the unknowns may move."""
        return np.tile(np.ones(self.size, bool) if self.fixed is None else ~self.fixed, self.parts)

    @property
    def bounded(self) -> bool:
        """Whether χ has a limit, so that an image may be expected to rest on it."""
        ranges = self.reference.parametrisation.limits(self.constraint)
        return self._follows_chi or bool(np.isfinite([*ranges.values()]).any())

    @property
    def _follows_chi(self) -> bool:
        """Whether the least absorption depends on Re χ, as it does in a lossy background."""
        passive = self.constraint.kind == "passive" and "absorption" in self.names
        return passive and self.constraint.loss > 0

    @property
    def has_reference(self) -> bool:
        """Whether the reference has any χ, be it only in voxels that are fixed."""
        return bool(self.blank().any())

    @property
    def has_model(self) -> bool:
        """Whether the reference says anything of the free voxels, so that it serves as a start."""
        return bool(np.any(self.blank()[self.free[: self.size]]))

    def on(self, voxels: Array) -> "Unknowns":
        """Those of the numbered voxels alone."""
        fixed = None if self.fixed is None else self.fixed[voxels]
        return replace(self, reference=self.reference.mapped(lambda f: f[voxels]), fixed=fixed)

    def expressed_in(self, parametrisation: Parametrisation) -> "Unknowns":
        return replace(self, reference=self.reference.expressed_in(parametrisation))

    def blank(self) -> Array:
        """χ (n,) before the data have spoken."""
        return self.reference.chi

    def has_moved(self, chi: Array) -> bool:
        return bool(np.any(chi != self.nearest(self.reference).chi))

    def holding(self, chi: Array) -> Array:
        """χ (n,) with the fixed voxels put back."""
        return chi if self.fixed is None else np.where(self.fixed, self.blank(), chi)

    def allowed(self, chi: Array) -> Array:
        """The nearest χ (n,) within the constraint."""
        return self.holding(self.constraint.project(chi))

    def _model(self, rows: list[Array]) -> Model:
        """With those values of the free fields, but for the fixed voxels."""
        reference, fields = self.reference, dict(zip(self.names, rows, strict=True))
        if self._follows_chi:
            least = self.constraint.least_absorption(fields["chi"])
            fields["absorption"] = np.maximum(fields["absorption"], least)
        if self.fixed is not None:
            fields = {n: np.where(self.fixed, reference.field(n), own) for n, own in fields.items()}
        if not self.free_density and reference.density is not None:
            fields[DENSITY] = reference.density
        return Model(fields, reference.parametrisation)

    def nearest(self, model: Model) -> Model:
        """The nearest model within the limits. Without a density, it gets the reference's."""
        model = model.expressed_in(self.reference.parametrisation)
        if self.free_density and model.density is None:
            model = model.with_fields(density=self.reference.field(DENSITY))
        return self._model([np.clip(model.field(n), *ends) for n, ends in self._ranges.items()])

    def split(self, values: Array) -> Array:
        """The real parts of values (n,), followed by the imaginary ones if those are unknown."""
        parts = [values.real] if self.constraint.real else [values.real, values.imag]
        return np.concatenate(parts, dtype=float)

    def joined(self, x: Array) -> Array:
        """The inverse of `split`."""
        parts = x.reshape(-1, self.size)
        return parts[0] if self.constraint.real else parts[0] + 1j * parts[1]

    def _is_logarithmic(self, name: str) -> bool:
        return name == DENSITY or (name == "chi" and self.logarithmic)

    def _scaled(self, name: str, values: Array) -> Array:
        """The unknown that stands for those values of a field."""
        if not self._is_logarithmic(name):
            return values
        ratio = (
            values if name == DENSITY else np.maximum(1 + 4 * np.pi * values, LEAST_PERMITTIVITY)
        )
        return np.log(ratio) / (4 * np.pi)

    def _unscaled(self, name: str, x: Array) -> Array:
        if not self._is_logarithmic(name):
            return x
        return np.exp(4 * np.pi * x) if name == DENSITY else np.expm1(4 * np.pi * x) / (4 * np.pi)

    def _values(self, model: Model) -> Array:
        return np.array([self._scaled(name, model.field(name)) for name in self.names], float)

    @cached_property
    def _zero(self) -> Array:
        return self._values(self.reference)

    def pack(self, model: Model) -> Array:
        return (self._values(model) - self._zero).ravel()

    def unpack(self, x: Array) -> Model:
        rows = x.reshape(self._zero.shape) + self._zero
        return self._model([*map(self._unscaled, self.names, rows)])

    def limits(self, near: Array | None = None) -> tuple[Array, Array]:
        """The least and the largest x, for an image `near` that χ (n,) or the reference."""
        ends = np.empty((2, *self._zero.shape))
        for row, (name, bounds) in enumerate(self._ranges.items()):
            for side, (sign, bound) in enumerate(zip((-1, 1), bounds, strict=True)):
                if self._is_logarithmic(name) and (name == DENSITY or np.isinf(bound)):
                    ends[side, row] = sign * np.log(WIDEST) / (4 * np.pi)
                else:
                    ends[side, row] = self._scaled(name, np.array(bound)) - self._zero[row]
        if self._follows_chi:
            least = self.constraint.least_absorption((self.blank() if near is None else near).real)
            ends[0, 1] = least - self._zero[1]
        lower, upper = np.where(self.free, ends.reshape(2, -1), 0)
        return lower, upper

    def slope(self, model: Model, name: str) -> Array | float:
        """The derivative (n,) of that field by its unknown."""
        if not self._is_logarithmic(name):
            return 1.0
        values = model.field(name)
        return 4 * np.pi * values if name == DENSITY else 1 + 4 * np.pi * values

    def tangent(self, model: Model, step: Array) -> dict[str, Array]:
        """The change of each free field for a small `step` of x."""
        rows = zip(self.names, (self.free * step).reshape(self.parts, -1), strict=True)
        return {name: self.slope(model, name) * row for name, row in rows}

    def gradient(self, model: Model, rows: Array) -> Array:
        """The transpose of `tangent`: by x, from the `rows` (parts, n) by the free fields."""
        pairs = zip(self.names, rows, strict=True)
        return self.free * np.concatenate(
            [self.slope(model, n) * row for n, row in pairs], dtype=float
        )
