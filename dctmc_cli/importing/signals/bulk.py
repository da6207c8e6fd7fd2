"""The bulk's coefficients and the fibres' couplings, from how diffuse light fades and lags."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from dctmc_cli.acquisition.fibres import FibreSurvey
from dctmc_cli.data.direct_wave import direct_fields
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.numerics import Array

#: A coefficient is sought within a factor of WIDEST of the stated one.
WIDEST = 30.0
#: A pair that misses the uniform bulk by over DISTURBED, in its logarithm, counts for less.
DISTURBED = 0.03
#: The rounds of alternating means that fit the couplings.
ROUNDS = 20
#: Only with SURPLUS times as many pairs as couplings can the pairs say anything of the bulk.
SURPLUS = 1.5


@dataclass(frozen=True, eq=False)
class BulkFit:
    """The fitted `survey` with its `wavenumbers`, what the fibres would record of that `uniform`
    bulk, and the median `misfit` of the pairs' logarithms."""

    survey: FibreSurvey
    wavenumbers: Array
    uniform: Array
    misfit: float


def shows_bulk(data: Measurements) -> bool:
    measured = np.asarray(np.isfinite(data.scattered).any(axis=0))
    return bool(
        measured.sum() >= SURPLUS * (measured.any(axis=0).sum() + measured.any(axis=1).sum())
    )


def _gains(ratio: Array, weights: Array) -> Array:
    """The g[f, d]·h[f, s] whose logarithm is nearest to that of a `ratio`, with those `weights`."""
    gains = np.ones(ratio.shape, complex)
    for axis in (1, 2) * ROUNDS:
        left, total = ratio / gains, weights.sum(axis, keepdims=True)
        size = np.sum(weights * np.log(np.abs(left)), axis, keepdims=True) / np.where(
            total, total, 1
        )
        gains *= np.exp(size + 1j * np.angle(np.sum(weights * np.sign(left), axis, keepdims=True)))
    return gains


def fitted_bulk(data: Measurements, widest: float = WIDEST) -> BulkFit:
    """For a total field. Steady light tells only μa·μs′, so there μs′ stays as it was stated."""
    survey = data.survey
    assert isinstance(survey, FibreSurvey)
    hertz, known = survey.tissue.hertz(data.wavenumbers), np.isfinite(data.scattered)
    relative = 0 if data.errors is None else np.nan_to_num(data.errors / np.abs(data.scattered))
    weights = known / (1 + (relative / DISTURBED) ** 2)

    def fit(logarithms: Array) -> tuple[BulkFit, Array]:
        other = replace(survey, tissue=survey.tissue.changed(logarithms))
        model = direct_fields(other, k := other.tissue.wavenumbers(hertz))
        if survey.attenuators:
            model /= other.direct(complex(other.tissue.wavenumbers(np.zeros(()))))
        with np.errstate(all="ignore"):
            ratio = data.scattered / model
        usable = np.isfinite(ratio) & (ratio != 0)
        gains = _gains(ratio := np.where(usable, ratio, 1), usable * weights)
        left = (usable * np.sqrt(weights) * np.log(ratio / gains))[known]
        return BulkFit(other, k, gains * model, float(np.median(np.abs(left)))), left

    start = np.zeros(1 + bool(hertz.any()))
    if not shows_bulk(data):
        return fit(start)[0]
    best = optimize.least_squares(
        lambda x: fit(x)[1].view(float),
        start,
        bounds=np.log([1 / widest, widest]),
        loss="soft_l1",
        f_scale=DISTURBED,
        ftol=1e-4,
    )
    return fit(best.x)[0]
