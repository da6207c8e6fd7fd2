"""The real numbers x that a solver moves: the image's difference from the reference model.

They are Re χ, then Im χ if the medium may absorb, then ρ if that is free, each for all n voxels.
In a medium that is not plain, ε and ρ may span an order of magnitude and must stay positive. There
Re ε = ε₀·exp(4πx) and ρ = ρ₀·exp(4πx), which for a weak contrast is the same.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dctmc_cli.model.constraints import Constraint
from dctmc_cli.numerics import Array

#: The reference model's ε and ρ may change by this factor, unless the user's bounds say otherwise.
WIDEST = 25.0
#: A start's ε is taken as at least this.
LEAST_PERMITTIVITY = 0.01


def _log(chi: Array) -> Array:
    return np.log(np.maximum(1 + 4 * np.pi * chi, LEAST_PERMITTIVITY)) / (4 * np.pi)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Of `size` voxels. `reference` (n,) is the user's own χ, and `density` (n,) its ρ.

    The prior acts on the difference from it, and the voxels marked `fixed` (n,) keep its value.
    """

    size: int
    constraint: Constraint = field(default_factory=Constraint)
    reference: Array | None = None
    fixed: Array | None = None
    density: Array | None = None
    free_density: bool = False
    logarithmic: bool = False
    #: Of materials: the reference as their maps (maps, n).
    maps: Array | None = None

    @property
    def parts(self) -> int:
        return 1 + (not self.constraint.real) + self.free_density

    @cached_property
    def free(self) -> Array:
        """Which of the unknowns may move."""
        return np.tile(np.ones(self.size, bool) if self.fixed is None else ~self.fixed, self.parts)

    @property
    def bounded(self) -> bool:
        """Whether a limit is the user's, so that an image may be expected to rest on it."""
        return self.constraint.kind == "passive" or self.constraint.bounds_contrast

    @property
    def has_model(self) -> bool:
        """Whether the reference says anything of the free voxels, so that it serves as a start."""
        return bool(np.any(self.blank()[self.free[: self.size]]))

    def on(self, voxels: Array) -> "Unknowns":
        """Those of the numbered voxels alone."""
        reference, fixed, density = (
            None if image is None else image[voxels]
            for image in (self.reference, self.fixed, self.density)
        )
        return replace(self, size=len(voxels), reference=reference, fixed=fixed, density=density)

    def blank(self) -> Array:
        """χ (n,) before the data have spoken."""
        return np.zeros(self.size) if self.reference is None else self.reference

    def has_moved(self, chi: Array) -> bool:
        return bool(np.any(chi != self.constraint.project(self.blank())))

    def holding(self, chi: Array) -> Array:
        """χ (n,) with the fixed voxels put back."""
        return chi if self.fixed is None else np.where(self.fixed, self.blank(), chi)

    def allowed(self, chi: Array) -> Array:
        """The nearest χ (n,) within the constraint."""
        return self.holding(self.constraint.project(chi))

    def split(self, values: Array) -> Array:
        """The real parts of values (n,), followed by the imaginary ones if those are unknown."""
        parts = [values.real] if self.constraint.real else [values.real, values.imag]
        return np.concatenate(parts, dtype=float)

    def joined(self, x: Array) -> Array:
        """The inverse of `split`."""
        parts = x.reshape(-1, self.size)
        return parts[0] if self.constraint.real else parts[0] + 1j * parts[1]

    def _values(self, chi: Array, density: Array | None) -> Array:
        x = self.split(_log(chi.real) + 1j * chi.imag if self.logarithmic else chi)
        logs = np.zeros(self.size) if density is None else np.log(density) / (4 * np.pi)
        return np.append(x, logs) if self.free_density else x

    @cached_property
    def _zero(self) -> Array:
        return self._values(self.blank(), self.density)

    def pack(self, chi: Array, density: Array | None = None) -> Array:
        return self._values(chi, density) - self._zero

    def unpack(self, x: Array) -> tuple[Array, Array | None]:
        """χ and ρ (n,)."""
        parts = (x + self._zero).reshape(self.parts, -1)
        if self.logarithmic:
            parts[0] = np.expm1(4 * np.pi * parts[0]) / (4 * np.pi)
        density = np.exp(4 * np.pi * parts[-1]) if self.free_density else self.density
        return self.holding(self.joined(parts)), density

    def limits(self) -> tuple[Array, Array]:
        """The least and the largest x."""
        constraint, zero = self.constraint, self._zero.reshape(self.parts, -1)
        ends = np.multiply.outer([-np.inf, np.inf], np.ones_like(zero))
        bounds = constraint.lower, constraint.upper
        for end, sign, bound in zip(ends, (-1, 1), bounds, strict=True):
            if self.logarithmic:
                rows = [0, -1] if self.free_density else [0]
                end[rows] = zero[rows] + sign * np.log(WIDEST) / (4 * np.pi)
            if np.isfinite(bound):
                end[0] = _log(np.array(bound)) if self.logarithmic else bound
        if constraint.kind == "passive":
            ends[0, 1] = 0
        lower, upper = np.where(self.free, (ends - zero).reshape(2, -1), 0)
        return lower, upper

    def slope(self, chi: Array) -> Array:
        """d Re χ/dx (n,)."""
        return 1 + 4 * np.pi * chi.real if self.logarithmic else np.ones(len(chi))

    def tangent(self, chi: Array, density: Array | None, step: Array) -> Array:
        """The change (2, n) of χ and of ρ for a small `step` of x."""
        parts = (self.free * step).reshape(self.parts, -1)
        parts[0] *= self.slope(chi)
        heavier = 4 * np.pi * (1 if density is None else density) * parts[-1]
        return np.array([self.joined(parts), heavier * self.free_density])

    def gradient(self, chi: Array, density: Array | None, rows: Array) -> Array:
        """The transpose of `tangent`: by x, from the `rows` (2, n) by χ and by ρ."""
        x = self.split(self.slope(chi) * rows[0].real + 1j * rows[0].imag)
        if self.free_density:
            x = np.append(x, 4 * np.pi * (1 if density is None else density) * rows[1].real)
        return self.free * x
