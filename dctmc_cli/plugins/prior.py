"""A plug-in as a prior: a denoiser, or a proximal map with its functional's value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dctmc_cli.numerics import Array
from dctmc_cli.plugins.plugin import Plugin
from dctmc_cli.priors.base import SHRINKAGE, Prior, height
from dctmc_cli.priors.denoiser import Denoiser


@dataclass(frozen=True, kw_only=True)
class ProximalMap(Denoiser):
    """P(x) = Σ functional(part) over the parts of an image. `denoise(part, step)` is its prox."""

    functional: Callable[[Array], float]

    most_rounds = Prior.most_rounds

    def value(self, image: Array) -> float:
        return sum(self.functional(part[self.window].astype(float)) for part in image)

    def size(self, image: Array, degrees: float) -> float:
        return self.value(image)

    def step(self, image: Array) -> float:
        """That of a 1-norm, times ‖x‖₁/P(x), so that neither P's scale nor its unit matters."""
        return SHRINKAGE * height(image) * float(np.abs(image).sum()) / (self.value(image) or 1)

    def prox(self, values: Array, step: float) -> Array:
        found = values.copy()
        for part in found:
            part[self.window] = self._checked(self.denoise(part[self.window].astype(float), step))
        return found


def plugin_prior(
    plugin: Plugin, options: Mapping[str, Any] | None, shape: tuple[int, ...]
) -> Denoiser:
    """For images of that `shape`."""
    keywords, value = plugin.keywords(options), plugin.value

    def apply(image: Array, strength: float) -> Array:
        with plugin.running():
            return plugin.function(image, strength, **keywords)

    if value is None:
        return Denoiser(denoise=apply, shape=shape, name=plugin.name)

    def functional(image: Array) -> float:
        with plugin.running():
            return float(value(image))

    return ProximalMap(denoise=apply, shape=shape, name=plugin.name, functional=functional)
