"""The rule by which every iterative fit stops: an image's, an instrument's or a quick one."""

from dataclasses import dataclass

import numpy as np

#: A fit has stalled if PATIENCE steps leave over 1 − LEAST_PROGRESS of its loss.
LEAST_PROGRESS, PATIENCE = 0.2, 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """`idle` counts the steps in a row that gained little, and `trail` has the last few losses."""

    steps: int = 0
    idle: int = 0
    done: bool = False
    trail: tuple[float, ...] = ()


@dataclass(frozen=True)
class Stopping:
    """A fit ends after `steps`; after a step whose relative length is under `change`; or after
    `idle` steps in a row that each gain less than `gain`. Unless it is `patient`, it also ends once
    it has stalled far from the noise."""

    steps: int = 40
    change: float = 1e-3
    gain: float = 0.03
    idle: int = 2
    patient: bool = False

    def stepped(
        self,
        at: Progress,
        loss: float,
        gain: float,
        stride: float = np.inf,
        settled: bool = True,
        noisy: bool = False,
    ) -> Progress:
        """After a step of relative length `stride` to that `loss`.

        A step that is short, or gains little, counts only if it was `settled`: not held back by
        the damping or the prior. A fit is `noisy` once the noise is a fair part of its loss.
        """
        idle = at.idle + 1 if settled and gain < self.gain else 0
        still = settled and stride <= self.change
        trail = (*at.trail[-PATIENCE:], loss)
        stalled = len(trail) > PATIENCE and min(trail) > (1 - LEAST_PROGRESS) * trail[0]
        done = still or idle >= max(self.idle, 1) or (stalled and not noisy and not self.patient)
        steps = at.steps + 1
        return Progress(steps=steps, idle=idle, done=bool(done or steps >= self.steps), trail=trail)
