"""A denoiser as a prior: plug-and-play (Venkatakrishnan, Bouman and Wohlberg, 2013).

A denoiser D for white noise of deviation σ is taken for the proximal map of some f, with the step
σ². Then (x − D(x))/σ² is the gradient of f, and ⟨x, x − D(x)⟩/σ² is f's value if f is a norm, as in
regularisation by denoising (Romano, Elad and Milanfar, 2017). The usual rule weights it by that.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from dctmc_cli.errors import InputError
from dctmc_cli.numerics import Array, is_tensor, namespace
from dctmc_cli.numerics.arrays import fetched, inner, is_complex, like
from dctmc_cli.numerics.device import HOST, Device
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
    """The function `denoise` is given each part of the image alone, in the grid's `shape`.

    It gets NumPy's arrays, unless it is a PyTorch module or its attribute `tensors` is true. Then
    it gets tensors in single precision, on the device of a module's weights, or else on the run's
    `device`.
    """

    denoise: Denoise
    shape: tuple[int, ...]
    device: Device = HOST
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
        if not namespace(image).any(image != 0):
            return 0.0
        slope = self.subgradient(image, self.step(image))
        return degrees + max(inner(image, slope), 0.0)

    def step(self, image: Array) -> float:
        return (STRENGTH * height(image)) ** 2

    def prox(self, values: Array, step: float) -> Array:
        cleaned = namespace(values).asarray(values, copy=True)
        for part in range(values.shape[0]):
            window: tuple[int | slice, ...] = part, *self.window
            denoised = like(self._checked(self._denoised(values[window], step**0.5)), values)
            cleaned[window] += RELAXATION * (denoised - values[window])
        return cleaned

    def _denoised(self, image: Array, strength: float) -> Array:
        # Whoever has a denoiser for tensors has loaded PyTorch.
        torch = sys.modules.get("torch")
        if not torch or not getattr(
            self.denoise, "tensors", isinstance(self.denoise, torch.nn.Module)
        ):
            return self.denoise(fetched(image).astype(float), strength)
        device = Device("torch-cpu") if self.device.host else self.device
        given: Any = device.put(image, np.float32)
        if isinstance(self.denoise, torch.nn.Module):
            weights = chain(self.denoise.parameters(), self.denoise.buffers())
            given = given.to(next(weights, given).device)
        with torch.no_grad():
            return self.denoise(torch.clone(given), strength)

    def _checked(self, returned: Any) -> Array:
        image = returned.detach() if is_tensor(returned) else np.asarray(returned)
        xp, shape = namespace(image), tuple(image.shape)
        real = not is_complex(image) if is_tensor(image) else image.dtype.kind in "iuf"
        if shape != self.shape or not real:
            raise InputError(
                f"prior: returned shape {shape} and type {image.dtype}; it must return real "
                f"numbers in the grid's shape, {self.shape}"
            )
        if not xp.all(xp.isfinite(image)):
            raise InputError("prior: returned NaN or infinity; it must return finite numbers")
        return 1.0 * image
