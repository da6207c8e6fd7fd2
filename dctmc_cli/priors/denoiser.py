"""A denoiser as a prior: plug-and-play (Venkatakrishnan, Bouman and Wohlberg, 2013).

A denoiser D for white noise of deviation σ is taken for the proximal map of some f, with the step
σ². Then (x − D(x))/σ² is the gradient of f, and ⟨x, x − D(x)⟩/σ² is f's value if f is a norm, as in
regularisation by denoising (Romano, Elad and Milanfar, 2017). The usual rule weights it by that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array
from dctmc_cli.priors.base import Prior, height
from dctmc_cli.priors.majorisers import SPARSE_NOISE_WEIGHT

#: denoise(image, strength) -> image, for a real image in the grid's shape and noise of that RMS.
Denoise = Callable[[Array, float], Array]

#: The denoiser is asked to remove noise of deviation STRENGTH·height(image).
STRENGTH = 0.05
#: An image x moves to x + RELAXATION·(D(x) − x). ADMM may diverge with the whole step, as it does
#: for a median filter (Ryu and others, 2019).
RELAXATION = 0.6


@dataclass(frozen=True, kw_only=True)
class Denoiser(Prior):
    """The function `denoise` is given each part of the image alone, in the grid's `shape`."""

    denoise: Denoise
    shape: tuple[int, ...]
    name: str = "denoiser"

    noise_weight, most_rounds = SPARSE_NOISE_WEIGHT, 12

    @property
    def window(self) -> tuple[slice, ...]:
        """The grid's part of an optimiser's lattice, which may be wider."""
        return tuple(map(slice, self.shape))

    def value(self, image: Array) -> float | None:
        return None

    def size(self, image: Array, degrees: float) -> float:
        """An image that D leaves alone still counts γ, as a sample of a Gaussian prior would."""
        if not image.any():
            return 0.0
        slope = self.subgradient(image, self.step(image))
        return degrees + max(float(np.vdot(image, slope)), 0.0)

    def step(self, image: Array) -> float:
        return (STRENGTH * height(image)) ** 2

    def prox(self, values: Array, step: float) -> Array:
        window, cleaned = self.window, values.copy()
        for part in cleaned:
            denoised = self._checked(self.denoise(part[window].astype(float), step**0.5))
            part[window] += RELAXATION * (denoised - part[window])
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
