"""The real numbers x that a first-order descent moves: the image's difference from the origin.

They are Re χ, then Im χ if the medium may absorb, then ρ if that is free, each for all N voxels.
In a medium that is not plain, ε and ρ may span an order of magnitude and must stay positive. There
Re ε = ε₀·exp(4πx) and ρ = ρ₀·exp(4πx), which for a weak contrast is the same.
"""

import numpy as np

from dctmc_cli.physics import Array
from dctmc_cli.solvers.base import Problem

#: The origin's ε and ρ may change by this factor, unless the user's bounds say otherwise.
WIDEST = 25.0
#: A start's ε is taken as at least this.
LEAST_PERMITTIVITY = 0.01


def _log(chi: Array) -> Array:
    return np.log(np.maximum(1 + 4 * np.pi * chi, LEAST_PERMITTIVITY)) / (4 * np.pi)


class Unknowns:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.constraint = problem, problem.constraint
        self.logarithmic = not problem.medium.plain
        self.parts = 1 + (not problem.constraint.real) + problem.free_density
        self._origin = self._values(problem.blank(), problem.density)
        free = np.ones(problem.grid.size, bool) if problem.fixed is None else ~problem.fixed
        self.free = np.tile(free, self.parts)
        #: Whether a limit is the user's, so that an image may be expected to rest on it.
        self.bounded = bool(np.isfinite(problem.constraint.limits(1)).any())

    def _values(self, chi: Array, density: Array | None) -> Array:
        parts = [_log(chi.real) if self.logarithmic else chi.real]
        parts += [] if self.constraint.real else [chi.imag]
        if self.problem.free_density:
            parts.append(np.zeros(len(chi)) if density is None else np.log(density) / (4 * np.pi))
        return np.concatenate(parts, dtype=float)

    def pack(self, chi: Array, density: Array | None) -> Array:
        return self._values(chi, density) - self._origin

    def unpack(self, unknowns: Array) -> tuple[Array, Array | None]:
        """χ and ρ (N,)."""
        parts = (unknowns + self._origin).reshape(self.parts, -1)
        chi = np.expm1(4 * np.pi * parts[0]) / (4 * np.pi) if self.logarithmic else parts[0]
        chi = self.problem.holding(chi if self.constraint.real else chi + 1j * parts[1])
        free = self.problem.free_density
        return chi, np.exp(4 * np.pi * parts[-1]) if free else self.problem.density

    def columns(self, unknowns: Array) -> Array:
        """As (N, parts), or (N,) for one part: what a prior takes."""
        return unknowns if self.parts == 1 else unknowns.reshape(self.parts, -1).T

    def limits(self) -> tuple[Array, Array]:
        n, ends = self.problem.grid.size, []
        for sign, given in zip(
            (-1, 1), self.constraint.limits(self.problem.grid.size), strict=True
        ):
            end = np.append(given, np.full(n * self.problem.free_density, sign * np.inf))
            if self.logarithmic:
                widest = self._origin + sign * np.log(WIDEST) / (4 * np.pi)
                end[:n] = np.where(np.isfinite(end[:n]), _log(end[:n]), widest[:n])
                end[len(given) :] = widest[len(given) :]
            ends.append(np.where(self.free, end - self._origin, 0))
        return ends[0], ends[1]

    def slope(self, chi: Array) -> Array:
        """d Re χ/dx (N,)."""
        return 1 + 4 * np.pi * chi.real if self.logarithmic else np.ones(len(chi))

    def gradient(self, chi: Array, density: Array | None, rows: Array) -> Array:
        """By x, from the `rows` of JᴴR by χ and by ρ."""
        parts = [self.slope(chi) * rows[0].real] + ([] if self.constraint.real else [rows[0].imag])
        if self.problem.free_density:
            parts.append(4 * np.pi * (1 if density is None else density) * rows[1].real)
        return self.free * np.concatenate(parts, dtype=float)
