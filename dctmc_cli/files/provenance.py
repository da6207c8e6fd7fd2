"""Which methods made an image, in plain words, from the stages of its history."""

import numpy as np

from dctmc_cli.numerics import Array

_STAGES = {
    "rays": "travel-time tomography",
    "rytov": "Rytov backpropagation",
    "outline": "a search over cycles",
    "descent": "full-waveform inversion",
    "support": "a support from the range of the data",
    "completion": "T-matrix completion",
    "newton": "Gauss-Newton",
    "refine": "a change of prior",
}
#: The `method` of a result whose image was only appraised, and of one that is a difference.
GIVEN, DIFFERENCE = "given", "difference"
#: The last stage of a run that has gone back to the image of its picks.
TRAVEL_TIMES = "travel-times"
_METHODS = {
    GIVEN: "an image that was made elsewhere",
    DIFFERENCE: "the difference of two results",
    "dctmc standard": "T-matrix completion, as in the paper",
    "dctmc improved": "T-matrix completion, with the paper's improvements",
    "gauss-newton": "Gauss-Newton",
    "csi": "contrast-source inversion",
    "born": "linear inversion in the Born approximation",
    "rytov": "linear inversion in the Rytov approximation",
    "mean-field": "linear inversion in the mean-field approximation",
}
#: The last stages of a run with a learned prior, whose image has been taken or not.
_LEARNED = "learned", "fallback"
#: The stages with which an attempt begins. A descent does too, if it starts from nothing.
_OPENINGS = ("start", "rays", "rytov", "outline", "support")


def methods_of(method: str, stages: list[str], misfits: Array) -> list[str]:
    if stages[-1] == TRAVEL_TIMES:
        return [_STAGES["rays"]]
    if stages[-1] in _LEARNED:
        count = max(n for n, stage in enumerate(stages, 1) if stage not in _LEARNED)
        earlier = methods_of(method, stages[:count], misfits[:count])
        return earlier + ["a learned prior"] * (stages[-1] == "learned")
    if "delay-and-sum" in stages:
        return ["delay-and-sum"]
    if "migration" in stages:
        return ["least-squares migration"]
    first = ["calibration"] * ("calibration" in stages)
    if method in _METHODS:
        return [*first, _METHODS[method]]
    if "plug-in" in stages:
        return [*first, f"the plug-in {method}"]
    end = len(stages) - 1
    if stages[end] == "verify" and end:
        end -= 1 + int(np.argmin(np.abs(misfits[:end] - misfits[end])[::-1]))
    start = end
    while (
        start
        and stages[start] not in _OPENINGS
        and (stages[start], misfits[start] > 0.98) != ("descent", True)
    ):
        start -= 1
    return first + list(dict.fromkeys(_STAGES[s] for s in stages[start : end + 1] if s in _STAGES))
