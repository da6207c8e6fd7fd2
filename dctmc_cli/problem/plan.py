"""What will be done with a problem, decided once before anything is solved.

`runner/setup/planning.py` works it out. The code below that asks the plan, and never what kind of
scan or config has led to it.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

#: The `model` is the user's own, and the `result` an earlier run's image.
Start = Literal["result", "model", "rytov", "rays", "empty"]
Optimiser = Literal[
    "quasi-newton",
    "ordered-subsets",
    "levenberg-marquardt",
    "truncated-newton",
    "gauss-newton",
    "t-matrix-iteration",
    "conjugate-gradients",
    "backpropagation",
    "migration",
    "conductor",
]
#: `completion` includes the Levenberg-Marquardt steps that work on the matrices A, B and Γ. With
#: `absorption`, the data decide whether the sample absorbs.
Feature = Literal[
    "rytov-start",
    "ray-start",
    "cycle-search",
    "completion",
    "metal",
    "prior-selection",
    "screening",
    "diagnosis",
    "validation",
    "instrument",
    "joint-descent",
    "absorption",
]


@dataclass(frozen=True)
class Subsetting:
    """How ordered subsets take the shots.

    A subset has about `shots` of them, or more if there would be over `most` subsets. `schedule`
    names an entry of `stages.SCHEDULES`.
    """

    shots: int
    most: int
    schedule: str


@dataclass(frozen=True)
class Plan:
    """The `starts` are tried in order, until one leads to an image that explains the data.

    Attributes:
        method: The solver's name, as the user chose it.
        propagator: The one that every solve takes, or `auto` if each takes the quickest.
        prior: The name of the prior that the descents begin with.
        instrument: The blocks of the instrument that may be fitted. The `required` ones stay
            whether or not they predict held-out data.
        joint_stage: What the history calls the steps that fit the instrument with the image.
        held_out: Whether `shots` or `pairs` are kept from the fit until its last steps.
        low_to_high: Whether the frequencies enter a descent one band after another.
        screens_first: Whether the data are screened once, as they were recorded. Otherwise that
            waits for the instrument's gains, and outliers of the fit are left out too.
        off: The reason for each feature that is not used. All others are.
        unused: The reason for each stated setting that has no effect, by its dotted key.
    """

    method: str = "dctmc fast"
    starts: tuple[Start, ...] = ("empty",)
    optimiser: Optimiser = "quasi-newton"
    propagator: str = "auto"
    prior: str = "total-variation"
    instrument: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    joint_stage: str = "calibration"
    held_out: Literal["shots", "pairs"] | None = None
    low_to_high: bool = True
    screens_first: bool = False
    subsetting: Subsetting | None = None
    off: dict[Feature, str] = field(default_factory=dict)
    unused: dict[str, str] = field(default_factory=dict)

    def uses(self, feature: Feature) -> bool:
        return feature not in self.off

    def from_result(self) -> "Plan":
        """For a run that goes on from an earlier image, in place of any other start."""
        return replace(self, starts=("result",))

    def summary(self) -> dict[str, Any]:
        """As plain values, which is how it is printed and stored."""
        return {
            "method": self.method,
            "starts": list(self.starts),
            "optimiser": self.optimiser,
            "propagator": self.propagator,
            "prior": self.prior,
            "instrument": list(self.instrument),
            "required": list(self.required),
            "held_out": self.held_out,
            "off": [{"feature": name, "reason": reason} for name, reason in self.off.items()],
            "unused": [{"setting": key, "reason": reason} for key, reason in self.unused.items()],
        }
