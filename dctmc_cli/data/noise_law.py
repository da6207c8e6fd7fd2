"""Noise whose variance grows with the signal: σ² = a + b·|total field|² in each entry."""

from dataclasses import replace

import numpy as np

from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise import unevenness
from dctmc_cli.numerics import Array

#: The ratios a/b that are tried, over the mean of |total field|².
RATIOS = np.geomspace(1e-10, 1e3, 53)
#: A second fit is worth its time if weights would halve the noise in the image, or better.
WORTH_WEIGHTING = 4.0
#: The law must raise the logarithm of the residual's likelihood by as much as a result at 4σ does.
SIGNIFICANT = 8.0


def _powers(data: Measurements) -> Array:
    """|total field|², or |Φ|² where the direct wave is infinite."""
    direct = direct_fields(data.survey, data.wavenumbers)
    return np.abs(data.scattered + np.where(np.isfinite(direct), direct, 0)) ** 2


def _likeliest(power: Array, left: Array) -> tuple[float, float]:
    """a and b, for entries (n,) of that `power` whose residuals have the squares `left`."""
    ratios = RATIOS * power.mean()
    scales = np.array([np.mean(left / (ratio + power)) for ratio in ratios])
    costs = np.log(scales) + [np.mean(np.log(ratio + power)) for ratio in ratios]
    best = int(np.argmin(costs))
    if len(left) * (np.log(left.mean()) - costs[best]) < SIGNIFICANT:
        return float(left.mean()), 0.0
    return float(scales[best] * ratios[best]), float(scales[best])


def fitted_law(data: Measurements, predicted: Array) -> Array | None:
    """a and b (frequencies, 2), from the Φ `predicted` by a fit with the data's own weights.

    None unless the noise is so uneven that a weighted fit would be far better.
    """
    law, gains = np.tile([1.0, 0.0], (len(predicted), 1)), []
    for index, power in zip(data.with_signal, _powers(data)[data.with_signal], strict=True):
        measured = np.isfinite(power)
        if (left := np.abs(data.scattered[index] - predicted[index])[measured] ** 2).any():
            law[index] = _likeliest(power[measured], left)
            errors = np.sqrt(law[index, 0] + law[index, 1] * power[measured])
            used = 1.0 if data.errors is None else data.errors[index][measured]
            gains.append(unevenness(errors / used))
    return law if gains and np.median(gains) > WORTH_WEIGHTING else None


def with_law(data: Measurements, law: Array | None) -> Measurements:
    """With the errors that the law (frequencies, 2) gives each entry."""
    if law is None:
        return data
    errors = np.sqrt(law[:, :1, None] + law[:, 1:, None] * _powers(data))
    return replace(data, errors=errors, errors_fitted=True)
