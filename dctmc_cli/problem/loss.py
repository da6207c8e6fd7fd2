"""How predicted data are compared with measured ones. Another misfit is a subclass of `Loss`."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from dctmc_cli.data.echoes import Record
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array


class Recorded(Protocol):
    """What a loss compares with: Φ as `field`, zero off the `mask`, and the `direct` wave.

    The `weights` are None where all the entries count alike.
    """

    @property
    def field(self) -> Array: ...

    @property
    def direct(self) -> Array: ...

    @property
    def mask(self) -> Array: ...

    @property
    def held_out(self) -> Array: ...

    @property
    def weights(self) -> Array | None: ...


class Entries(NamedTuple):
    """The plainest `Recorded`."""

    field: Array
    direct: Array
    mask: Array
    held_out: Array
    weights: Array | None = None


class Comparison(NamedTuple):
    """A `residual` (detectors, sources), zero in the gaps, whose squared norm is the loss.

    A change δΦ of the prediction lowers it by slope·δΦ, or if it is real by the real part of that.
    """

    residual: Array
    slope: Array

    @property
    def energy(self) -> float:
        return float(np.sum(np.abs(self.residual) ** 2, dtype=float))

    def without(self, entries: Array) -> "Comparison":
        """As if the entries of that mask had not been measured."""
        return Comparison(self.residual * ~entries, self.slope * ~entries)

    def weighted(self, change: Array | None = None) -> Array:
        """What Jᴴ takes to minus half the gradient; or, from J·x, to Gauss-Newton's product."""
        values = self.residual if change is None else self.slope * change
        return self.slope.conj() * (values if np.iscomplexobj(self.residual) else values.real)


@dataclass(frozen=True, eq=False)
class Loss:
    """‖Φ − prediction‖² over the measured pairs, with each frequency weighted by 1/‖Φ‖².

    `noise_level` and `model_error` are relative to the RMS of the data, and None if unknown.
    `gains_fitted` says that the data have been divided by a fitted gain for each transducer.
    """

    measurements: Measurements
    noise_level: float | None = None
    model_error: float | None = None
    gains_fitted: bool = False
    #: That of the corrections which were made to the data, relatively.
    known_error: float = 0.0
    #: The mask (detectors or 1, sources) of the data that test a fit before they join it.
    held_out: Array | None = None
    #: Whether each entry is divided by its error in the `measurements`.
    weighted: bool = False
    #: What the traces of echoes hold.
    record: Record = field(default_factory=Record)

    #: Whether the residual is Φ − prediction itself, as the steps that work on matrices need.
    linear: ClassVar[bool] = True
    #: How much of each complex number it compares: all of it, or one of its two real parts.
    share: ClassVar[float] = 1.0

    def compare(self, data: Recorded, predicted: Array) -> Comparison:
        if (weights := data.weights) is None:
            return self.difference(data, predicted)
        even = Entries(weights * data.field, weights * data.direct, data.mask, data.held_out)
        residual, slope = self.difference(even, weights * predicted)
        return Comparison(residual, weights * slope)

    def difference(self, data: Recorded, predicted: Array) -> Comparison:
        """For entries that count alike."""
        return Comparison(data.field - data.mask * predicted, data.mask)


class Amplitudes(Loss):
    """Of the total field, whose phase was not measured."""

    linear, share = False, 0.5

    def difference(self, data: Recorded, predicted: Array) -> Comparison:
        total = data.direct + data.mask * predicted
        return Comparison(np.abs(data.direct + data.field) - np.abs(total), np.sign(total).conj())


class Phases(Loss):
    """Of the total field, whose amplitude was not measured."""

    linear, share = False, 0.5

    def difference(self, data: Recorded, predicted: Array) -> Comparison:
        total = data.direct + data.mask * predicted
        # In a deep shadow the phase turns without bound, and would steer the whole step.
        slope = -1j * total.conj() / np.maximum(np.abs(total) ** 2, 0.5)
        return Comparison(np.angle((data.direct + data.field) * total.conj()), slope)


class UnknownPulse(Loss):
    """Of echoes, with no direct wave: each frequency has a free factor, which is eliminated."""

    linear = False

    def difference(self, data: Recorded, predicted: Array) -> Comparison:
        model = data.mask * predicted
        pulse = np.vdot(model, data.field) / (np.vdot(model, model) or 1)
        return Comparison(data.field - pulse * model, pulse * data.mask)


#: By the part of the field that was measured.
LOSSES: dict[str, type[Loss]] = {"field": Loss, "amplitude": Amplitudes, "phase": Phases}
