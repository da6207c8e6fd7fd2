"""What will be done with a problem, decided once before anything is solved.

`runner/setup/planning.py` works it out. The code below that asks the plan, and never what kind of
scan or config has led to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.problem.hessian.rays import Rays
from dctmc_cli.problem.hessian.sensitivity import Sensitivity

#: `first-arrivals` makes the reference model from the picks, and `picks` goes back to that image if
#: the waveforms' is worse. `noise` finds that for a method which needs it first. Three others
#: each fit again if the residual calls for it: with `absorption`, without the `outliers` that have
#: steered the fit, or with `weights` for an uneven noise. Last, a `learned` prior fills in detail.
#: `learned-first` tries that at once, and ends the run if it succeeds.
RunStage = Literal[
    "first-arrivals",
    "instrument",
    "noise",
    "learned-first",
    "image",
    "picks",
    "absorption",
    "outliers",
    "weights",
    "learned",
]
#: How JᴴJ is held in the steps on the whole grid.
Curvature = Literal["gradient", "subsets", "rows", "sketch", "diagonal"]
#: Gives the data without what cannot be a measurement, and a note on each thing that was left out.
Screen = Callable[[Measurements], tuple[Measurements, list[str]]]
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
    "delay-and-sum",
    "conductor",
    "plug-in",
]
#: `completion` includes the Levenberg-Marquardt steps that work on the matrices A, B and Γ. With
#: `absorption`, the data decide whether the sample absorbs, and with `weighting` how noisy each
#: entry is.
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
    "weighting",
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
    """The `stages` are run in order. Within `image`, the `starts` are tried in order, until one
    leads to an image that explains the data.

    Attributes:
        method: The solver's name, as the user chose it.
        version: Tells the code of the method's or the prior's plug-in from any other.
        curvature: The form of JᴴJ in the steps on the whole grid.
        propagator: The one that every solve takes, or `auto` if each takes the quickest.
        device: Where the solves and the steps run.
        prior: The name of the prior that the descents begin with.
        instrument: The blocks of the instrument that may be fitted. The `required` ones stay
            whether or not they predict held-out data.
        joint_stage: What the history calls the steps that fit the instrument with the image.
        held_out: Whether `shots` or `pairs` are kept from the fit until its last steps.
        low_to_high: Whether the frequencies enter a descent one band after another.
        screen: Leaves out what cannot be a measurement, if anything is to be left out.
        screens_first: Whether the data are screened as they were recorded. Otherwise that waits
            for the instrument's gains.
        watches: Whether a run that stalls is tested for a mistake at once, and not only at its end.
        verdict: What an image is judged against: the `noise`, or for `echoes` what chance gives.
        advice: What to check if a run fails and no cause is found, where that is not the usual.
        frequency_data, sensitivity: The classes for one frequency's data, and for what they see.
        off: The reason for each feature that is not used. All others are.
        unused: The reason for each stated setting that has no effect, by its dotted key.
    """

    method: str = "dctmc fast"
    version: str | None = None
    stages: tuple[RunStage, ...] = ("image",)
    starts: tuple[Start, ...] = ("empty",)
    optimiser: Optimiser = "quasi-newton"
    curvature: Curvature = "gradient"
    propagator: str = "auto"
    device: str = "cpu"
    prior: str = "total-variation"
    instrument: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    joint_stage: str = "calibration"
    held_out: Literal["shots", "pairs"] | None = None
    low_to_high: bool = True
    screen: Screen | None = None
    screens_first: bool = False
    watches: bool = False
    verdict: Literal["noise", "echoes"] = "noise"
    advice: str = ""
    frequency_data: type[FrequencyData] = FrequencyData
    sensitivity: type[Sensitivity] = Rays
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
            **({"version": self.version} if self.version else {}),
            "stages": list(self.stages),
            "starts": list(self.starts),
            "optimiser": self.optimiser,
            "propagator": self.propagator,
            "device": self.device,
            "prior": self.prior,
            "instrument": list(self.instrument),
            "required": list(self.required),
            "held_out": self.held_out,
            "off": [{"feature": name, "reason": reason} for name, reason in self.off.items()],
            "unused": [{"setting": key, "reason": reason} for key, reason in self.unused.items()],
        }
