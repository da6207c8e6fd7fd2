"""Time traces from fields that are given for each frequency. They use no dctmc code."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist


def traces(field, speed, hertz, rate, samples, start=0.0, delay=0.0, width=0.35):
    """(sources, detectors, samples) for a Gaussian pulse around `hertz` that peaks at `delay`.

    `field(k)` is (detectors, sources), for exp(−iωt). The record begins at `start`.
    """
    first = round(start * rate)
    bins = np.fft.rfftfreq(size := 2 * (first + samples), 1 / rate)
    pulse = np.exp(-(((bins - hertz) / (width * hertz)) ** 2) + 2j * np.pi * bins * delay)
    used = np.flatnonzero((np.abs(pulse) > 1e-3) & (bins > 0))
    fields = [pulse[n] * field(2 * np.pi * bins[n] / speed) for n in used]
    spectrum = np.zeros((len(bins), *fields[0].shape), complex)
    spectrum[used] = fields
    return np.fft.irfft(spectrum.conj(), size, axis=0)[first : first + samples].T


def line_waves(k, first, second):
    """Between all of two sets of points in 2D; zero where they coincide."""
    distances = cdist(first, second)
    return np.where(
        distances > 0, 0.25j * special.hankel1(0, k * (distances + (distances == 0))), 0
    )


def noisy(values, level, seed=0):
    return values + level * values.std() * np.random.default_rng(seed).normal(size=values.shape)
