"""The noise of diffuse light, where its errors were not stated."""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise import matrix_noise

#: Where the data do not show their noise, it starts as UNSEEN times the scattered light. That is
#: more than is likely, since the fit's residual can only lower an estimate.
UNSEEN = 0.3
#: A pair's error is at least that of DARKEST times its direct light.
DARKEST = 0.1


def with_usual_errors(data: Measurements) -> Measurements:
    """With errors in proportion to each pair's total field, which spans many decades."""
    direct = direct_fields(data.survey, data.wavenumbers)
    sizes = np.maximum(np.abs(direct + data.scattered), DARKEST * np.abs(direct))
    levels = []
    for field, size in zip(data.scattered, sizes, strict=True):
        ratio = field * (1 / size)
        shown = None if np.isnan(ratio).any() else matrix_noise(ratio)
        levels.append(shown or UNSEEN * np.sqrt(np.nanmean(np.abs(ratio) ** 2)))
    return replace(data, errors=np.array(levels)[:, None, None] * sizes, errors_fitted=True)
