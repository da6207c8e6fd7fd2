"""A denoiser as a prior: plug-and-play (Venkatakrishnan, Bouman and Wohlberg, 2013).

A denoiser for white noise of deviation σ is taken for the proximal map of f = −log p with the step
σ². Its value is unknown, but at an image that is typical of p it is about γ/2, for γ determined
unknowns. With γ in place of the value, the usual rule weights it as Bayes's theorem does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.priors.base import Prior, height

#: denoise(image, strength) -> image, for a real image in the grid's shape and noise of that RMS.
Denoise = Callable[[Array, float], Array]

#: The denoiser is asked to remove noise of this fraction of the image's height.
STRENGTH = 0.05


@dataclass(frozen=True, kw_only=True)
class Denoiser(Prior):
    """The function `denoise` is given each part of the image alone, in the grid's `shape`."""

    denoise: Denoise
    shape: tuple[int, ...]

    most_rounds = 12

    def value(self, image: Array) -> None:
        return None

    def size(self, image: Array, degrees: float) -> float:
        return degrees if image.any() else 0.0

    def step(self, image: Array) -> float:
        return (STRENGTH * height(image)) ** 2

    def prox(self, values: Array, step: float) -> Array:
        # An optimiser may work on a lattice that is wider than the grid.
        window, cleaned = tuple(map(slice, self.shape)), values.copy()
        for part in cleaned:
            part[window] = self._checked(self.denoise(part[window].astype(float), step**0.5))
        return cleaned

    def _checked(self, returned: Array) -> Array:
        image = np.asarray(returned)
        if image.shape != self.shape or image.dtype.kind not in "iuf":
            raise InputError(
                f"prior: returned shape {image.shape} and type {image.dtype}; it must return real "
                f"numbers in the grid's shape, {self.shape}"
            )
        if not np.isfinite(image).all():
            raise InputError("prior: returned NaN or infinity; it must return finite numbers")
        return image
