"""What a propagator is told, and what it answers."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.background import Background
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array, Derivatives
from dctmc_cli.propagators.backend import Backend

#: From some shots and their Φ (detectors, shots), to what Jᴴ is to be applied to.
Weigh = Callable[[slice, Array], Array]


class Memo:
    """What propagators have worked out about a geometry, shared by the subsets of its shots."""

    def __init__(self) -> None:
        self._lock, self._values = threading.Lock(), dict[Hashable, Any]()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A worker gets an empty one."""
        return Memo, ()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]


@dataclass(frozen=True, eq=False)
class Setting:
    """One frequency of a survey. The grid was chosen for the `highest` wavenumber of them all."""

    grid: Grid
    survey: Survey
    k: complex
    medium: Medium
    backend: Backend
    highest: complex
    memo: Memo = field(default_factory=Memo)

    @property
    def shots(self) -> int:
        return len(self.survey.sources)

    @property
    def background(self) -> Background:
        return self.medium.background.at(self.k)

    @property
    def kh(self) -> complex:
        return self.k * self.grid.spacing


class Propagator(ABC):
    """Φ of χ and ρ (N,), with ρ None where it is 1.

    Iterative solves stop at the relative residual `tolerance`. From `SINGLE_PRECISION_TOLERANCE`
    on, any error of about that size is allowed; below it, `jvp` and `vjp` are exact.
    """

    #: Whether many shots cost little more than one, as they do once a matrix is factorized.
    direct = False
    #: Whether in a plain medium its Φ is A T B, so that steps on those matrices fit the same model.
    has_matrices = False
    #: Whether each shot is dear and solved apart, so that a descent should take a few at a time.
    by_shots = False
    #: With fewer than this, it errs by tens of percent.
    voxels_per_wavelength = 6.0

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @classmethod
    @abstractmethod
    def serves(cls, setting: Setting, chi: Array | None, tolerance: float) -> bool:
        """Whether it is the one to use: for the field of that `chi`, or else for derivatives."""

    @abstractmethod
    def linearize(self, chi: Array, density: Array | None, tolerance: float) -> Derivatives:
        """Φ (detectors, sources), with derivatives by χ and ρ together (2, N)."""

    def field(self, chi: Array, density: Array | None, tolerance: float) -> Array:
        """Φ alone, which may be had for less."""
        return self.linearize(chi, density, tolerance).value

    def gradient(
        self, chi: Array, density: Array | None, tolerance: float, weigh: Weigh, real: bool
    ) -> Array:
        """Jᴴ·weigh(Φ) (1 or 2, N), for a loss that is a sum over shots. Its `real` part may do."""
        at = self.linearize(chi, density, tolerance)
        return at.vjp(weigh(slice(None), at.value))

    def error(self, chi: Array) -> float:
        """Roughly what its approximations, other than the voxels, change in Φ, relatively."""
        return 0.0
