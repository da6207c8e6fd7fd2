"""Learning the network's weights, with PyTorch.

A few batches wait at different passes. Each step takes one of them through its next pass, and
differentiates only that. So the network meets its own errors, at the cost of a single pass.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from dctmc_cli.learning.band import Band
from dctmc_cli.learning.examples import Examples, Lessons
from dctmc_cli.learning.filling import PASSES, Measured, improved, network_layout
from dctmc_cli.learning.optimiser import Muon
from dctmc_cli.learning.prior import LearnedPrior
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.arrays import fetched
from dctmc_cli.numerics.device import Device
from dctmc_cli.priors.base import height

#: The rate rises to RATE in WARM_UP steps, and falls evenly to 0 as the time runs out.
RATE, WARM_UP = 0.02, 20
#: Up to BASE_EFFORT core-seconds, the network is BASE_WIDTH wide and a batch has BASE_BATCH images.
#: Beyond that both grow as the fourth root, so that the weights and the images that they learn from
#: grow alike (Hoffmann and others, 2022), up to MOST_GROWTH times.
BASE_EFFORT, BASE_WIDTH, BASE_BATCH, MOST_GROWTH = 600, 24, 3, 4
#: The first weights of a layer that adds to the features are QUIET times the usual size.
QUIET = 0.3
#: Each step draws one of WAITING batches, so that the momentum is a mean over many images.
WAITING = 12

#: True images, what is measured of them, the network's images so far, and its next pass.
Batch = tuple[Array, Measured, Array, int]


def _growth(effort: float) -> float:
    return float(np.clip((effort / BASE_EFFORT) ** 0.25, 1, MOST_GROWTH))


def width_for(effort: float) -> int:
    """For learning that takes that many core-seconds. It is a multiple of a SIMD vector's eight."""
    return 8 * round(BASE_WIDTH * _growth(effort) / 8)


def untrained(examples: Examples, grid: Grid, band: Band, width: int) -> LearnedPrior:
    """Its network adds nothing to the measured band."""
    parts, random, weights = examples.images.shape[1], np.random.default_rng(0), {}
    for name, shape in network_layout(grid.ndim, parts, width).items():
        size = 0 if name == "out" else QUIET if name.startswith(("mix", "condition")) else 1
        weights[name] = random.standard_normal(shape, np.float32) * size / shape[0] ** 0.5
        weights[name][-1] = 0
    powers = map(band.power, examples.sample)
    clearness = sum(band.precision(power) * power for power in powers) / len(examples.sample)
    heights = np.array(
        [height(examples.sample[:, part].astype(float)) or 1 for part in range(parts)]
    )
    count = len(examples.images)
    return LearnedPrior(
        grid, band, np.asarray(clearness > 1), heights, weights, count, examples.digest()
    )


class Training:
    """Goes on from that `prior`, on a `device` of PyTorch's, for about `effort` core-seconds."""

    def __init__(
        self, examples: Examples, prior: LearnedPrior, device: Device, effort: float
    ) -> None:
        self.first, self.device, self.lessons = prior, device, Lessons(examples, prior)
        self.batch = round(BASE_BATCH * _growth(effort))
        weights = {name: device.put(own).requires_grad_() for name, own in prior.weights.items()}  # type: ignore[attr-defined]
        self._optimiser, self._progress, self._seconds = Muon(weights), prior.progress, 0.0
        self._waiting: list[Batch | None] = [None] * WAITING
        self._errors = deque[float](maxlen=10 * PASSES)

    def _fresh(self) -> Batch:
        (truth, measured), put = self.lessons.batch(self.batch), self.device.put
        return put(truth), Measured(*map(put, measured)), put(0 * truth), 0

    def step(self, share: float, seconds: float) -> None:
        """After those `seconds`, which are that `share` of this training's time."""
        self._progress = self.first.progress + share * (1 - self.first.progress)
        self._seconds = seconds
        xp, optimiser = self.device.xp, self._optimiser
        place = self.lessons.random.integers(WAITING)
        truth, measured, image, number = self._waiting[place] or self._fresh()
        image, axes = improved(optimiser.weights, image, measured, number), (*range(1, truth.ndim),)
        squares = xp.sum((image - truth) ** 2, axis=axes) / xp.sum(truth**2, axis=axes)
        loss = xp.mean(xp.sqrt(squares + 1e-10))
        optimiser.step(loss, RATE * min((optimiser.steps + 1) / WARM_UP, 1 - self._progress))
        if number + 1 < PASSES:
            self._waiting[place] = truth, measured, image.detach(), number + 1  # type: ignore[attr-defined]
        else:
            self._waiting[place] = None
            self._errors.append(float(loss.detach()))

    @property
    def error(self) -> float:
        """The mean relative error of the last few batches' finished images."""
        return float(np.mean(self._errors or [1]))

    @property
    def steps(self) -> int:
        return self.first.steps + self._optimiser.steps

    def prior(self) -> LearnedPrior:
        first, weights = self.first, self._optimiser.weights
        return replace(
            first,
            weights={name: fetched(weight).copy() for name, weight in weights.items()},
            steps=self.steps,
            seconds=first.seconds + self._seconds,
            progress=self._progress,
            record=None,
        )
