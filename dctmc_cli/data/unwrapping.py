"""The phase of images with its whole cycles restored, and the background's own part in it."""

import numpy as np
from scipy import fft

from dctmc_cli.numerics import Array

#: The background is taken from a frame around the image, of width FRAME·the image's side.
FRAME = 0.06
#: The rounds of reweighting that make a fit one of least absolute deviations.
ROUNDS = 4


def frame(shape: tuple[int, ...], share: float = FRAME) -> Array:
    """A mask of the pixels near an image's edge."""
    mask = np.ones(shape, bool)
    mask[tuple(slice(w, n - w) for n in shape for w in [max(1, round(share * n))])] = False
    return mask


def unwrapped(field: Array) -> Array:
    """arg(field) of one image, as near as whole cycles allow to the least-squares phase.

    That is the one whose differences best match the wrapped ones (Ghiglia and Romero, 1994). It
    has no whole cycle in most of the frame.
    """
    phase = np.angle(field)
    jumps = [np.diff(phase, axis=axis) for axis in range(phase.ndim)]
    if all(np.abs(jump).max(initial=0) <= np.pi for jump in jumps):
        return phase
    slopes = (jump - 2 * np.pi * np.rint(jump / (2 * np.pi)) for jump in jumps)
    bends = sum(np.diff(s, axis=axis, prepend=0, append=0) for axis, s in enumerate(slopes))
    symbol = np.asarray(
        sum(np.ix_(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in phase.shape)))
    )
    symbol.flat[0] = np.inf
    smooth = fft.idctn(fft.dctn(bends) / symbol)
    smooth += np.angle(np.vdot(np.exp(1j * smooth), field))
    cycles = np.rint((smooth - phase) / (2 * np.pi))
    return phase + 2 * np.pi * (cycles - np.rint(np.median(cycles[frame(phase.shape)])))


def logarithm(field: Array) -> Array:
    """Rytov's complex phase of one image of total/incident. A deep shadow counts as a mild one."""
    return np.log(np.maximum(np.abs(field), 0.05)) + 1j * unwrapped(field)


def least_deviations(terms: Array, values: Array) -> Array:
    """The coefficients (m,) of `terms` (m, n) with the least absolute deviations from `values`."""
    weights = np.ones(len(values))
    for _ in range(ROUNDS):
        found = np.linalg.lstsq((weights * terms).T, weights * values)[0]
        misses = np.abs(values - found @ terms)
        weights = 1 / np.sqrt(misses + np.median(misses) + 1e-9)
    return found
