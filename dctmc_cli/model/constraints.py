"""Physical constraints on χ."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dctmc_cli.numerics import Array

ConstraintKind = Literal["transparent", "passive", "none"]


@dataclass(frozen=True)
class Constraint:
    """χ real (`transparent`), `passive` or free, with lower ≤ Re χ ≤ upper.

    A passive body never amplifies a wave: Im k²(1 + 4πχ) ≥ 0. That is Im χ ≥ 0, unless the
    background has a `loss` tangent Im k²/Re k², which the body may fall short of.
    """

    kind: ConstraintKind = "transparent"
    lower: float = -np.inf
    upper: float = np.inf
    loss: float = 0.0

    @property
    def real(self) -> bool:
        return self.kind == "transparent"

    @property
    def bounds_contrast(self) -> bool:
        """Whether Re χ has a lower or an upper limit."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    def least_absorption(self, real: Array | float) -> Array | float:
        """The least Im χ that goes with that Re χ."""
        if self.kind != "passive":
            return -np.inf
        return -self.loss * np.maximum(1 / (4 * np.pi) + real, 0) if self.loss else 0.0

    def project(self, chi: Array) -> Array:
        """The nearest allowed χ: real for a transparent medium, otherwise complex."""
        real = np.clip(chi.real, self.lower, self.upper)
        if self.real:
            return real
        return real + 1j * np.maximum(chi.imag, self.least_absorption(real))


def constrain_reciprocal(alpha: Array, s: complex, kind: ConstraintKind) -> Array:
    """The paper's two formulas, which act on 1/α and blow up where Re α ≈ 0.

    Transparent: α → 1/(Re(1/α) − i Im s). Passive: α → 1/(Re(1/α) − i max(−Im(1/α), Im s)).
    In 3D Im s = (kh)³.
    """
    if kind == "none":
        return alpha
    inverse = 1 / np.where(alpha == 0, 1, alpha)
    loss = s.imag if kind == "transparent" else np.maximum(-inverse.imag, s.imag)
    return np.where(alpha == 0, 0, 1 / (inverse.real - 1j * loss))
