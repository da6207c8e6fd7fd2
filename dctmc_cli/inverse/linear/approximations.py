"""The data that each linearization sets equal to A·diag(χ)·B."""

from typing import Literal

import numpy as np

from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.phase import unwrapped_phase
from dctmc_cli.model.grid import Grid
from dctmc_cli.numerics import Array

Approximation = Literal["born", "rytov", "mean-field"]


def linearized(
    kind: Approximation, data: Array, mask: Array, survey: Survey, k: complex, grid: Grid
) -> Array:
    """Born: Φ. Rytov: E·log(1 + Φ/E). Mean field: EΦ/(E + Φ). E is the direct field.

    All are (detectors, sources), and zero where `mask` is False. Where a detector sits on a
    source E is infinite, and each tends to Φ.
    """
    if kind == "born":
        return data
    direct = survey.direct(k)
    usable = mask & np.isfinite(direct)
    direct = np.where(usable, direct, 1)
    ratio = np.where(usable, 1 + data / direct, 1)
    ratio[ratio == 0] = 1e-12
    if kind == "mean-field":
        return data / ratio
    phase = unwrapped_phase(ratio, usable, survey, grid)
    return np.where(usable, direct * (np.log(np.abs(ratio)) + 1j * phase), data)
