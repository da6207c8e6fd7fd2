"""What a scan's stated wave speed, and a fitted one, mean in a background that absorbs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dctmc_cli.model.materials import Material
from dctmc_cli.numerics import Array


def stated_in(key: str, *configs: Mapping[str, Any]) -> Any:
    """The background's `key`, from the first config or record of an import that has it, or None."""
    sections = (config.get(name, {}) for config in configs for name in ("medium", "import"))
    return next((section[key] for section in sections if section.get(key) is not None), None)


def phase_speeds(k: Array | complex, speed: float, *configs: Mapping[str, Any]) -> Array:
    """ω/Re k in the shape of k, for a background whose wave speed was stated as `speed`.

    A conductivity adds iωμ₀σ to k² = ω²/speed², which slows the wave. Any other loss leaves Re k.
    """
    k = np.asarray(k)
    lossless = np.sqrt((k**2).real) if stated_in("conductivity", *configs) else k.real
    return np.asarray(speed * (lossless / k.real))


def faster(material: Material, ratio: float) -> Material:
    """The material in which waves of every frequency are `ratio` times as fast: ε/ratio²."""
    factor = ratio**-2
    return Material(
        factor * material.infinite,
        tuple(replace(pole, step=factor * pole.step) for pole in material.poles),
        factor * material.conductivity,
        factor * material.loss,
    )
