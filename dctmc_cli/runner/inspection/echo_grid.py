"""A grid for a migration: over the ranges that the echoes come from, or among the transducers."""

import numpy as np

from dctmc_cli.files.dataset import Dataset
from dctmc_cli.importing.signals.echoes import FLAT
from dctmc_cli.numerics import Array
from dctmc_cli.numerics.linalg import evenly

#: A range holds echoes if its power > max(ECHO·the strongest, OVER_NOISE·the 10th percentile).
ECHO, OVER_NOISE = 1e-3, 3.0
#: The ranges are read from at most PAIRS pairs.
PAIRS = 400
#: The grid reaches BEYOND_ENDS·width past the array, and BEYOND_ECHOES·wavelength past the echoes.
BEYOND_ENDS, BEYOND_ECHOES = 0.15, 4


def _ranges(dataset: Dataset) -> tuple[float, float]:
    """The least and the largest depth of an echo that lies straight before its pair's middle."""
    data, survey = dataset.measurements, dataset.measurements.survey
    k, live = data.wavenumbers.real, np.argwhere(np.nan_to_num(data.scattered).any(axis=0))
    offsets = np.linalg.norm(survey.ray_ends - survey.sources, axis=2)[*live.T]
    # The nearer half of the pairs, whose paths tell the depth best.
    nearest = np.argsort(offsets, kind="stable")[: len(live) // 2 + 1]
    chosen = nearest[evenly(len(nearest), PAIRS)]
    record = dataset.config.get("import", {}).get("record")
    if record and dataset.wave_speed:
        first, last = dataset.wave_speed * np.maximum(record, 0)
    else:
        first = 0.0
        last = 2 * np.pi / np.median(np.diff(np.sort(k))) if len(k) > 1 else offsets.max()
    paths = np.linspace(first, last, 4 * len(k) + 8)
    taper = np.interp(k, np.sort(k), np.hanning(len(k) + 2)[1:-1])
    spectra = taper[:, None] * np.nan_to_num(data.scattered[:, *live[chosen].T])
    power = np.mean(np.abs(np.exp(-1j * np.outer(paths, k)) @ spectra) ** 2, axis=1)
    least = min(max(ECHO * power.max(), OVER_NOISE * np.percentile(power, 10)), power.max() / 4)
    near, far = paths[power >= least][[0, -1]]
    return float(np.sqrt(max(near**2 - offsets[chosen].max() ** 2, 0)) / 2), float(far / 2)


def echo_bounds(dataset: Dataset) -> tuple[Array, Array]:
    """The corners (ndim,) of the box to image. A flat array looks towards rising coordinates."""
    data = dataset.measurements
    low, high = data.survey.positions.min(axis=0), data.survey.positions.max(axis=0)
    wavelength, width = 2 * np.pi / data.wavenumbers.real.mean(), np.max(high - low)
    depth = len(low) - 1 - int(np.argmin((high - low)[::-1]))
    if high[depth] - low[depth] > FLAT * width or data.survey.plane_waves:
        margin = np.minimum(wavelength / 2, (high - low) / 10)
        return low + margin, high - margin
    near, far = _ranges(dataset)
    face, low, high = high[depth], low - BEYOND_ENDS * width, high + BEYOND_ENDS * width
    low[depth] = face + max(near - BEYOND_ECHOES * wavelength, wavelength)
    high[depth] = max(face + far + BEYOND_ECHOES * wavelength, low[depth] + wavelength)
    return low, high
