"""What a propagator is told, and what it answers."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.model.background import Background
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.numerics import Array, Derivatives
from dctmc_cli.numerics.arrays import in_double
from dctmc_cli.numerics.device import Device
from dctmc_cli.numerics.threads import waiting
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
        if key not in self._values:
            with ExitStack() as held:
                with waiting():
                    held.enter_context(self._lock)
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
    def device(self) -> Device:
        return self.backend.device

    @property
    def kh(self) -> complex:
        return self.k * self.grid.spacing


class Footprint(NamedTuple):
    """A propagator's bytes on a device in single precision: those `held`, and for `each` shot of a
    batch. A shot transforms `points` points at a time, and `most` shots are the largest batch."""

    held: float
    each: float
    points: int
    most: int

    def batch(self, device: Device, single: bool = True, free: float | None = None) -> int:
        """The size of a batch, for the memory that is `free`; by default, that is free now."""
        return min(self.most, device.batch_size(self.points, self.each * (2 - single), free))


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
    #: The core-seconds of an inversion for each voxel, shot and frequency, which tell whether a GPU
    #: would gain. With None, it does not use the setting's `device` but the processor.
    effort: float | None = None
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
        """Jᴴ·weigh(Φ) (1 or 2, N), for a loss that is a sum over shots. Its `real` part may do.

        Here alone, χ, ρ and the result may be on the setting's device, and in single precision.
        """
        chi, density = in_double(chi), None if density is None else in_double(density)
        at = self.linearize(chi, density, tolerance)
        return at.vjp(weigh(slice(None), at.value))

    def footprint(self) -> Footprint:
        """For one that has an `effort`."""
        raise NotImplementedError

    def error(self, chi: Array) -> float:
        """Roughly what its approximations, other than the voxels, change in Φ, relatively."""
        return 0.0
