"""The last steps of a fit, in which the data that were held out join it."""

from dataclasses import replace

from dctmc_cli.inverse.descent.schedule import Opening
from dctmc_cli.inverse.descent.tasks import Candidate, Steps, Task
from dctmc_cli.priors.majorisers import LAST_CORNER

#: The most steps, by the kind of descent. A tenth more data moves the image only a little. Steps
#: on subsets do not lower the loss every time, and so go on until they have converged.
LAST_STEPS = {"gradient": 3, "subsets": None, "rows": 1, "sketch": 1, "diagonal": 1, "plain": 1}


def validated(end: Candidate, tested: Candidate) -> Candidate:
    """With the validation of the image that it was made from."""
    return replace(end, image=replace(end.image, validation=tested.image.validation))


def with_held_out(end: Candidate) -> Steps[Candidate]:
    """The image after a few steps on all the data, with the misfit that they had before."""
    if end.stage is None or end.stage.kind not in LAST_STEPS:
        return end
    taken, more = end.steps if end.iterate else 0, LAST_STEPS[end.stage.kind]
    stage = replace(end.stage, training=False, steps=more and taken + more)
    start = end.iterate or Opening(end.image.model, LAST_CORNER, end.degrees, end.misfit)
    return validated((yield Task(stage.name, stage, start, "held-out")), end)
